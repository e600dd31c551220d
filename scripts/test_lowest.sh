#!/usr/bin/env bash
# Runs the tests on the lowest versions that pyproject.toml allows. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

venv=${LOWEST_VENV:-outputs/lowest}
"${PYTHON:-python3.11}" -m venv "$venv"
"$venv/bin/python" - >"$venv/lowest.txt" <<'END'
import re, tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
for requirement in sum(project["optional-dependencies"].values(), project["dependencies"]):
    if bound := re.match(r"([\w-]+)>=([\d.]+)", requirement):
        print("==".join(bound.groups()))
END
"$venv/bin/pip" install --quiet --constraint "$venv/lowest.txt" --editable '.[test]'
# Old releases warn about their own dependencies' newer ones, and torch 2.7 about its own graphs
# when it traces a module that is not registered, or loads a program that holds constants.
exec "$venv/bin/pytest" --numprocesses auto --maxprocesses 4 --dist worksteal \
    -W ignore::DeprecationWarning -W ignore::UserWarning:torch.fx.graph \
    -W ignore::UserWarning:torch.export._unlift -W "ignore:Unable to find the path" \
    -W ignore::UserWarning:torch._export.passes.lift_constants_pass "$@"
