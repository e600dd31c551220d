import contextlib
import dataclasses
import json
import math
import os
import pty
import random
import shutil
import signal
import subprocess
import sys
import termios
import time

import pytest
import yaml
from filelock import FileLock
from helpers import COMMAND, EXAMPLES, ROOT, cli
from hydra._internal.config_loader_impl import ConfigLoaderImpl

import local_torch as lt
from local_torch import registry
from local_torch.cli.config import Composer, experiment_of
from local_torch.settings import Settings
from local_torch.strategies.naming import as_strategy


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_a_run_leaves_its_files_and_matches_python(tmp_path, command):
    printed = command("system=toy", "strategy=local", "horizon=8", "steps=20", "seed=2")
    assert [path.name for path in tmp_path.iterdir()] == ["outputs"]
    (folder,) = (tmp_path / "outputs" / "runs").iterdir()
    for name in ["config.yaml", "steps.csv", "explorer.ckpt", "plans.csv", "report/rmse.png"]:
        assert (folder / name).stat().st_size
    rmse = lt.run("toy", horizon=8, steps=20, seed=2).rmse
    assert summary(folder).items() >= {"format": 5, "rmse": rmse, "steps": 20}.items()
    assert f"RMSE {rmse:.3g}" in printed and folder.name in printed
    assert "never overwritten" in command(f"hydra.run.dir={folder}", code=2)
    assert "ended already" in command("resume", folder)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("horizn=3", "horizn"),
        ("+horizn=3", "horizn"),
        ("horizon=0", "horizon"),
        ("steps=many", "steps"),
        ("steps=[", "steps=["),
        ("system=pendulm", "pendulm"),
        ("system=masses system.masses=40", "masses"),
        ("strategy=aprbs strategy.max_hold=0", "max_hold"),
        ("strategy=lookahead strategy.objective=best", "objective"),
        ("+strategy.speed=1", "speed"),
        ("noise_std=[1,2,3]", "noise_std"),
        ("problem.limits={low:[1,2],high:[0,3]}", "limits"),
        ("problem.inputs={low:[20],high:[30]}", "misses the input limits"),
        ("log.path=a.csv", "log.states"),
        ("seed=1,2", "-m"),
        ("-m horizon=5,500", "horizon"),
        ("-m seed=1,-1", "seed"),
        ("learn_prior=true", "torch Module"),
        ("gp=mine", "mine"),
        ("+gp._target_=os.mkdir", "not a subclass of ExactGP"),
        ("label=${hydar:job.name}", "hydar"),
        ("-m seed=1,2 hydra.sweep.subdir=same", "a folder of its own"),
        ("-m seed=1,2 hydra.sweep.subdir=../${seed}", "inside the sweep"),
        ("reprot", "reprot"),
        ("report nowhere", "nowhere"),
        ("resume .", "holds no run"),
    ],
)
def test_bad_input_is_refused_in_one_line_before_anything_is_written(
    tmp_path, command, arguments, named
):
    (line,) = command(*arguments.split(), code=2).splitlines()
    assert line.startswith("error: ") and named in line
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "arguments",
    [
        "--help",
        "fit --help",
        "horizon=0",
        "-m strategy=aprbs strategy.min_hold=1,0",
        "problem.constraints=[{weights:[0,0,1],low:2},{weights:[0,0,1],high:1}]",
    ],
)
def test_help_and_config_errors_do_not_import_torch(tmp_path, arguments):
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments.split()]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == (0 if "help" in arguments else 2)
    assert "local_torch.cli.main" in imported and "torch" not in imported


def composed(*overrides):
    return experiment_of(Composer("config", None).compose(list(overrides)))[0]


def test_the_configs_defaults_are_pythons():
    assert composed().settings.to_dict() == Settings().to_dict()
    tracking = composed("strategy=track", "strategy.setpoint=[3,0]")
    assert as_strategy(tracking.strategy) == lt.Track([3, 0])
    minimizing = composed("strategy=minimize", "strategy.cost=own.cost")
    assert as_strategy(minimizing.strategy) == lt.Minimize("own.cost")
    for name in set(registry.names("strategy")) - {"track", "minimize"}:  # these need an option
        configured = as_strategy(composed(f"strategy={name}").strategy)
        assert vars(configured) == vars(as_strategy(name))
    for kind in registry.KINDS:
        assert sorted(p.stem for p in (ROOT / "conf" / kind).iterdir()) == registry.names(kind)


def test_the_paper_experiment_pins_its_settings():
    experiment = composed("+experiment=paper")
    pinned = {"horizon": 10, "inputs_per_plan": 7, "weights": "lengthscales", "tracking": "sum"}
    pinned |= {"kernel": {"name": "se"}, "replan_threshold": None, "discount_outside": False}
    pinned |= {"gp": {"name": "default"}, "learn_prior": False}
    assert experiment.settings.to_dict().items() >= pinned.items()
    assert experiment.problem_of(experiment.plant()).angles == ()


def test_problem_keys_change_the_systems_own():
    experiment = composed(
        "problem.limits={low:[-inf,-6],high:[inf,6]}", "problem.max_input_change=2"
    )
    own = lt.system("pendulum").problem
    limits = lt.Box([-float("inf"), -6], [float("inf"), 6])
    names = lt.system("pendulum").names
    expected = dataclasses.replace(own, limits=limits, max_input_change=2, names=names)
    assert experiment.problem_of(experiment.plant()).to_dict() == expected.to_dict()


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar(tmp_path):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    arguments = [*COMMAND, "steps=30", "plots=false"]
    shown = b""
    with subprocess.Popen(arguments, cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=theirs):
        os.close(theirs)
        with contextlib.suppress(OSError):
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    assert b"/30" in shown and b"step/s" in shown


@pytest.mark.slow
def test_ones_own_plant_needs_no_packaging(tmp_path):
    shutil.copytree(EXAMPLES / "own_plant", tmp_path / "mine")
    own = ["--config-dir", "mine", "system=tank", "system.outflow=0.1", "steps=40", "plots=false"]
    cli(*own, "hydra.run.dir=run", cwd=tmp_path)
    assert summary(tmp_path / "run")["rmse"] < 0.005
    (tmp_path / "run" / "summary.json").write_text('{"format": 1, "status": "unfinished"}')
    assert "--config-dir" in cli("resume", "run", cwd=tmp_path, code=2).stderr
    assert "40 steps" in cli("resume", "run", "--config-dir", "mine", cwd=tmp_path).stdout


def test_a_stored_config_cannot_call_a_function(tmp_path, command):
    lt.run("toy", "random", steps=2, folder=tmp_path / "run")
    (tmp_path / "run" / "summary.json").unlink()
    config = yaml.safe_load((path := tmp_path / "run" / "config.yaml").read_text())
    path.write_text(yaml.safe_dump(config | {"system": {"name": "os.mkdir", "path": "ran"}}))
    assert "not a subclass of Plant" in command("resume", "run", code=2)
    assert not (tmp_path / "ran").exists()
    path.write_text(yaml.safe_dump(config | {"format": 6}))
    assert "upgrade" in command("resume", "run", code=2)


@pytest.mark.slow
def test_a_run_killed_at_random_moments_ends_as_an_uninterrupted_one(tmp_path):
    rng, folder = random.Random(0), tmp_path / "killed"
    arguments = [
        "system=cartpole",
        "steps=160",
        "max_points=80",
        "plots=false",
        "hydra.run.dir=killed",
    ]

    def steps():
        journal = folder / "steps.csv"
        return journal.read_bytes().count(b"\n") - 1 if journal.exists() else 0

    for kill in [signal.SIGKILL, signal.SIGINT, signal.SIGTERM, signal.SIGKILL]:
        until = steps() + rng.randint(1, 35)
        with subprocess.Popen(
            [*COMMAND, *arguments],
            cwd=tmp_path,
            stderr=subprocess.PIPE,
            text=True,
            # A shell ignores Ctrl-C in its background jobs, and children inherit that.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        ) as process:
            while steps() < until and process.poll() is None:
                time.sleep(0.002)
            time.sleep(rng.uniform(0, 0.03))
            process.send_signal(kill)
            complaint = process.stderr.read()
        if kill == signal.SIGKILL:
            assert process.returncode == -kill
        else:
            assert process.returncode == 128 + kill
            assert "local-torch resume killed" in complaint and "Traceback" not in complaint
        arguments = ["resume", "killed"]
    cli(*arguments, cwd=tmp_path)
    whole = lt.run("cartpole", steps=160, max_points=80, folder=tmp_path / "whole")
    assert (folder / "steps.csv").read_text() == (tmp_path / "whole" / "steps.csv").read_text()
    scores = (folder / "scores.csv").read_text().splitlines()[1:]
    assert [float(line.split(",")[1]) for line in scores] == [score.rmse for score in whole.scores]


def test_a_plant_is_not_opened_while_its_folder_is_refused(tmp_path, command):
    (tmp_path / "noisy_rig.py").write_text(
        "from local_torch.systems.toy import Toy\n"
        "class Rig(Toy):\n"
        "    def __init__(self): print('rig opened'); super().__init__()\n"
    )
    run = ["+system._target_=noisy_rig.Rig", "steps=2", "plots=false", "hydra.run.dir=run"]
    assert "rig opened" in command(*run)
    assert "rig opened" not in command(*run, code=2)
    (tmp_path / "run" / "summary.json").unlink()
    with FileLock(tmp_path / "run" / ".lock"):
        refused = command("resume", "run", code=2)
    assert "another process" in refused and "rig opened" not in refused


@pytest.mark.parametrize("mode", [[], ["-m", "hydra/launcher=basic"]])
def test_hydra_may_change_the_working_directory(tmp_path, command, mode):
    where = ["hydra.job.chdir=true", "hydra.run.dir=out/run", "hydra.sweep.dir=out"]
    command(*mode, "strategy=random", "steps=2", "plots=false", *where)
    assert list(tmp_path.rglob("summary.json")) == [tmp_path / "out" / "run" / "summary.json"]


@pytest.mark.slow
def test_infinite_limits_are_stored_as_strict_json(tmp_path, command):
    sweep = ["-m", "problem.limits={low:[-inf,-6],high:[inf,6]}", "label='Infinity'", "steps=7"]
    sweep += ["plots=false", "hydra/launcher=basic", "hydra.sweep.dir=s"]
    command(*sweep)
    assert "1 of them done already" in command(*sweep)
    planned, stored = (
        json.loads((tmp_path / "s" / name).read_text(), parse_constant=pytest.fail)
        for name in ["sweep.json", "run/summary.json"]
    )
    limits = {"low": [-math.inf, -6], "high": [math.inf, 6]}
    assert planned["jobs"]["run"]["problem"]["limits"] == stored["problem"]["limits"] == limits
    assert planned["jobs"]["run"]["label"] == "Infinity"


def test_a_run_that_starts_from_an_uncoupled_model_is_uncoupled(tmp_path):
    lt.run("pendulum", "random", steps=3, coupled=False, folder=tmp_path)
    assert not lt.run("pendulum", "random", steps=1, start_from=tmp_path).explorer.settings.coupled


def test_a_run_composes_its_config_once(command, monkeypatch):
    calls, load = [], ConfigLoaderImpl.load_configuration

    def counted(*args, **kwargs):
        calls.append(args)
        return load(*args, **kwargs)

    monkeypatch.setattr(ConfigLoaderImpl, "load_configuration", counted)
    command("system=toy", "steps=1", "plots=false")
    assert len(calls) == 1


def test_the_version_is_ours(command):
    assert command("--version") == f"local-torch {lt.__version__}\n"


def test_hydras_resolvers_work_in_a_run(tmp_path, command):
    where = "hydra.run.dir=out/${hydra:runtime.choices.system}"
    label = "label='${hydra:job.name} in ${hydra:runtime.output_dir}'"
    command("system=toy", "steps=2", "plots=false", where, label)
    config = yaml.safe_load((tmp_path / "out" / "toy" / "config.yaml").read_text())
    assert config["label"] == f"local-torch in {tmp_path / 'out' / 'toy'}"
