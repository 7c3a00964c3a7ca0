#!/bin/sh
# Compile and link the C core for the wheels' platforms, with warnings as errors, and run its check
# on arm64 if qemu-user is installed. PYTHON must have the ziglang package.
set -eu
cd "$(dirname "$0")/.."
out=build/cross
mkdir -p $out
for target in x86_64-windows-gnu x86_64-macos aarch64-macos aarch64-linux-musl; do
    cc="${PYTHON:-python} -m ziglang cc -target $target -std=c11 -O3 -Wall -Wextra -Werror -Isrc"
    sets=baseline objects=
    case $target in x86_64*) sets="baseline avx2 avx512" ;; esac
    for set in $sets; do
        case $set in
        avx2) flags=-mcpu=x86_64_v3 ;;
        avx512) flags=-mcpu=x86_64_v4 ;;
        *) flags= ;;
        esac
        $cc $flags -DRP_ISA=$set -ffp-contract=fast -fno-math-errno -fno-trapping-math \
            -c src/loops.c -o $out/$target-$set.o
        objects="$objects $out/$target-$set.o"
    done
    $cc tools/check_loops.c src/dispatch.c src/tail.c $objects -lm -o $out/check-$target
    echo "$target: compiled and linked"
done
if command -v qemu-aarch64 >/dev/null; then
    qemu-aarch64 $out/check-aarch64-linux-musl
else
    echo "qemu-aarch64 is not installed, so the check was not run"
fi
