#!/usr/bin/env bash
# Makes .venv with the tested versions. Usage: setup.sh [EXTRA]. Quick when nothing has changed.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

extra=${1:-}
stamp=.venv/.installed-${extra:-base}
wanted=$({ pwd -P; cat pyproject.toml scripts/constraints.txt; } | cksum)
is_current() { [[ -f $1 && $(<"$1") == "$wanted" ]]; }
is_current "$stamp" && exit 0
[[ $extra == test || -z $extra ]] && is_current .venv/.installed-dev && exit 0

if [[ ! -x .venv/bin/pip ]]; then
    supported='import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 13))'
    for candidate in ${PYTHON:-python3.11 python3 python3.12 python3.13}; do
        if "$candidate" -c "$supported" 2>/dev/null; then
            python=$candidate
            break
        fi
    done
    "${python:?local_torch needs Python 3.11, 3.12 or 3.13; name one in PYTHON}" -m venv .venv
fi
echo "Installing into .venv; the first time takes a few minutes." >&2
.venv/bin/pip install --quiet --no-compile --constraint scripts/constraints.txt --editable ".${extra:+[$extra]}" >&2
# pip would compile on one core. Some packages ship files that do not compile.
.venv/bin/python -m compileall -qq -j 0 .venv/lib >/dev/null 2>&1 || true
echo "$wanted" >"$stamp"
