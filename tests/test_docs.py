import dataclasses
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import EXAMPLES, ROOT

import local_torch as lt
from local_torch.cli.commands import NAMES
from local_torch.cli.config import Composer, experiment_of
from local_torch.explorer.active import PlanRecord

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def example(name, *arguments, cwd):
    command = [sys.executable, EXAMPLES / name, *arguments]
    environment = os.environ | {"LOKY_MAX_CPU_COUNT": "1"}
    return subprocess.check_output(command, cwd=cwd, text=True, env=environment)


def commands(page):
    """The arguments of each call of local-torch."""
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    calls = [shlex.split(line, comments=True) for line in lines]
    return [call[1:] for call in calls if call[:1] in (["local-torch"], ["scripts/run.sh"])]


def shortened(words):
    if words and words[0] in NAMES:
        runs = sorted(Path("outputs/runs").glob("*"))
        return [runs[0] if word.endswith("FOLDER") else word for word in words]
    if "hydra/launcher=slurm" in words:  # composed with one seed, but not submitted
        return [word for word in words if word != "-m" and "range" not in word] + ["--cfg", "all"]
    words = [re.sub(r"range\(\d+\)", "range(1)", word) for word in words]
    return [*words, "steps=6", "plots=false", "hydra/launcher=basic"]


@pytest.mark.filterwarnings("ignore::local_torch.RiskWarning", "ignore:outlier.* after step 39,")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") or commands(p)], ids=lambda p: p.name
)
@pytest.mark.slow
def test_the_manuals_code_and_commands_run(page, tmp_path, command):
    namespace = {"__name__": __name__}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)
    shutil.copytree(EXAMPLES, tmp_path / "docs" / "examples")
    rows = np.c_[np.arange(30), np.random.default_rng(0).uniform(-1, 1, (30, 4))]
    for name, header in [("step_test", "time,T1,T2,Q1,Q2"), ("old", "t,angle,speed,torque,note")]:
        np.savetxt(f"{name}.csv", rows, delimiter=",", header=header, comments="")
    printed = [command(*shortened(words)) for words in commands(page)]
    assert all(printed)
    assert "lt" in namespace or not blocks(page, "python")
    if page.name == "guide.md":
        assert namespace["rig"].air == pytest.approx(190, abs=0.5)
        assert not re.search("lags|delay", "".join(blocks(page, "python")))


@pytest.mark.slow
def test_documented_overrides_compose():
    calls = [words for page in PAGES for words in commands(page)]
    overrides = [words for words in calls if words and ("=" in words[0] or words[0] == "-m")]
    assert len(overrides) > 8
    composer = Composer("config", None)
    for words in overrides:
        config = composer.compose([word for word in words if word != "-m"], sweeping=True)
        assert experiment_of(composer.compose(composer.expand(config)[0][0]))


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_every_key_and_public_name_is_documented():
    keys = set(Composer("config", None).compose([]))
    assert {"system", "horizon", "problem"} < keys
    manual = (ROOT / "docs" / "configuration.md").read_text()
    assert [key for key in keys if f"`{key}" not in manual] == []
    api = (ROOT / "docs" / "api.md").read_text()
    names = [*lt.__all__, *(field.name for field in dataclasses.fields(PlanRecord))]
    assert [name for name in names if f"`{name}" not in api] == []
    assert all(getattr(lt, name).__name__ == name for name in lt.__all__)


def test_every_package_is_listed_for_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = [path.parent.relative_to(ROOT) for path in (ROOT / "local_torch").rglob("__init__.py")]
    assert sorted(listed) == sorted(["local_torch.conf", *(".".join(p.parts) for p in found)])


@pytest.mark.slow
def test_the_rig_example_beats_least_squares_repeats_and_continues(tmp_path):
    printed = example("tclab_rig.py", cwd=tmp_path)
    ours, least_squares = map(float, re.findall(r"([\d.]+) K", printed))
    assert ours < 0.6 * least_squares
    assert "152 transitions" in example("tclab_rig.py", "--steps", "2", cwd=tmp_path)
    example("tclab_rig.py", "--steps", "20", "--folder", "again", cwd=tmp_path)
    again, first = (
        pd.read_csv(tmp_path / folder / "steps.csv", dtype=str).drop(columns="ended_at")
        for folder in ["again", "outputs/tclab"]
    )
    assert len(again) == 20 and again.equals(first[:20])


@pytest.mark.slow
def test_the_lqr_example_balances_both_plants(tmp_path):
    short = ["--seeds", "4", "--steps", "80", "--strategies", "lookahead"]
    lines = example("lqr_balance.py", *short, cwd=tmp_path).splitlines()[1:]
    balanced = dict(line.split()[::2] for line in lines)
    # After 80 steps, about one cart-pole model in 40 is still too rough.
    assert balanced["pendulum"] == "4" and int(balanced["cartpole"]) >= 3


@pytest.mark.slow
def test_the_casadi_example_reaches_upright(tmp_path, command):
    command("strategy=lookahead", "steps=80", "plots=false", "hydra.run.dir=run")
    command("export", "run", "--format", "casadi")
    printed = example("casadi_mpc.py", "run/model.casadi", "--steps", "30", cwd=tmp_path)
    assert float(re.search(r"to ([\d.]+) rad", printed)[1]) < 0.05
