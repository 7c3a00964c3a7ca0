#!/bin/sh
# Build the core with AddressSanitizer and UBSan, and run the tests that reach it.
# Needs Linux and gcc. The build goes in front of the editable install, which is left alone.
# With LANES=8 the baseline loops take AVX-512's width, to check it on a processor without it.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
site=$root/build/sanitize
rm -rf "$site"
CC=gcc CFLAGS="-g -fno-omit-frame-pointer -fno-sanitize-recover=all -fsanitize=float-cast-overflow" \
    python -m pip install -q --no-build-isolation --no-deps --target "$site" "$root" \
    -Cbuild-dir="$root/build/sanitize-objects" \
    -Csetup-args=-Db_sanitize=address,undefined -Csetup-args=-Db_lundef=false \
    -Csetup-args=-Doptimization=1 -Csetup-args=-Demulate_lanes="${LANES:-0}"
packages=$(python -c "import sys; print(':'.join(p for p in sys.path if p.endswith('-packages')))")
cd "$site"
# -S skips the editable install's import hook. CPython's own leaks at exit are not ours to find.
export PYTHONPATH="$site:$packages" PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0
LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)"
export LD_PRELOAD
python -S -c "import rpkrr._ext.loops as core; assert core.__file__.startswith('$site')"
cd "$root/tests"
python -S -P -m pytest -q --capture=sys ext bases sweep api/test_quadratic.py \
    inference/test_search.py inference/test_law.py inference/test_alternative.py \
    inference/test_row_test.py::test_it_is_the_test_of_clusters_of_one_row \
    inference/test_guard.py::test_pooled_exponents_agree_with_a_sum_over_every_row \
    inference/test_guard.py::test_a_response_has_the_same_pvalue_alone \
    fit/test_banded_curves.py fit/test_crossed.py "$@"
