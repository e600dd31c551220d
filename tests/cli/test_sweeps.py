import csv
import importlib.util
import json
import os
import shlex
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
from local_torch.storage import files

# Only loopback exists in there, so nothing that Ray does can leave the machine.
OWN_NETWORK = shlex.split(
    """unshare --net --map-root-user sh -c 'ip link set lo up && exec "$@"' -"""
)

# Stands in for a cluster that the user has started: runs its arguments beside a Ray head.
BESIDE_A_HEAD = """
import subprocess, sys
from local_torch.cli.sweeps.ray_privacy import restrain_ray

restrain_ray({"address": "local"})
import ray
address = ray.init("local", include_dashboard=False).address_info["address"]
sys.exit(subprocess.run(["env", f"RAY_ADDRESS={address}", *sys.argv[1:]]).returncode)
"""


@pytest.fixture
def ray_folder():
    if importlib.util.find_spec("ray") is None:
        pytest.skip("the ray extra is not installed")
    if not shutil.which("unshare") or subprocess.run([*OWN_NETWORK, "true"]).returncode:
        pytest.skip("cannot make a network namespace")
    with tempfile.TemporaryDirectory() as short:  # Ray's socket paths have a length limit
        yield short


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
        assert "deprecated" not in cli(*arguments, cwd=root, env=environment, prefix=prefix).stderr
        return {path.parent.name: path.read_text() for path in folder.glob("*/steps.csv")}

    return root, sweep, sweep("basic")


@pytest.mark.slow
def test_a_plugin_adds_every_kind_of_component_by_name(study):
    root, _, serial = study
    assert len(serial) == 4
    job = root / "basic0" / "strategy-local_system-lag"
    plan = table(job / "plans.csv")[1]
    assert (plan["target_x0"], plan["target_u0"]) == ("1.0", "1.0")
    assert "name: bumpy" in (job / "config.yaml").read_text()
    steps = table(root / "basic0" / "strategy-bang_system-lag" / "steps.csv")
    assert {abs(float(row["u0"])) for row in steps[5:]} == {1.5}


@pytest.mark.slow
def test_a_plugins_cost_is_swept_and_loaded_by_name(study):
    root, environment = study[0], os.environ | {"PYTHONPATH": str(study[0] / "site")}
    sweep = ["-m", "system=lag", "strategy=minimize", "strategy.cost=half", "seed=0,1", "steps=14"]
    cli(*sweep, "plots=false", "hydra.sweep.dir=m", cwd=root, env=environment)
    last = table(root / "m" / "seed-1" / "steps.csv")[-1]
    assert float(last["next_x0"]) == pytest.approx(0.5, abs=0.05)
    load = "import local_torch as lt; assert lt.Explorer.load('m/seed-1').strategy.cost == 'half'"
    subprocess.run([sys.executable, "-c", load], cwd=root, env=environment, check=True)


@pytest.mark.slow
def test_a_plugins_gp_is_swept_and_exported_by_name(study):
    root, environment = study[0], os.environ | {"PYTHONPATH": str(study[0] / "site")}
    sweep = ["-m", "system=lag", "gp=default,level", "steps=9", "plots=false", "hydra.sweep.dir=g"]
    assert "gp=level" in cli(*sweep, "hydra/launcher=basic", cwd=root, env=environment).stdout
    cli("export", "g/gp-level", "--format", "casadi", cwd=root, env=environment)
    errors = [
        table(root / "g" / f"gp-{name}" / "scores.csv")[-1]["rmse"] for name in ["default", "level"]
    ]
    assert errors[0] != errors[1] and float(errors[1]) < 0.2


@pytest.mark.parametrize("launcher", ["all_cores", "submitit_local"])
@pytest.mark.slow
def test_launchers_give_the_serial_result(study, launcher):
    _, sweep, serial = study
    assert sweep(launcher) == serial


@pytest.mark.parametrize(
    ("launcher", "head"),
    [
        ("ray_local", []),
        ("ray_cluster", [sys.executable, "-c", BESIDE_A_HEAD]),
    ],
)
@pytest.mark.slow
def test_ray_gives_the_serial_result_without_its_probing_process(study, ray_folder, launcher, head):
    _, sweep, serial = study
    assert sweep(launcher, prefix=OWN_NETWORK + head, env={"RAY_TMPDIR": ray_folder}) == serial
    (session,) = Path(ray_folder).glob("ray/session_2*")
    logs = {path.name for path in session.glob("logs/*")}
    assert "raylet.out" in logs and "dashboard.log" not in logs


def test_slurm_gets_an_array_with_the_launchers_keys(tmp_path, command, monkeypatch):
    for name in ["srun", "sbatch"]:  # stand-ins, which keep the script and refuse it
        (tmp_path / name).write_text(
            '#!/bin/sh\ncp "$1" script; echo no such partition >&2; exit 1'
        )
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    keys = ["hydra.launcher.partition=cpu", "hydra.sweeper.max_batch_size=2", "hydra.sweep.dir=s"]
    printed = command("-m", "hydra/launcher=slurm", "seed=0,1,2", *keys, code=2)
    assert "cannot launch the jobs" in printed and "no such partition" in printed
    script = (tmp_path / "script").read_text()
    for option in ["array=0-1", "partition=cpu", "time=60", "mem=2GB", "cpus-per-task=1"]:
        assert f"#SBATCH --{option}" in script


def test_a_launcher_that_cannot_start_says_why(tmp_path):
    without_slurm = os.environ | {"PATH": str(tmp_path)}
    done = cli("-m", "hydra/launcher=slurm", "seed=0,1", cwd=tmp_path, env=without_slurm, code=2)
    assert done.stderr.startswith("error: cannot launch the jobs") and "srun" in done.stderr


@pytest.mark.parametrize(("launcher", "extra"), [("slurm", "slurm"), ("ray_local", "ray")])
def test_a_launcher_that_is_not_installed_names_its_extra(tmp_path, launcher, extra):
    (tmp_path / "hydra_plugins").mkdir()
    (tmp_path / "hydra_plugins" / "__init__.py").touch()  # hides the installed plugins
    done = cli("-m", f"hydra/launcher={launcher}", cwd=tmp_path, code=2)
    assert f"pip install '.[{extra}]'" in done.stderr


FRAGILE = """
import os, pathlib, signal, sys
from local_torch.systems.toy import Toy

class Preempted(Toy):
    calls = 0

    def step(self, u):
        self.calls += 1
        if self.calls == 8 and not pathlib.Path("preempted").exists():
            pathlib.Path("preempted").touch()
            signal.raise_signal(signal.SIGUSR2)  # what Slurm sends before it takes the node
        return super().step(u)

class Fragile(Toy):
    def __init__(self, broken=False):
        if broken:
            os._exit(9)
        super().__init__()

    def start(self, seed):
        if seed == 1:
            raise RuntimeError("the valve is stuck")
        if seed == 2:
            sys.exit("giving up")
        if seed == 3:
            os._exit(7)
        return super().start(seed)
"""

WATCHER = """
from hydra.experimental.callback import Callback

class Watcher(Callback):
    def on_multirun_start(self, config, **_):
        print("event start")

    def on_job_start(self, config, **_):
        print("event seed", config.seed)

    def on_multirun_end(self, config, **_):
        print("event end")
"""


def statuses(folder):
    return [row["status"] for row in table(folder / "report" / "runs.csv")]


@pytest.mark.parametrize(
    ("launcher", "death"),
    [
        ("all_cores", "exit code 7"),
        ("submitit_local", "has not produced any output"),
        ("ray_local", "worker died"),
    ],
)
@pytest.mark.slow
def test_failed_jobs_spoil_nothing(tmp_path, request, launcher, death):
    (tmp_path / "fragile.py").write_text(FRAGILE)
    arguments = ["+system._target_=fragile.Fragile", "steps=8", "seed=range(6)", "plots=false"]
    arguments += [f"hydra/launcher={launcher}", "hydra.sweep.dir=s"]
    options = {"cwd": tmp_path, "code": 1}
    if launcher == "ray_local":
        arguments.append("+hydra.launcher.ray.remote.max_retries=0")
        options["env"] = os.environ | {"RAY_TMPDIR": request.getfixturevalue("ray_folder")}
        options["prefix"] = OWN_NETWORK
    printed = cli("-m", *arguments, **options).stdout
    expected = ["finished", "failed", "failed", "failed", "finished", "finished"]
    assert statuses(tmp_path / "s") == expected
    for seed, cause in [(1, "valve is stuck"), (2, "giving up"), (3, death)]:
        assert cause in (tmp_path / "s" / f"seed-{seed}" / "traceback.txt").read_text()
        assert f"failed: s/seed-{seed}" in printed
    assert "in start" in (tmp_path / "s" / "seed-1" / "traceback.txt").read_text()


@pytest.mark.slow
def test_a_job_that_dies_while_its_plant_is_built_fails_alone_every_time(tmp_path):
    (tmp_path / "fragile.py").write_text(FRAGILE)
    sweep = ["-m", "+system._target_=fragile.Fragile", "+system.broken=false,true", "steps=3"]
    sweep += ["strategy=random", "plots=false", "hydra.sweep.dir=s"]
    for again in [sweep, sweep, ["resume", "s"]]:
        shutil.rmtree(tmp_path / "s" / "report", ignore_errors=True)
        assert "exit code 9" in cli(*again, cwd=tmp_path, code=1).stdout
        assert statuses(tmp_path / "s") == ["finished", "failed"]


@pytest.mark.slow
def test_a_job_that_the_scheduler_requeues_continues(tmp_path):
    (tmp_path / "fragile.py").write_text(FRAGILE)
    arguments = ["+system._target_=fragile.Preempted", "steps=12", "plots=false"]
    cli("-m", *arguments, "hydra/launcher=submitit_local", "hydra.sweep.dir=s", cwd=tmp_path)
    assert (tmp_path / "preempted").exists()
    lt.run("toy", steps=12, folder=tmp_path / "whole")
    assert table(tmp_path / "s" / "run" / "steps.csv") == table(tmp_path / "whole" / "steps.csv")


@pytest.mark.slow
def test_only_the_jobs_with_work_left_are_launched(tmp_path, command):
    (tmp_path / "watching.py").write_text(WATCHER)
    sweep = ["-m", "strategy=random", "steps=2", "hydra/launcher=basic", "hydra.sweep.dir=s"]
    sweep += [
        "+hydra.callbacks.watcher._target_=watching.Watcher",
        "hydra.sweeper.max_batch_size=1",
    ]

    def events(*more):
        lines = command(*sweep, *more).splitlines()
        return [line.removeprefix("event ") for line in lines if line.startswith("event ")]

    assert events("seed=0,1", "plots=false") == ["start", "seed 0", "seed 1", "end"]
    assert events("seed=0,1,2", "plots=false") == ["start", "seed 2", "end"]
    assert events("seed=1,2", "plots=true") == ["start", "seed 1", "seed 2", "end"]
    assert events("seed=1,2", "plots=true") == ["start", "end"]
    assert (tmp_path / "s" / "seed-1" / "report" / "rmse.pdf").exists()


def test_a_run_whose_plots_fail_keeps_its_result(tmp_path, command):
    (tmp_path / "s" / "seed-0").mkdir(parents=True)
    (tmp_path / "s" / "seed-0" / "report").touch()
    sweep = ["-m", "strategy=random", "steps=2", "seed=range(1)", "hydra/launcher=basic"]
    assert "seed-0 has no plots" in command(*sweep, "plots=true", "hydra.sweep.dir=s")
    assert statuses(tmp_path / "s") == ["finished"]


@pytest.mark.slow
def test_a_jobs_page_is_drawn_when_it_is_asked_for(tmp_path, command):
    sweep = ["-m", "strategy=random", "steps=2", "seed=range(1)", "hydra/launcher=basic"]
    command(*sweep, "hydra.sweep.dir=s")
    assert not (page := tmp_path / "s" / "seed-0" / "report" / "index.html").exists()
    command("report", "s/seed-0")
    assert "A run of 2 steps" in page.read_text()


@pytest.mark.slow
def test_a_sweep_killed_halfway_and_run_again_gives_the_same_table(tmp_path, command):
    sweep = ["-m", "strategy=local,lookahead", "seed=range(3)", "steps=30", "plots=false"]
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


@pytest.mark.slow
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


SLOW_RIG = """
import pathlib, time
from local_torch.systems.toy import Toy

class Rig(Toy):
    def step(self, u):
        pathlib.Path("moving").touch()
        time.sleep(0.05)
        return super().step(u)

    def close(self):
        pathlib.Path("closed").touch()
"""


@pytest.mark.slow
def test_a_stopped_sweep_closes_its_plant(tmp_path):
    (tmp_path / "slow.py").write_text(SLOW_RIG)
    sweep = ["-m", "+system._target_=slow.Rig", "strategy=random", "steps=100000"]
    sweep += ["hydra.launcher.n_jobs=2", "hydra.sweep.dir=s"]

    def wait_for(name):
        deadline = time.monotonic() + 120
        while not (tmp_path / name).exists():
            assert time.monotonic() < deadline, name
            time.sleep(0.02)

    for arguments, stop in [(sweep, signal.SIGKILL), (["resume", "s"], signal.SIGTERM)]:
        with subprocess.Popen(
            [*COMMAND, *arguments], cwd=tmp_path, stderr=subprocess.PIPE, text=True, process_group=0
        ) as process:
            wait_for("moving")
            process.send_signal(stop)
            wait_for("closed")
            if stop == signal.SIGTERM:
                assert process.stderr.read().strip() == "interrupted."
        for name in ["moving", "closed"]:
            (tmp_path / name).unlink()


@pytest.mark.slow
def test_subdir_and_resolvers_hold_when_only_some_jobs_are_left(tmp_path, command):
    sweep = ["-m", "strategy=random", "steps=2", "plots=false"]
    sweep += [
        "hydra.sweep.dir=s",
        "hydra.sweep.subdir=${hydra:runtime.choices.system}/${hydra.job.num}",
    ]
    sweep += ["label='job ${hydra:job.num} in ${hydra:runtime.output_dir}'"]
    command(*sweep, "seed=5,6", "hydra/launcher=basic")
    assert "2 of them done already" in cli(*sweep, "seed=5,6,7", cwd=tmp_path).stdout
    folders = [tmp_path / "s" / "pendulum" / str(number) for number in range(3)]
    assert sorted(path.parent for path in tmp_path.rglob("steps.csv")) == folders
    for number, folder in enumerate(folders):
        config = files.read_document(folder / "config.yaml")
        assert (config["seed"], config["label"]) == (5 + number, f"job {number} in {folder}")
    shutil.rmtree(folders[1])
    command("resume", "s")
    assert (folders[1] / "steps.csv").exists()
