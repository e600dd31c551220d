"""The script for the lowest versions covers all that a user can install."""

import re
import tomllib

from helpers import ROOT
from packaging.requirements import Requirement


def test_every_lower_bound_is_pinned_and_none_is_yanked(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    script = (ROOT / "scripts" / "test_lowest.sh").read_text()
    exec(re.search(r"<<'END'\n(.*?)\nEND\n", script, re.DOTALL)[1], {})
    pins = dict(line.split("==") for line in capsys.readouterr().out.split())
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    for_users = [r for name in extras.keys() - {"dev", "test", "benchmarks"} for r in extras[name]]
    for requirement in map(Requirement, project["dependencies"] + for_users):
        assert pins[requirement.name] in requirement.specifier
    assert "3.16.0" not in Requirement(extras["modbus"][0]).specifier
