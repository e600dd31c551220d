import csv
import importlib.util
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest
from helpers import COMMAND, EXAMPLES, ROOT, cli

import local_torch as lt

# Only loopback exists in there, so nothing that Ray does can leave the machine.
OWN_NETWORK = [
    "unshare",
    "--net",
    "--map-root-user",
    "sh",
    "-c",
    'ip link set lo up && exec "$@"',
    "-",
]


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A folder with an installed plugin and an unpackaged plant, and the serial results."""
    root = tmp_path_factory.mktemp("study")
    shutil.copytree(EXAMPLES / "own_plant", root / "mine")
    source = shutil.copytree(ROOT / "tests" / "plugin", root / "source")
    install = ["install", "--quiet", "--no-deps", "--no-build-isolation", "--target", root / "site"]
    subprocess.run([sys.executable, "-m", "pip", *install, source], check=True)

    def sweep(launcher, *more, prefix=(), env=None):
        folder = root / f"{launcher}{len(more)}"
        components = [
            "system=lag,tank",
            "kernel=bumpy",
            "acquisition=rightmost",
            "strategy=local,bang",
        ]
        where = [f"hydra/launcher={launcher}", f"hydra.sweep.dir={folder}", *more]
        environment = os.environ | {"PYTHONPATH": str(root / "site")} | (env or {})
        arguments = ["-m", "--config-dir", "mine", *components, "steps=9", "plots=false", *where]
        cli(*arguments, cwd=root, env=environment, prefix=prefix)
        return {path.parent.name: path.read_text() for path in folder.glob("*/steps.csv")}

    return root, sweep, sweep("basic")


def test_a_plugin_adds_every_kind_of_component_by_name(study):
    root, _, serial = study
    assert len(serial) == 4
    job = root / "basic0" / "strategy-local_system-lag"
    plan = table(job / "plans.csv")[1]
    assert (plan["target_x0"], plan["target_u0"]) == ("1.0", "1.0")
    assert "name: bumpy" in (job / "config.yaml").read_text()
    steps = table(root / "basic0" / "strategy-bang_system-lag" / "steps.csv")
    assert {abs(float(row["u0"])) for row in steps[5:]} == {1.5}


@pytest.mark.parametrize("launcher", ["all_cores", "submitit_local"])
def test_launchers_give_the_serial_result(study, launcher):
    _, sweep, serial = study
    assert sweep(launcher) == serial


def test_ray_gives_the_serial_result_without_its_probing_process(study):
    if importlib.util.find_spec("ray") is None:
        pytest.skip("the ray extra is not installed")
    if not shutil.which("unshare") or subprocess.run([*OWN_NETWORK, "true"]).returncode:
        pytest.skip("cannot make a network namespace")
    _, sweep, serial = study
    with tempfile.TemporaryDirectory() as short:  # Ray's socket paths have a length limit
        assert sweep("ray_local", prefix=OWN_NETWORK, env={"RAY_TMPDIR": short}) == serial
        logs = {path.name for path in Path(short).glob("ray/session_latest/logs/*")}
    assert "raylet.out" in logs and "dashboard.log" not in logs


def test_the_slurm_config_composes(tmp_path):
    shown = cli(
        "hydra/launcher=slurm", "--cfg", "hydra", "-p", "hydra.launcher", cwd=tmp_path
    ).stdout
    assert "SlurmLauncher" in shown and "max_num_timeout: 3" in shown


FRAGILE = """
import os, sys
from local_torch.systems.toy import Toy

class Fragile(Toy):
    def start(self, seed):
        if seed == 1:
            raise RuntimeError("the valve is stuck")
        if seed == 2:
            sys.exit("giving up")
        if seed == 3:
            os._exit(7)
        return super().start(seed)
"""


def test_failed_jobs_spoil_nothing(tmp_path):
    (tmp_path / "fragile.py").write_text(FRAGILE)
    arguments = ["+system._target_=fragile.Fragile", "steps=8", "seed=range(6)", "plots=false"]
    printed = cli("-m", *arguments, "hydra.sweep.dir=s", cwd=tmp_path, code=1).stdout
    statuses = [row["status"] for row in table(tmp_path / "s" / "report" / "runs.csv")]
    assert statuses == ["finished", "failed", "failed", "failed", "finished", "finished"]
    for seed, cause in [(1, "valve is stuck"), (2, "giving up"), (3, "exit code 7")]:
        assert cause in (tmp_path / "s" / f"seed-{seed}" / "traceback.txt").read_text()
        assert f"failed: s/seed-{seed}" in printed
    assert "in start" in (tmp_path / "s" / "seed-1" / "traceback.txt").read_text()


def test_a_sweep_killed_halfway_and_run_again_gives_the_same_table(tmp_path, command):
    sweep = ["-m", "strategy=local,lookahead", "seed=range(3)", "steps=50", "plots=false"]
    folder = tmp_path / "killed"

    def finished():
        return [p for p in folder.glob("*/summary.json") if json.loads(p.read_text())["rmse"]]

    arguments = [*COMMAND, *sweep, "hydra.sweep.dir=killed", "hydra.launcher.n_jobs=2"]
    with subprocess.Popen(arguments, cwd=tmp_path, start_new_session=True) as process:
        while len(finished()) < 2 and process.poll() is None:
            time.sleep(0.01)
        os.killpg(process.pid, signal.SIGKILL)
    untouched = {path: path.stat().st_mtime_ns for path in finished()}
    assert 2 <= len(untouched) < 6
    assert "unfinished: " in command("report", folder) or "not started: " in command(
        "report", folder
    )
    cli(*sweep, "hydra.sweep.dir=killed", cwd=tmp_path)
    assert untouched == {path: path.stat().st_mtime_ns for path in untouched}
    command(*sweep, "hydra.sweep.dir=whole", "hydra/launcher=basic")
    for name in ["summary.csv", "comparisons.csv"]:
        assert table(folder / "report" / name) == table(tmp_path / "whole" / "report" / name)


def test_a_sweep_folder_gains_seeds_but_never_another_config(tmp_path, command):
    sweep = ["-m", "strategy=random", "plots=false", "hydra/launcher=basic", "hydra.sweep.dir=s"]
    command(*sweep, "steps=5", "seed=0,1")
    for other, cause in [
        ("steps=6 seed=0,1", "steps"),
        ("steps=6 seed=5,6", "steps"),
        ("steps=5,6", "seed"),
    ]:
        assert cause in command(*sweep, *other.split(), code=2)
    assert "2 of them done already" in command(*sweep, "seed=2,1,0", "steps=5")
    shutil.rmtree(tmp_path / "s" / "seed-1")
    command("resume", "s")
    runs = table(tmp_path / "s" / "report" / "runs.csv")
    assert [float(row["rmse"]) for row in runs] == [
        lt.run("pendulum", "random", steps=5, seed=seed).rmse for seed in range(3)
    ]
