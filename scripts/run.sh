#!/usr/bin/env bash
# Sets up .venv if need be, and runs local-torch with the given arguments.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
"$root/scripts/setup.sh"
exec "$root/.venv/bin/local-torch" "$@"
