"""Backup controllers with memory."""

import copy
import warnings
from dataclasses import replace

import control
import numpy as np
import pytest
from ball_and_beam import PID, BallAndBeam, positions_under
from helpers import drive
from processes import Lag, QuadrupleTank

import local_torch as lt
from local_torch.control.backup import BackupController
from local_torch.control.prediction import Predictor
from local_torch.control.safety.chance import ChanceConstraint, ConstraintCheck
from local_torch.explorer.safety.offsets import OffsetLimiter

pytestmark = pytest.mark.filterwarnings("ignore::local_torch.RiskWarning")
PI = lt.PID(2, ti=8, setpoint=0.5, bias=0.5)


class VelocityForm:
    """A user's own PI, which remembers its last input and its last error."""

    initial_state = (0.5, 0.0)

    def step(self, state, x):
        error = 0.5 - x[0]
        u = state[0] + 2 * (error - state[1]) + 0.25 * error
        return (u, error), u


def backup_of(controller, problem=Lag.problem):
    return BackupController(
        problem, (controller,) if isinstance(controller, lt.PID) else controller
    )


def test_the_pid_is_its_transfer_function():
    z, pid = control.tf([1, 0], [1], True), lt.PID(1.5, ti=4, td=3)
    slope = (z - 1) / z
    expected = -1.5 * (1 + 1 / (4 * (z - 1)) + 3 * slope / (1 + 0.3 * slope))
    readings, state, inputs = (
        np.r_[0, np.random.default_rng(0).normal(size=30)],
        pid.initial_state,
        [],
    )
    for reading in readings:
        state, u = pid.step(state, [reading])
        inputs.append(u[0])
    np.testing.assert_allclose(
        inputs, control.forced_response(expected, U=readings).outputs, atol=1e-9
    )


@pytest.mark.parametrize("controller", [PI, VelocityForm()])
def test_it_takes_over_without_a_bump_and_does_not_wind_up(controller):
    backup, reading = backup_of(controller), np.array([0.7])
    state = backup.initial
    for _ in range(200):
        state = backup.advanced(state, reading, np.array([0.9]))
    assert backup(reading, state) == pytest.approx(0.9 - 0.25 * 0.2)
    for _ in range(200):
        state = backup.advanced(state, reading, backup(reading, state))
    assert backup(reading, state) == 0 and backup(np.array([0.45]), state) > 0.4


def test_a_controller_without_an_integrator_keeps_its_bias():
    backup = backup_of(replace(PI, ti=None, td=2))
    state = backup.advanced(backup.initial, np.array([0.5]), np.array([1.0]))
    assert backup(np.array([0.5]), state) == pytest.approx(0.5)


@pytest.fixture(scope="module")
def beside_a_pid():
    plant = Lag()
    explorer = lt.Explorer(plant.problem, "lookahead", fallback=PI, sensor_std=0.01, noise_std=0.01)
    return explorer, plant, drive(explorer, plant, plant.start(0), 50)[0]


def test_the_predicted_spread_is_that_of_simulated_loops(beside_a_pid):
    dynamics, backup = beside_a_pid[0].model.dynamics, backup_of(replace(PI, td=1))
    predictor = Predictor(dynamics, np.array([0.55]), backup_state=backup.initial, cautious_steps=0)
    offsets = np.array([[[0.1], [-0.05]]])
    prediction = backup.predict(predictor, offsets, 12)
    rng, states, memories = (
        np.random.default_rng(0),
        np.full((600, 1), 0.55),
        [backup.initial] * 600,
    )
    for step in range(12):
        readings = states + rng.normal(0, 0.01, states.shape)
        inputs = backup.on(readings, np.array(memories)) + (offsets[0, step] if step < 2 else 0)
        memories = list(map(backup.advanced, memories, readings, inputs))
        states = dynamics.step(np.c_[states, inputs]) + rng.normal(0, 0.01, states.shape)
    assert prediction.means[0, -1, 0] == pytest.approx(states.mean(), abs=0.003)
    assert prediction.variances[0, -1, 0] ** 0.5 == pytest.approx(states.std(), rel=0.15)


@pytest.mark.slow
def test_track_does_not_fight_it_and_it_takes_over_from_there(beside_a_pid, monkeypatch):
    explorer, plant, x = copy.deepcopy(beside_a_pid)
    explorer.switch(lt.Track(0.75))
    x, inputs = drive(explorer, plant, x, 40)
    assert set(explorer.sources[-20:]) == {"asked"} and plant.truth[0] == pytest.approx(
        0.75, abs=0.03
    )
    monkeypatch.setattr(lt.Track, "plan", lambda *_: 1 / 0)
    with pytest.warns(lt.RiskWarning, match="stalled: planning fails .ZeroDivisionError"):
        following = drive(explorer, plant, x, 32)[1]
    assert abs(following[0] - inputs[-1]) < 0.15 and plant.truth[0] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("own", [False, True])
def test_a_resumed_run_continues_its_state(tmp_path, own):
    plant, fallback = Lag(), VelocityForm() if own else PI
    with lt.Explorer(plant.problem, "lookahead", folder=tmp_path, fallback=fallback) as explorer:
        x = drive(explorer, plant, plant.start(0), 30)[0]
        if own:
            with pytest.raises(lt.LocalTorchError, match="fallback="):
                lt.Explorer.load(tmp_path / "explorer.ckpt")
        with lt.Explorer.load(
            tmp_path / "explorer.ckpt", fallback=fallback if own else None
        ) as resumed:
            again = drive(resumed, copy.deepcopy(plant), x, 8)[1]
        np.testing.assert_array_equal(again, drive(explorer, plant, x, 8)[1])


@pytest.mark.filterwarnings("ignore::local_torch.DataWarning")
def test_it_does_not_wind_up_on_a_frozen_sensor(beside_a_pid):
    explorer, plant, x = copy.deepcopy(beside_a_pid)
    for _ in range(40):
        u = explorer.ask(x)
        plant.step(u)
        explorer.tell(x, u, x)
        assert 0 < plant.truth[0] < 1
    assert explorer.sources[-1] == "blind" and plant.truth[0] == pytest.approx(0.5, abs=0.1)


def test_the_first_input_follows_on_from_the_one_that_acted():
    explorer = lt.Explorer(Lag.problem, fallback=PI)
    explorer.tell([0.5], [0.8], [0.5])
    assert explorer.ask([0.5]) == pytest.approx(0.8, abs=0.02)


def test_two_loops_from_the_config_are_stored_as_values(command, tmp_path):
    loops = "fallback=[{kp:0.3,ti:10,setpoint:12.4,bias:3},"
    loops += "{kp:0.3,ti:10,setpoint:12.7,output:1,input:1,bias:3}]"
    command(
        "system=toy",
        f"system.name={QuadrupleTank.__module__}.QuadrupleTank",
        loops,
        "steps=12",
        "plots=false",
        "hydra.run.dir=run",
    )
    explorer = lt.Explorer.load(tmp_path / "run")
    assert [loop.input for loop in explorer.settings.fallback] == [0, 1]
    assert "dither" in explorer.sources and np.abs(explorer.transitions[1] - 3).max() < 1


def test_the_ball_is_explored_although_a_young_model_distrusts_its_pid():
    plant = BallAndBeam()
    explorer = lt.Explorer(plant.problem, "lookahead", fallback=lt.PID(**PID))
    with warnings.catch_warnings(action="ignore"):
        positions = positions_under(explorer, plant, plant.start(0), 80)[1]
    assert explorer.sources.count("asked") > 10 and 0.02 < np.abs(positions).max() < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2049, 2084], ids=["nothing to brake", "true readings refused"])
def test_a_mistaken_young_model_does_not_throw_the_ball_over_a_limit(seed):
    plant = BallAndBeam()
    explorer = lt.Explorer(plant.problem, "lookahead", seed, fallback=lt.PID(**PID))
    with warnings.catch_warnings(action="ignore"):
        positions = positions_under(explorer, plant, plant.start(seed), 70)[1]
    assert 0.02 < np.abs(positions).max() < 0.2


def test_a_plan_brakes_where_the_pid_would_take_over_too_gently():
    plant = BallAndBeam()
    explorer = lt.Explorer(plant.problem, "lookahead", seed=10, fallback=lt.PID(**PID))
    with warnings.catch_warnings(action="ignore"):
        positions = positions_under(explorer, plant, plant.start(10), 60)[1]
    assert np.abs(positions).max() < 0.2


@pytest.mark.parametrize(
    ("start", "wanted", "is_applied"),
    [(0.5, 0.55, True), (0.5, 1.0, False), (0.5, 0.0, False), (0.72, 0.3, True)],
)
def test_a_plan_that_overrules_the_pid_goes_at_most_halfway_to_a_limit(
    monkeypatch, start, wanted, is_applied
):
    """Every plan seems far less risky than the PID here, as it can under a young model."""

    def favouring_plans(self, prediction, further=0):
        shortfall = 1.0 * (np.arange(len(prediction.means)) > 0)
        return ConstraintCheck(None, shortfall, np.ones((len(shortfall), 1)), None)

    x, u = 0.45 + 0.1 * (draws := np.random.default_rng(0).random((2, 40, 1)))[0], draws[1]
    explorer = lt.Explorer(replace(Lag.problem, limits=lt.Box([0.3], [0.7])))
    explorer.tell_many(x, u, 0.9 * x + 0.1 * u)
    model, backup = explorer.model, backup_of(PI)
    predictor = Predictor(model.dynamics, np.array([start]), backup_state=backup.initial)
    monkeypatch.setattr(ChanceConstraint, "check", favouring_plans)
    limiter = OffsetLimiter(backup, predictor, model.learnt, 0.95, 10)
    assert limiter.plan(np.full((6, 1), wanted)).share == is_applied


class Forgetful(VelocityForm):
    calls = 0

    def step(self, state, x):
        self.calls += 1
        return state, self.calls / 100


@pytest.mark.parametrize(
    ("fallback", "message"),
    [
        ({"kp": 1, "Ti": 3}, "key of a PID"),
        ({"ti": 3}, "needs its gain"),
        ({"kp": 1, "ti": 0}, "ti"),
        ({"kp": 1, "output": 1}, "output"),
        ([PI, "x"], "a PID or a list"),
        (Forgetful(), "two answers"),
    ],
)
def test_bad_controllers_are_refused(fallback, message):
    with pytest.raises(lt.LocalTorchError, match=message):
        lt.Explorer(Lag.problem, fallback=fallback)


def test_every_input_needs_a_loop():
    with pytest.raises(lt.LocalTorchError, match="no PID sets input 1"):
        lt.Explorer(QuadrupleTank.problem, fallback=PI)
