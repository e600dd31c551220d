"""What earlier releases stored opens whole, predicts as it did, and continues."""

import itertools
import json
import runpy
import shutil

import numpy as np
import pytest
import torch
import yaml
from helpers import ROOT

import local_torch as lt
from local_torch.learning.fitter import Fitter
from local_torch.storage.checkpoint import read_checkpoint
from local_torch.storage.files import read_document
from local_torch.storage.formats import with_settings_of_format_2

RELEASES = [ROOT / "tests" / "data" / f"release_0.{minor}.0" for minor in (1, 2, 3, 4)]
FIRST, SECOND, THIRD, FOURTH = RELEASES
MADE_WITH = {folder: runpy.run_path(str(folder / "make.py")) for folder in RELEASES}
PREDICTIONS = {f: json.loads((f / "predictions.json").read_text()) for f in RELEASES}


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


@pytest.fixture
def plain_bands(monkeypatch):
    """Those of the trained GPs, which is what the releases recorded."""
    monkeypatch.setattr(Fitter, "cautious", lambda *_: None)


def points(model):
    """Where the second release's predictions were made."""
    return 2.5 + np.random.default_rng(0).random((6, model.problem.regressors.width))


def journal(folder):
    """Of the toy system, in the columns that every format has."""
    lines = (folder / "steps.csv").read_text().splitlines()
    return "".join(",".join(line.split(",")[:5]) + "\n" for line in lines)


@pytest.mark.parametrize("stored", [FIRST], indirect=True)
@pytest.mark.parametrize("name", PREDICTIONS[FIRST])
def test_a_stored_model_predicts_as_it_did_also_once_saved_again(stored, name, plain_bands):
    code = MADE_WITH[FIRST]["CHECKPOINTS"].get(name, ({}, {}))[1]
    path = stored / name if (stored / name).is_dir() else stored / f"{name}.ckpt"
    points, (mean, std) = MADE_WITH[FIRST]["POINTS"], np.array(PREDICTIONS[FIRST][name])
    had_a_refit_due = name in ["se", "matern52_linear", "ask_tell"]  # which follows today's rules
    for _ in range(2):
        explorer = lt.Explorer.load(path, **code)
        tolerance = 0.5 if had_a_refit_due else 1e-5
        ours = explorer.model.predict(points[:, :2], points[:, 2:])
        np.testing.assert_allclose((ours[0].numpy() - mean) / std, 0, atol=tolerance)
        np.testing.assert_allclose(ours[1], std, rtol=tolerance)
        if not path.is_dir():
            explorer.save(path)
    assert explorer.ask(explorer.transitions[2][-1]).shape == (1,)


@pytest.mark.filterwarnings("ignore::local_torch.DataWarning", "ignore::local_torch.RiskWarning")
@pytest.mark.parametrize("stored", [SECOND], indirect=True)
@pytest.mark.parametrize("name", PREDICTIONS[SECOND])
def test_so_does_one_of_the_second_release(stored, name, plain_bands):
    path = stored / name if (stored / name).is_dir() else stored / f"{name}.ckpt"
    mean, std = np.array(PREDICTIONS[SECOND][name])
    for _ in range(2):
        with lt.Explorer.load(path) as explorer:
            ours = explorer.model.predict(*np.split(points(explorer.model), [-1], axis=1))
            np.testing.assert_allclose(ours[0], mean, atol=1e-3 * std[std > 0].min())
            np.testing.assert_allclose(ours[1], std, rtol=1e-3)
            if not path.is_dir():
                explorer.save(path)
            assert explorer.ask(explorer.transitions[2][-1]).shape == (1,)


@pytest.mark.filterwarnings("ignore::local_torch.DataWarning", "ignore::local_torch.RiskWarning")
@pytest.mark.parametrize(
    ("stored", "release", "name"),
    [(release, release, name) for release in (THIRD, FOURTH) for name in PREDICTIONS[release]],
    indirect=["stored"],
)
def test_a_later_one_also_has_its_sources_and_findings_and_goes_on_as_it_would(
    stored, release, name, plain_bands
):
    path = stored / name if (stored / name).is_dir() else stored / f"{name}.ckpt"
    made, then = MADE_WITH[release], PREDICTIONS[release][name]
    for _ in range(2):
        now = made["expectations"](path, **made["code"](name))
        assert (now["sources"], now["findings"]) == (then["sources"], then["findings"])
        for key in ["mean", "std", "state"]:
            np.testing.assert_allclose(now[key], then[key], rtol=1e-3)
        np.testing.assert_allclose(now["next_input"], then["next_input"], atol=0.02)
        with lt.Explorer.load(path, **made["code"](name)) as explorer:
            explorer.save(path / "explorer.ckpt" if path.is_dir() else path)
    if (release, name) == (THIRD, "ask_tell"):
        assert (path / "steps.csv").read_text().count(",1,0,,") == 16  # the steps under the load


@pytest.mark.parametrize("stored", [THIRD], indirect=True)
def test_a_run_that_was_interrupted_while_tracking_continues(stored, command):
    before = journal(stored / "tracking")
    assert "finished: 22 steps" in command("resume", stored / "tracking")
    last = journal(stored / "tracking").removeprefix(before).splitlines()
    assert len(last) == 4 and float(last[-1].split(",")[-1]) == pytest.approx(1.5, abs=0.1)


def test_an_interrupted_run_continues(stored, command):
    before = journal(stored / "run")
    assert "finished: 14 steps" in command("resume", stored / "run")
    assert journal(stored / "run").startswith(before) and before.count("\n") == 10


def test_an_interrupted_run_continues_from_python(stored):
    assert lt.run("toy", steps=14, folder=stored / "run", resume=True).steps == 14


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stored", "how"),
    [
        *itertools.product(RELEASES, ["resume", "again"]),
        (FIRST, "again with the subdir that was ignored"),
    ],
    indirect=["stored"],
)
def test_an_interrupted_sweep_continues(stored, command, how):
    root = stored / "sweep"
    before = [journal(root / f"seed-{seed}") for seed in (0, 1)]
    again = ["-m", "system=toy", "steps=14", "plots=false", "seed=0,1,2", "hydra/launcher=basic"]
    again += [
        f"hydra.sweep.dir={root}",
        *["hydra.sweep.subdir=${hydra.job.num}"] * ("subdir" in how),
    ]
    command(*(["resume", root] if how == "resume" else again))
    after = [journal(root / f"seed-{seed}") for seed in (0, 1, 2)]
    assert after[0] == before[0] and after[1].startswith(before[1])
    assert [text.count("\n") for text in after] == [15] * 3
    assert len((root / "report" / "summary.csv").read_text().splitlines()) == 2  # one group
    assert len(list(root.rglob("steps.csv"))) == 3


@pytest.mark.parametrize("stored", [FOURTH], indirect=True)
def test_a_run_whose_problem_named_no_lags_continues_with_one(stored):
    plant = MADE_WITH[FOURTH]["Own"]()
    result = lt.run(plant, steps=14, problem=plant.problem, folder=stored / "own", resume=True)
    assert (result.steps, result.explorer.problem.lags, plant.problem.lags) == (14, 1, "auto")


@pytest.mark.slow
@pytest.mark.parametrize("stored", [FOURTH], indirect=True)
def test_a_sweep_with_the_papers_settings_continues_by_the_same_command(stored, command):
    again = ["-m", "system=toy", "steps=14", "plots=false", "+experiment=paper"]
    command(*again, "hydra/launcher=basic", f"hydra.sweep.dir={stored / 'paper'}")
    assert journal(stored / "paper" / "run").count("\n") == 15


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_what_a_release_left_out_is_there_once_read(release, tmp_path):
    lt.run("toy", steps=1, folder=tmp_path)
    config = read_document(tmp_path / "config.yaml")
    assert {"coupled", "deadline", "period", "rig"} < config.keys()
    assert read_document(release / "run" / "config.yaml").keys() == config.keys()
    then, now = (read_checkpoint(f / "explorer.ckpt")["setup"] for f in (release / "run", tmp_path))
    assert all(then[part].keys() == now[part].keys() for part in ["problem", "settings"])


def test_a_stored_fit_is_reported_and_exported(stored, command):
    assert "report:" in command("report", stored / "fit")
    assert "wrote" in command("export", stored / "fit", "--format", "casadi")


@pytest.mark.parametrize("overrides", [[], ["+experiment=paper"], ["+experiment=paper", "label=a"]])
def test_a_config_of_format_1_gains_the_settings_that_its_command_has_today(command, overrides):
    today = yaml.safe_load(command(*overrides, "--cfg", "job"))
    added = ["gp", "learn_prior", "sensor_std", "robust", "memory"]
    assert with_settings_of_format_2({k: v for k, v in today.items() if k not in added}) == today


@pytest.mark.parametrize("overrides", [[], ["+experiment=paper"], ["+experiment=paper", "label=a"]])
def test_a_run_of_format_2_is_the_run_that_its_command_makes_today(command, tmp_path, overrides):
    command("system=toy", "steps=1", "plots=false", "hydra.run.dir=run", *overrides)
    path = tmp_path / "run" / "config.yaml"
    today = read_document(path)
    earlier = yaml.safe_load((SECOND / "run" / "config.yaml").read_text())
    path.write_text(yaml.safe_dump({key: today.get(key, 2) for key in earlier}))
    assert read_document(path) == today


@pytest.mark.parametrize("stored", [THIRD], indirect=True)
def test_a_reference_of_two_steps_is_still_one(stored):
    folder = stored / "tracking"
    config = folder / "config.yaml"
    config.write_text(config.read_text().replace("setpoint: 1.5", "setpoint: [1.0, 1.5]"))
    content = torch.load(folder / "explorer.ckpt")
    content["setup"]["strategy"]["setpoint"] = [1.0, 1.5]
    torch.save(content, folder / "explorer.ckpt")
    track = {"setpoint": [1.0, 1.5, 1.5], "steps": 8}
    result = lt.run("toy", steps=14, track=track, folder=folder, resume=True)
    assert result.steps == 22 and result.explorer.strategy.setpoint == track["setpoint"]


def test_so_is_one_that_was_tracked_before_a_switch(tmp_path):
    content = torch.load(FOURTH / "run" / "explorer.ckpt")
    content["progress"]["tracked"] = [{"first": 0, "end": 3, "options": {"setpoint": [1.0, 1.5]}}]
    torch.save(content, tmp_path / "old.ckpt")
    (past,) = lt.Explorer.load(tmp_path / "old.ckpt").loop.progress.tracked
    assert past["options"] == {"setpoint": [1.0, 1.5, 1.5]}
