#!/usr/bin/env bash
# The installs that need the network, on the last commit: a wheel, `pip install git+file://`, and a plain
# virtual environment without DOLFINx. Takes a few minutes.
#
#   tests/packaging/installs.sh [PYTHON]     the Python of the plain environment (python3)
set -euo pipefail
checkout=$(cd "$(dirname "$0")/../.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
source=git+file://${checkout// /%20}
fail() { echo "FAILED: $*" >&2; exit 1; }

echo "== A plain environment: $("${1:-python3}" --version)"
"${1:-python3}" -m venv plain
plain/bin/pip install --quiet "$source"
plain/bin/python "$checkout/tests/packaging/calculus_alone.py"
plain/bin/fracrd cases
status=0 && plain/bin/fracrd run brusselator-1d 2>message || status=$?
{ [[ $status == 2 ]] && grep with-env message; } || fail "status $status: $(<message)"

# The full environment, with the checkout's own layer hidden.
full() { "$checkout/with-env" env PYTHONNOUSERSITE=1 "$@"; }
plain/bin/pip wheel --quiet --no-deps --wheel-dir wheel "$source"
for package in wheel/*.whl "$source"; do
    echo "== $package"
    rm -rf full results
    full python -m venv --system-site-packages full
    full full/bin/python -m pip install --quiet "$package"
    [[ $(full full/bin/python -c 'import fracrd; print(fracrd.__file__)') == "$PWD"/full/* ]] || fail "not installed"
    for case in $(full full/bin/fracrd cases | cut -d ' ' -f 1); do
        step=$(full full/bin/fracrd cases "$case" | sed -n 's/^step *= *\([0-9.e-]*\).*/\1/p')
        full full/bin/fracrd run "$case" --quiet --set "time.end=20*$step"
        [[ -s results/$case/pattern.png ]] || fail "$case drew no picture"
        echo "$case ran"
    done
done
echo "== Every install passed"
