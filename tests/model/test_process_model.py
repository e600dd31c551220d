import numpy as np
import pytest
from scipy.signal import cont2discrete, lfilter

import local_torch as lt
from local_torch.dynamics.forms import Form
from local_torch.dynamics.interaction import relative_gains
from local_torch.dynamics.output_error import Stretch, refitted
from local_torch.dynamics.process_model import process_models
from local_torch.dynamics.response import Response


def exact(numerator, denominator, dead_time):
    """The response of a transfer function behind a hold, with hardly any uncertainty."""
    [b], a, _ = cont2discrete((numerator, denominator), 1)
    box, lags = lt.Box([-1, -1], [1, 1]), len(a) - 1
    regressors = lt.Problem(box, lt.Box([-1], [1]), lags=lags, delay=dead_time).regressors
    slopes = [
        -a[1 + age] if quantity == 0 else b[max(1 + age - dead_time, 0)]
        for quantity, age in zip(regressors.quantity, regressors.age, strict=True)
    ]
    noise = 1e-7 * np.random.default_rng(0).standard_normal((200, 1, len(slopes)))
    return Response(regressors, slopes + np.r_[0 * noise[:1], noise])


@pytest.mark.parametrize(
    ("numerator", "denominator", "dead_time", "expected"),
    [
        ([2], [8, 1], 3, {"gain": 2, "time_constants": (8,)}),
        ([-3], [80, 24, 1], 5, {"gain": -3, "time_constants": (20, 4)}),
        ([-8, 1], [50, 15, 1], 0, {"gain": 1, "time_constants": (10, 5), "lead": -8}),
        ([1], [25, 2, 1], 1, {"time_constants": (5,), "damping": 0.2, "period": 10 * np.pi}),
        ([0.1], [5, 1, 0], 2, {"gain": 0.1, "time_constants": (5,), "is_integrating": True}),
        ([1], [-10, 1], 1, {"gain": 1, "time_constants": (-10,)}),
    ],
)
def test_the_process_model_of_a_transfer_function_is_that_function(
    numerator, denominator, dead_time, expected
):
    [[found]] = process_models(exact(numerator, denominator, dead_time))
    for name, value in expected.items():
        assert getattr(found, name) == pytest.approx(value, rel=0.02), name
    assert found.dead_time == pytest.approx(dead_time, abs=0.1) and found.mismatch < 0.01


def test_times_become_seconds():
    [[found]] = process_models(exact([0.1], [5, 1, 0], 2))
    timed = found.in_periods(1, seconds=4)
    assert [timed.gain, *timed.time_constants, timed.dead_time] == pytest.approx(
        [0.025, 20, 8], rel=0.03
    )


def test_the_relative_gain_of_wood_and_berry_is_two():
    assert relative_gains(np.array([[12.8, -18.9], [6.6, -19.4]])) == pytest.approx(
        np.array([[2.01, -1.01], [-1.01, 2.01]]), abs=0.005
    )


def test_a_learnt_model_has_the_truth_in_its_intervals_and_names_the_pairing(capsys):
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, (40, 2)).repeat(4, 0)
    y = lfilter([0, 0.2], [1, -0.8], u @ [[0.3, 2], [1, 0]], axis=0)
    y += 0.01 * rng.standard_normal(y.shape)
    names, box = ["a", "b", "p", "q"], lt.Box([-1] * 4, 1)
    problem = lt.Problem(box, lt.Box([-1, -1], 1), lags=1, delay=0, names=names)
    explorer = lt.Explorer(problem, kernel="linear", period=2)
    explorer.tell_many(y[:-1], u[:-1], y[1:])
    (_, aq), (bp, bq) = explorer.model.process_model([0, 0], [0, 0])
    for found, gain in [(aq, 1), (bp, 2)]:
        assert found.intervals["gain"][0] < gain < found.intervals["gain"][1]
        assert found.time_constants[0] == pytest.approx(-1 / np.log(0.8), rel=0.05)
    assert bq.time_constants == () and abs(bq.gain) < 0.02
    text = explorer.model.summary()
    assert "control a with q, and b with p" in text and "times in seconds" in text


def behind_two_lags(pushes):
    """2 exp(-3 s) / ((10 s + 1)(4 s + 1)), from a start that is not at rest, with sensor noise."""
    [b], a, _ = cont2discrete(([2], [40, 14, 1]), 1)
    y = lfilter(np.r_[0, 0, 0, b], a, np.r_[pushes, 0]) + np.exp(-np.arange(len(pushes) + 1) / 10)
    return y + 0.01 * np.random.default_rng(1).standard_normal(len(y))


STEPS = np.random.default_rng(0).uniform(-1, 1, 40).repeat(6)
ONE_LAG = {0: (Form(1), np.array([1.5, 4.5, 12]))}


def test_a_fit_to_the_readings_finds_the_second_lag_and_the_gain_at_the_point():
    readings = behind_two_lags(STEPS + 0.4 * STEPS**2)
    stretch = Stretch(STEPS[:, None], readings, np.ones(len(STEPS), dtype=bool))
    [(form, samples)] = refitted(stretch, ONE_LAG, 60).values()
    assert form == Form(2) and samples[0] == pytest.approx([2, 3, 14, 40], rel=0.03)
    low, high = np.quantile(samples, [0.025, 0.975], axis=0)
    assert ((low < [2, 3, 14, 40]) & (high > [2, 3, 14, 40])).all()


def test_readings_under_a_load_give_no_such_fit_unless_those_rows_are_left_out():
    is_loaded = np.arange(len(STEPS)) >= 150
    readings = behind_two_lags(STEPS + 0.1 * is_loaded)
    assert not refitted(Stretch(STEPS[:, None], readings, is_loaded | True), ONE_LAG, 60)
    [(_, samples)] = refitted(Stretch(STEPS[:, None], readings, ~is_loaded), ONE_LAG, 60).values()
    assert samples[0, 0] == pytest.approx(2, rel=0.03)


def test_a_gain_that_the_data_cannot_tell_is_not_given():
    u = np.sin(0.4 * np.arange(200))[:, None]
    y = behind_two_lags(u[:, 0])[:, None]
    explorer = lt.Explorer(lt.Problem(lt.Box([-1, -1], 1), lt.Box([-1], 1), lags=2, delay=3))
    explorer.tell_many(y[:-1], u, y[1:])
    [[found]] = explorer.model.process_model([0], [0])
    assert np.isnan(found.gain) and found.intervals["gain"] == (-np.inf, np.inf)


def test_a_start_that_runs_away_gives_no_fit_and_no_error():
    u = np.r_[STEPS, STEPS[:160]]
    stretch = Stretch(u[:, None], behind_two_lags(u), np.ones(len(u), dtype=bool))
    unstable = {0: (Form(3), np.array([2, 3, 1e-3, 0.02, 1e-3]))}
    with np.errstate(all="ignore"):
        assert refitted(stretch, unstable, 60) == {}
