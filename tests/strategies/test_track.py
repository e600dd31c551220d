"""Holding a setpoint with the model, and handing that to other tools."""

import copy
import dataclasses
import json

import numpy as np
import pytest
import torch
from helpers import drive, trained
from rigs import DisturbedTank, Runaway, SwitchedTank, Tank

import local_torch as lt
from local_torch.systems.toy import Toy

pytestmark = pytest.mark.filterwarnings("ignore:no plan keeps", "ignore::local_torch.DataWarning")


class Loaded(Tank):
    load = 0.0

    def dynamics(self, x, u):
        return super().dynamics(x, u) + self.load


def explored(plant, steps=30, **settings):
    explorer = lt.Explorer(plant.problem, "lookahead", **settings)
    return explorer, drive(explorer, plant, plant.start(0), steps)[0]


def tracked(plant, setpoint, steps=30, **settings):
    track = {"setpoint": setpoint, "steps": steps}
    return lt.run(plant, "lookahead", steps=30, score_every=100, track=track, **settings)


@pytest.mark.slow
@pytest.mark.parametrize("limits", [None, lt.Box([-np.inf, -4], [np.inf, 4])])
def test_the_pendulum_is_swung_up_and_held_and_the_model_goes_on_learning(limits):
    plant = lt.system("pendulum")
    plant.problem = dataclasses.replace(plant.problem, limits=limits)
    explorer, _ = explored(plant, 40)
    explorer.reset()
    explorer.switch(lt.Track([np.pi, 0]))
    x, _ = drive(explorer, plant, plant.start(1), 45)
    assert np.abs(plant.problem.difference(x, np.array([np.pi, 0]))).max() < 0.2
    assert len(explorer.model) == 85 and explorer.model.fit.count > 60
    assert not plant.problem.outside_limits(explorer.transitions[2]).any()


@pytest.mark.parametrize("rig", [{}, {"sensor_noise": 0.02, "delay": 1}])
def test_a_constant_load_leaves_no_offset(rig):
    plant = lt.Rig(system := Loaded(), **rig)
    explorer, x = explored(plant, 60, sensor_std=plant.sensor_std)
    explorer.switch(lt.Track(0.6))
    x, _ = drive(explorer, plant, x, 10)
    system.load = -0.04
    drive(explorer, plant, x, 45)
    assert np.mean(plant.true_outputs[-20:]) == pytest.approx(0.6, abs=0.005)
    assert [finding.kind for finding in explorer.findings] == ["drift"]
    gain = explorer.model.to_control([0.6], [0.65], 1).dcgain()
    assert gain == pytest.approx(2, rel=0.2)  # the steps under the load have not bent the model


def test_a_reference_counts_from_the_switch_and_its_last_row_lasts():
    plant = Tank()
    explorer, x = explored(plant)
    reference = np.r_[[0.6] * 10, 0.6 + 0.2 * np.sin(np.arange(20) / 4)]
    explorer.switch(lt.Track({0: reference}))
    drive(explorer, plant, x, 36)
    wanted = np.r_[reference, [reference[-1]] * 6]
    np.testing.assert_allclose(explorer.transitions[0][38:, 0], wanted[8:], atol=0.015)


@pytest.mark.filterwarnings("ignore:a plan is late", "ignore:the fallback has")
@pytest.mark.parametrize(
    ("plant", "settings", "setpoint", "tolerance"),
    [
        (DisturbedTank(), {}, 0.4, 0.02),
        (SwitchedTank(), {}, 0.7, 0.05),
        (Runaway(), {}, 0.4, 0.02),
        (Runaway(), {"deadline": 30.0}, 0.4, 0.02),
    ],
)
def test_it_works_with_disturbances_levels_a_law_and_a_worker(plant, settings, setpoint, tolerance):
    result = tracked(plant, setpoint, **settings)
    assert result.steps == 60 and result.steps_outside_limits == 0
    assert result.explorer.transitions[2][-15:].mean() == pytest.approx(setpoint, abs=tolerance)


@pytest.mark.parametrize(
    ("setpoint", "limits", "cause"),
    [(1.2, Tank.problem.limits, "outside the limits"), (2.5, None, "level (moves by|stays)")],
)
def test_a_setpoint_that_cannot_be_held_is_reported_once(setpoint, limits, cause):
    problem = dataclasses.replace(Tank.problem, limits=limits)
    with pytest.warns(lt.RiskWarning, match=f"cannot be held.*{cause}") as caught:
        result = tracked(Tank(), setpoint, 90 if limits is None else 20, problem=problem)
    assert sum("cannot be held" in str(w.message) for w in caught) == 1
    assert "cannot be held" in result.message and result.steps_outside_limits == 0
    assert result.explorer.transitions[2][-1] > 1  # as near as it can


def test_a_switch_survives_a_crash_and_a_refused_one_changes_nothing(tmp_path):
    plant = Tank()
    explorer, x = explored(plant, 20, folder=tmp_path)
    explorer.switch(lt.Track(np.linspace(0.5, 0.8, 12)))
    x, _ = drive(explorer, plant, x, 4)
    with pytest.raises(lt.LocalTorchError, match="must have shape"):
        explorer.switch(lt.Track([[1, 2, 3]]))
    resumed = lt.Explorer.load(tmp_path)
    assert resumed.strategy == explorer.strategy
    ours, theirs = (
        drive(e, copy.deepcopy(plant), x, 4)[1] for e in (resumed, copy.deepcopy(explorer))
    )
    np.testing.assert_array_equal(ours, theirs)
    resumed.switch("random")
    assert "strategy=random" in repr(lt.Explorer.load(tmp_path))


@pytest.mark.slow
def test_one_command_explores_and_tracks_and_resumes(command, tmp_path, monkeypatch):
    run = ["system=toy", "steps=20", "track.setpoint=1.5", "track.steps=12", "plots=false"]
    assert "32 steps" in (printed := command(*run, "hydra.run.dir=whole")) and "setpoint" in printed
    assert (
        json.loads((tmp_path / "whole" / "summary.json").read_text())["tracking_error"]["x"] < 0.05
    )
    step, calls = Toy.step, iter(range(25))
    with monkeypatch.context() as patch:
        patch.setattr(Toy, "step", lambda *a: step(*a) if next(calls, None) is not None else 1 / 0)
        command(*run, "hydra.run.dir=cut", code=1)
    command("resume", "cut")
    assert (tmp_path / "cut" / "steps.csv").read_text() == (
        tmp_path / "whole" / "steps.csv"
    ).read_text()


@pytest.mark.slow
def test_one_command_tracks_from_a_stored_fit(command, tmp_path):
    plant = lt.Rig(Tank(), delay=1)
    x, u, _ = lt.run(plant, "aprbs", steps=80).explorer.transitions
    lt.fit(
        np.c_[x, u],
        [0],
        [1],
        lags=1,
        delay=1,
        own_input=False,
        kernel="se_linear",
        folder=tmp_path / "fit",
    )
    run = ["~system", "+system._target_=rigs.Tank", "rig.delay=1", "problem.delay=0", "steps=15"]
    run += ["plots=false"]
    command(*run, "strategy=track", "strategy.setpoint=0.8", "start_from=fit", "hydra.run.dir=r")
    explorer = lt.Explorer.load(tmp_path / "r")
    assert explorer.problem.delay == 1 and "se_linear" in repr(explorer)
    assert explorer.plans[0].reason == "start" and abs(explorer.transitions[2][-1] - 0.8) < 0.02
    assert "states and inputs" in command("start_from=fit", code=2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "must hold numbers"),
        ({"setpoint": "up"}, "must hold numbers"),
        ({"setpoint": [1, 2, 3]}, "must have shape"),
        ({"setpoint": [None, None]}, "a value per output"),
        ({"setpoint": [np.inf, 0]}, "infinite"),
        ({"setpoint": {"angel": 1}}, "unknown output"),
        ({"setpoint": 1, "outputs": [2]}, "an index in outputs"),
        ({"setpoint": [1, 2], "weights": [1, -1]}, "not be negative"),
        ({"setpoint": [1, 2], "move_weight": -1}, "move_weight must not be negative"),
        ({"setpoint": [1, 2], "move_weight": [1, 2]}, "move_weight must be one number or 1"),
        ({"setpoint": [1, 2], "learn": "no"}, "learn must be"),
        ({"setpoint": [1, None], "weights": [0, 1]}, "both a setpoint and a weight"),
    ],
)
def test_a_bad_setpoint_is_refused(arguments, message):
    with pytest.raises(lt.LocalTorchError, match=message):
        lt.Explorer(lt.system("pendulum").problem, lt.Track(**arguments))


def test_the_holding_input_and_the_state_space():
    model, x = trained(count=80).model, [2.9, 0]
    u = model.holding_input(x)
    assert u[0] == pytest.approx(9.81 * np.sin(2.9), abs=0.1)
    system = model.to_control(x, u, dt=0.05)
    torch.testing.assert_close(
        tuple(map(torch.tensor, (system.A, system.B))), model.linearize(x, u)
    )
    assert system.dt == 0.05 and max(abs(system.poles())) > 1.1 and not system.D.any()
    with pytest.raises(lt.LocalTorchError, match=r"x0 moves by 0\.1"):
        model.holding_input([np.pi, 3])
    with pytest.raises(lt.LocalTorchError, match="dt must be"):
        model.to_control(x, u, dt=0)


def test_under_a_delay_the_state_space_has_the_plants_gain_and_names():
    model = lt.run(lt.Rig(DisturbedTank(), delay=[1, 0]), "aprbs", steps=100).explorer.model
    u = model.holding_input([0.59], disturbance=[0.2])
    np.testing.assert_allclose(u, [(0.16 - 0.024) / 0.25, 0.2], atol=0.02)
    system = model.to_control([0.59], u, 1.0)
    np.testing.assert_allclose(system.dcgain(), [[2, 0.96]], rtol=0.1)
    assert (system.output_labels, system.input_labels) == (["level"], ["pump", "flow"])
