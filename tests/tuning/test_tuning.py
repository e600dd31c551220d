import functools
import re
from dataclasses import replace

import control
import numpy as np
import pytest
from heaters import heaters, informed
from helpers import trained
from lagging import Drum, Oven, Pipe
from measuring import driven
from processes import Lag, Room
from true_loops import Linear
from tuned import UNSTABLE, Unstable

import local_torch as lt
from local_torch.tuning.closed_loop import FREQUENCIES, Plants, controller_at, noise_gain

pytestmark = pytest.mark.filterwarnings("ignore::local_torch.DataWarning", "ignore:no plan keeps")
GAINS = np.array([[0.8, 6.0, 1.5]])


def inputs_of(readings):
    """What `PID` itself gives."""
    loop, inputs = lt.PID(*GAINS[0]), []
    state, _ = loop.step(loop.initial_state, np.zeros(1))
    for reading in readings:
        state, u = loop.step(state, np.array([reading]))
        inputs.append(u[0])
    return np.array(inputs)


def delayed_lag():
    """x' = 0.9 x + 0.1 u, two steps late."""
    a, b = np.array([[0.9, 0, 0.1], [0, 0, 0], [0, 1, 0]]), np.array([[0.0], [1], [0]])
    z = np.exp(1j * FREQUENCIES)
    transfer = (0.1 / (z - 0.9) / z**2)[None, :, None, None]
    return Plants(a[None], b[None], np.eye(1, 3), transfer, np.ones((1, 1), bool))


@functools.cache
def explored(kind):
    plant = kind()
    problem = replace(plant.problem, **getattr(plant, "structure", {}))
    explorer = lt.Explorer(problem, "lookahead", period=2.0)
    driven(explorer, plant, plant.start(0), 130)
    return explorer, plant


def test_the_frequency_response_and_the_noise_are_those_of_the_pid():
    pulse = np.diff(-inputs_of(np.eye(1, 300)[0]), prepend=0)
    z = np.exp(1j * FREQUENCIES)
    theirs = np.polyval(pulse[::-1], 1 / z) / (1 - 1 / z)
    np.testing.assert_allclose(controller_at(GAINS)[:, 0], theirs, rtol=1e-6)
    assert noise_gain(GAINS) == pytest.approx(np.linalg.norm(pulse))


def test_the_load_error_is_that_of_a_simulation():
    plants, loop = delayed_lag(), lt.PID(*GAINS[0])
    x, state, total = np.zeros(3), loop.initial_state, 0
    for _ in range(600):
        state, u = loop.step(state, x[:1])
        x = plants.a[0] @ x + plants.b[0] @ (u + 1)
        total += abs(x[0])
    assert plants.load_error(GAINS) == pytest.approx(total, rel=1e-6)


@pytest.mark.filterwarnings("ignore:stability_margins")
def test_the_margins_are_those_of_python_control():
    (kp, ti, td), z = GAINS[0], control.tf("z")
    loop = kp * (1 + 1 / (ti * (z - 1)) + td * (z - 1) / (z + td / 10 * (z - 1)))
    gain, phase, distance, *_ = control.stability_margins(loop * 0.1 / (z - 0.9) / z**2)
    plants = delayed_lag()
    assert plants.margins(GAINS)[0, 1:3] == pytest.approx([gain, phase], rel=0.01)
    assert plants.sensitivity(GAINS).max() == pytest.approx(1 / distance, rel=0.01)
    assert plants.is_stable(GAINS * [0.98 * gain, 1, 1])
    assert not plants.is_stable(GAINS * [1.02 * gain, 1, 1])


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Oven, Pipe, Drum])
def test_on_the_true_plant_the_bound_holds_and_the_rule_is_no_better(kind):
    explorer, plant = explored(kind)
    true = Linear.at(plant, plant.setpoints[0])
    pid = explorer.model.to_pid(plant.setpoints[0] if kind is Drum else None)
    assert 1.3 < (peak := true.peak_sensitivity([pid])) < 1.1 * 1.6
    assert true.load_error([pid]) < 1.1 * true.load_error(true.skogestad([(0, 0)], peak))
    assert (pid.kp < 0) == (kind is Pipe)


@pytest.mark.slow
def test_each_demand_has_its_price():
    explorer, plant = explored(Oven)
    true, tune = Linear.at(plant, [160]), explorer.model.to_pid
    usual, robust, pi = tune(), tune(robustness=1.25), tune(derivative=False)
    calm, local = tune(valve_noise=0.005), tune([160])
    assert true.peak_sensitivity([robust]) < 1.3 and pi.td == 0 and local.setpoint == 160
    assert all(true.load_error([one]) > true.load_error([usual]) for one in [robust, pi, calm])


@pytest.mark.slow
def test_an_unstable_plant_is_stabilised():
    plant, model = Unstable("pendulum", UNSTABLE["pendulum"]), trained(count=120).model
    true = Linear.at(plant, plant.rest[:1])
    with pytest.raises(lt.LocalTorchError, match="no PI that controls"):
        model.to_pid(plant.rest, derivative=False, robustness=1.2)
    pid = model.to_pid(plant.rest, robustness=2, valve_noise=0.5)
    assert true.load_error([pid]) < np.inf


@pytest.mark.slow
def test_several_loops_are_tuned_together_and_another_pair_is_warned_of():
    model = informed(heaters(), "lookahead", 120, kernel="linear")[0].model
    loops = [model.to_pid(None, "a", "p"), model.to_pid(None, "b", "q")]
    plant = heaters()
    plant.following = lambda x, u: plant.a @ x + plant.b @ u
    plant.outputs = lambda x: x
    true = Linear.at(plant, [45, 45])
    assert true.peak_sensitivity(loops) < 1.1 * 1.6 and true.load_error(loops) < np.inf
    with pytest.warns(lt.RiskWarning, match="control a with p, and b with q"):
        model.to_pid(None, "a", "q")


@pytest.mark.slow
def test_the_command_prints_both_forms_in_seconds_beside_the_gains_in_use(command, tmp_path):
    explorer, _ = explored(Pipe)
    explorer.save("pipe.ckpt")
    printed, pid = command("tune", "pipe.ckpt", "--compare", "-2,10,0"), explorer.model.to_pid()

    def row(label):
        return [cell.strip() for cell in re.search(rf"\| {label} +\|(.*)\|", printed)[1].split("|")]

    assert float(row("Ti")[0]) == pytest.approx(2 * pid.ti, rel=1e-3) and row("Ti")[1:] == [
        "10",
        "s",
    ]
    assert float(row("Ki")[0]) == pytest.approx(pid.kp / (2 * pid.ti), rel=1e-3)
    assert row("peak sensitivity")[1] == "unstable" and "Direct action" in printed
    assert (tmp_path / "tuning.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_fitted_log_is_tuned_in_the_logs_time(command):
    explorer, _ = explored(Lag)
    x, u, _ = explorer.transitions
    lt.fit(np.c_[x, u, 5 * np.arange(len(x))], [0], [1], time=2, kernel="linear", folder="fit")
    printed = command("tune", "fit", "--pi", "--at", "0.5")
    assert "Run it every 5 s" in printed and "over 1 operating point" in printed
    assert float(re.search(r"\| ([\d.]+) \([^)]*\) +\| ([\d.]+) \(", printed)[2]) == pytest.approx(
        -5 / np.log(0.9), rel=0.1
    )


@pytest.mark.slow
def test_a_switch_gets_no_pid_but_the_error_of_track(command):
    plant = Room()
    explorer = lt.Explorer(plant.problem, "lookahead")
    driven(explorer, plant, plant.start(0), 200)
    explorer.save("room.ckpt")
    printed = command("tune", "room.ckpt", code=2)
    assert "wrong tool here: Track would have an error of" in printed and "few levels" in printed


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"robustness": 1}, "robustness"),
        ({"output": "c"}, "output"),
        ({"x": [500, 45]}, "no input within the limits holds"),
        ({"x": [45]}, "operating point"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(lt.LocalTorchError, match=cause):
        informed(heaters(), "lookahead", kernel="linear")[0].model.to_pid(**arguments)


def test_a_model_that_cannot_be_tested_is_not_tuned():
    with pytest.raises(lt.LocalTorchError, match="not fit to tune a PID"):
        informed(heaters(), "lookahead", 6)[0].model.to_pid()
