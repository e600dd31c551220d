#!/usr/bin/env bash
# Sets up .venv if need be, and runs the tests. Arguments go to pytest: `-m slow` runs the rest.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
scripts/setup.sh test
unset PYTHONDONTWRITEBYTECODE  # the tests start many processes
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1  # which would otherwise fight over the cores
exec .venv/bin/pytest --numprocesses auto --maxprocesses 4 --dist worksteal -m "not slow" "$@"
