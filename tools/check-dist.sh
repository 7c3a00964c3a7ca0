#!/bin/sh
# Build the sdist and the wheel from the last commit. Install each, and the git URL, in a new
# environment outside the checkout, and run the README's example there.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
rm -rf "$root/dist"
python -m build --outdir "$root/dist" "$root" >/dev/null
if [ "$(uname)" = Linux ]; then python -m auditwheel show "$root"/dist/*.whl; fi
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
for source in "$root"/dist/*.whl "$root"/dist/*.tar.gz "git+file://$root"; do
    python -m venv --clear env
    env/bin/python -m pip install -q --disable-pip-version-check "$source" pandas statsmodels
    env/bin/python "$root/tools/check_installed.py" "$root/README.md"
    echo "passed: $source"
done
