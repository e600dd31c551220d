"""The right result on logs that are short, uneven, or were recorded under a controller."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from generated_logs import AWKWARD, ORDINARY, generated
from scipy.signal import lfilter, welch

import local_torch as lt
from local_torch.diagnostics.excitation import Excitation
from local_torch.diagnostics.verdict import Verdict
from local_torch.fitting.wraps import turns_of
from local_torch.logs.sources import as_log

pytestmark = pytest.mark.filterwarnings("ignore::local_torch.DataWarning")
UNKNOWN = "cannot be known from this log"


def gains_of(result):
    rows = Verdict.of(result.model.learnt).gains()[1]
    return [(row["steady_state_gain"], *sorted([row["from"], row["to"]])) for row in rows]


def unexcited(result):
    return " ".join(finding.message for finding in result.findings if finding.kind == "unexcited")


def under_a_pi(seed, setpoint_step=0.0, load=1.0):
    rng, x, total, rows = np.random.default_rng(seed), 0.0, 0.0, []
    loads = load * rng.uniform(-1, 1, 8).repeat(rng.integers(60, 121, 8))[:400]
    for step, added in enumerate(loads):
        y = x + added + 0.02 * rng.standard_normal()
        error = setpoint_step * (step // 70 % 2) - y
        total += 0.05 * error
        rows.append([y, u := 0.5 * error + total])
        x = 0.9 * x + 0.2 * u
    return pd.DataFrame(rows, columns=["level", "valve"])


def stepped(rows=200, seed=0):
    rng = np.random.default_rng(seed)
    u = rng.uniform(-1, 1, rows // 8).repeat(8)
    y = lfilter([0, 0.2], [1, -0.9], u) + 0.01 * rng.standard_normal(len(u))
    return pd.DataFrame({"level": y, "pump": u})


def test_an_inputs_own_power_is_its_spectrum_at_zero_frequency():
    rng = np.random.default_rng(0)
    u = lfilter([1], [1, -0.6], rng.standard_normal(20_000))
    y = lfilter([0, 0.2], [1, -0.8], u) + 0.05 * rng.standard_normal(len(u))
    excitation = Excitation(y[:, None], u[:, None], np.arange(len(u)))
    power, in_the_output = excitation.power(0, given_readings=False), excitation.power(0)
    assert in_the_output == pytest.approx(1 / 0.4**2 / y.var(), rel=0.15)
    assert power == pytest.approx(1.6 / 0.4, rel=0.1)
    assert power == pytest.approx(welch(u, nperseg=512)[1][2:8].mean() / 2 / u.var(), rel=0.2)


@pytest.mark.parametrize("kind", ORDINARY | AWKWARD)
def test_one_test_tells_which_logs_determine_a_gain(kind):
    for seed in range(5):
        rows = generated(kind, seed).rows
        lacking = Excitation(rows[:, :1], rows[:, 1:], np.arange(len(rows))).lacking
        if kind in ["PI, loads", "P, loads", "one frequency", "inputs together"]:
            assert len(lacking) == rows.shape[1] - 1
        elif kind != "nearly together":
            assert not lacking


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_closed_loop_without_a_setpoint_step_gives_no_gain_no_pid_and_no_export(seed, command):
    result = lt.fit(under_a_pi(seed), ["level"], ["valve"], folder="fit")
    assert f"valve {UNKNOWN}" in unexcited(result) and "Add a setpoint step" in unexcited(result)
    assert not result.choice.own_input and not gains_of(result)
    assert result.model.summary().startswith("Do not rely")
    for words in [["tune"], ["export"], ["export", "--format", "c"]]:
        assert UNKNOWN in command(*words, "fit", code=2)


@pytest.mark.slow
def test_with_setpoint_steps_it_gives_the_gain():
    result = lt.fit(under_a_pi(0, 1.0, load=0), ["level"], ["valve"])
    [(_, low, high)] = gains_of(result)
    assert 1.9 < low < 2 < high < 2.1 and not result.choice.own_input


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1000, 1001])
def test_a_proportional_controller_is_not_taken_for_the_plant(seed):
    result = lt.fit(generated("P, loads", seed).rows, [0], [1])
    assert not result.choice.own_input and UNKNOWN in unexcited(result)


@pytest.mark.slow
def test_one_frequency_gives_no_gain():
    u = 5 * np.sin(0.3 * np.arange(500))
    y = lfilter([0, 0.08], np.poly([0.8, 0.8]), u) + np.random.default_rng(0).normal(0, 0.05, 500)
    result = lt.fit(np.c_[y, u][200:], [0], [1])
    assert "a lasting step" in unexcited(result) and not gains_of(result)


@pytest.mark.slow
def test_inputs_that_move_together_are_named():
    rng = np.random.default_rng(0)
    a = rng.uniform(-1, 1, 30).repeat(10)
    rows = np.c_[lfilter([0, 0.12], [1, -0.9], a), a, 0.8 * a] + rng.normal(0, 0.01, (300, 3))
    result = lt.fit(pd.DataFrame(rows, columns=[*"yab"]), ["y"], ["a", "b"])
    assert "a step in a alone" in unexcited(result) and "a step in b alone" in unexcited(result)
    assert not gains_of(result)


def timed_lag(intervals, rng):
    u, x, rows = rng.uniform(-1, 1, 100).repeat(6), 0.0, []
    for time, interval, applied in zip(np.cumsum(intervals) - intervals, intervals, u, strict=True):
        rows.append([time, x + 0.01 * rng.standard_normal(), applied])
        x = applied + (x - applied) * np.exp(-interval / 8)
    return lt.fit(np.array(rows), [1], [2], time=0)


@pytest.mark.slow
def test_a_jittering_clock_costs_less_than_twice_the_error():
    rng = np.random.default_rng(0)
    uneven, even = timed_lag(rng.uniform(0.3, 2.5, 600), rng), timed_lag(np.full(600, 1.4), rng)
    assert len(uneven.model) > 560 and len(uneven.predictions) > 100
    assert uneven.errors["model"][0] < 2 * even.errors["model"][0]


@pytest.mark.slow
def test_a_room_that_is_logged_on_change_has_its_gain():
    room, radiator, heater, last, rows = 18.0, 0.0, 0, {}, []
    for minute in range(3 * 1440):
        aim = 19 if 7 <= minute / 60 % 24 < 22 else 17
        heater = int(room < aim + (0.3 if heater else -0.3))
        for tag, value in [("room", round(room, 1)), ("heater", heater)]:
            if last.get(tag) != value:
                rows.append([tag, pd.Timestamp("2026-01-05") + pd.Timedelta(minute, "min"), value])
            last[tag] = value
        room, radiator = (
            room + (8 + 15 * radiator - room) / 600,
            radiator + (heater - radiator) / 30,
        )
    result = lt.fit(pd.DataFrame(rows, columns=["tag", "time", "value"]), ["room"], ["heater"])
    settled = result.model.step_response([18], [0.67], 2000)[0][-1].item()
    assert settled == pytest.approx(15, rel=0.2) and not unexcited(result)
    assert all(low < 15 < high for _, low, high in gains_of(result))


def encoder(turn):
    rng = np.random.default_rng(0)
    u = rng.uniform(-0.3, 1, 40).repeat(10)
    position = np.cumsum(lfilter([0, 0.3], [1, -0.7], u)) * turn / 30
    return pd.DataFrame({"position": position.round() % turn, "volts": u})


@pytest.mark.parametrize("turn", [360, 2000, 4096, 65536])
def test_an_encoders_turn_is_found_and_a_switch_or_a_spike_has_none(turn):
    assert turns_of(as_log(encoder(turn), [0], [1], None), []) == {0: turn}
    table = stepped()
    for false in [turn * (table["pump"] > 0), table["level"].mask(table.index == 50, turn)]:
        assert not turns_of(as_log(table.assign(level=false), [0], [1], None), [])


@pytest.mark.slow
def test_a_wrapping_encoder_is_unwrapped_and_named():
    result = lt.fit(encoder(4096), ["position"], ["volts"])
    assert "position wraps around at 4096" in str(result.findings)
    assert np.max(result.choice.delay) <= 1 and result.errors["model"][0] < 20


class Tank(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain, self.lag = (torch.nn.Parameter(torch.tensor(v)) for v in (1.0, 5.0))

    def forward(self, x, u):
        return x + (self.gain * u - x) / self.lag


@pytest.mark.slow
def test_a_priors_parameters_are_printed_with_intervals_and_the_fit_can_be_used(command):
    stepped().to_csv("log.csv")
    prior = ["--prior", f"{__name__}.Tank"]
    printed = command("fit", "log.csv", "--outputs=level", "--inputs=pump", "--out=fit", *prior)
    for name, truth in [("gain", 2), ("lag", 10)]:
        low, high = map(float, re.search(rf"{name}: .*95%: (\S+) to (\S+)\)", printed).groups())
        assert 0.8 * truth < low < truth < high < 1.2 * truth
    assert "--prior" in command("tune", "fit", code=2) and "Kp" in command("tune", "fit", *prior)
    assert "No fault" in Path(command("report", "fit", *prior).split()[-1]).read_text()


@pytest.mark.slow
def test_a_sign_that_the_log_contradicts_is_named_and_stops_tuning(command):
    stepped().to_csv("log.csv")
    words = ["fit", "log.csv", "--outputs=Level", "--inputs=pump", "--kernel=linear"]
    assert "not the sign" not in command(*words, "--out=right", "--sign", "Level:pump=+")
    assert "not the sign" in command(*words, "--out=wrong", "--sign", "Level:pump=-")
    assert all("not the sign" in command(verb, "wrong", code=2) for verb in ["tune", "export"])
    assert lt.Explorer.load("right").problem.signs == {(0, 0): 1}
    assert "OUTPUT:INPUT" in command(*words, "--out=bad", "--sign", "pump=+", code=2)


def test_a_known_sign_cuts_an_interval_that_would_hold_zero():
    rng, ends = np.random.default_rng(3), []
    u = rng.uniform(-1, 1, (61, 1))
    y = lfilter([0, 0.02], [1, -0.5], u, axis=0) + 0.1 * rng.standard_normal(u.shape)
    for signs in [None, {("y", "u"): +1}]:
        box = lt.Box([-1, -1], [1, 1])
        problem = lt.Problem(box, lt.Box([-1], [1]), lags=1, delay=0, names=[*"yu"], signs=signs)
        explorer = lt.Explorer(problem, kernel="linear")
        explorer.tell_many(y[:-1], u[:-1], y[1:])
        assert ("may have either sign" in Verdict.of(explorer.model.learnt).text()) == (not signs)
        ends.append(explorer.model.process_model([0], [0])[0][0].intervals["gain"])
    assert ends[0][0] < 0 < ends[1][0] < ends[1][1]


@pytest.mark.parametrize(
    ("signs", "cause"),
    [({(0, 0): 2}, "must be \\+1 or -1"), ({("x0", "v"): 1}, "input"), ([1], "signs must look")],
)
def test_bad_signs_are_named(signs, cause):
    with pytest.raises(lt.LocalTorchError, match=cause):
        lt.Problem(lt.Box([-1, -1], [1, 1]), lt.Box([-1], [1]), signs=signs)


@pytest.mark.slow
def test_signs_come_from_a_config_or_from_python_and_are_stored(command):
    Path("own.yaml").write_text(
        "defaults: [config, _self_]\nproblem:\n  signs: {'speed:torque': +1}\n"
    )
    command(
        "-cd", ".", "-cn", "own", "system=pendulum", "steps=6", "hydra.run.dir=a", "plots=false"
    )
    for steps in [6, 6]:
        given = {"signs": {("speed", "torque"): +1}}
        lt.run("pendulum", steps=steps, problem=given, folder="b", resume=Path("b").exists())
    assert all(lt.Explorer.load(folder).problem.signs == {(1, 0): 1} for folder in "ab")


def test_track_warns_of_a_model_that_contradicts_a_sign():
    rows, box = stepped().to_numpy(), lt.Box([-1, -1], [1, 1])
    problem = lt.Problem(box, lt.Box([-9], [9]), lags=1, delay=0, signs={(0, 0): -1})
    explorer = lt.Explorer(problem, lt.Track(5), kernel="linear")
    explorer.tell_many(rows[:-1, :1], rows[:-1, 1:], rows[1:, :1])
    with pytest.warns(lt.RiskWarning):
        assert abs(explorer.ask(rows[-1, :1])) < 2
