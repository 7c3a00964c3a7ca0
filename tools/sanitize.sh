#!/bin/sh
# Build the core with AddressSanitizer and UBSan, and run the tests that reach it.
# Needs Linux and gcc. The build goes in front of the editable install, which is left alone.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
site=$root/build/sanitize
rm -rf "$site"
CC=gcc CFLAGS="-g -fno-omit-frame-pointer -fno-sanitize-recover=all -fsanitize=float-cast-overflow" \
    python -m pip install -q --no-build-isolation --no-deps --target "$site" "$root" \
    -Csetup-args=-Db_sanitize=address,undefined -Csetup-args=-Db_lundef=false \
    -Csetup-args=-Doptimization=1
packages=$(python -c "import sysconfig; print(sysconfig.get_path('purelib'))")
cd "$site"
# -S skips the editable install's import hook. CPython's own leaks at exit are not ours to find.
export PYTHONPATH="$site:$packages" PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0
LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)"
export LD_PRELOAD
python -S -c "import rpkrr._ext.loops as core; assert core.__file__.startswith('$site')"
cd "$root/tests"
python -S -P -m pytest -q --capture=sys ext bases api/test_quadratic.py \
    inference/test_sandwich.py "$@"
