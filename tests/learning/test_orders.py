"""The search for lags and dead times."""

import numpy as np
import pytest
from scipy.signal import lfilter

from local_torch.learning import orders as search
from local_torch.learning.orders import Orders


def steps(rng, rows, inputs=1):
    held = [rng.uniform(-1, 1, rows).repeat(rng.integers(1, 7, rows))[:rows] for _ in range(inputs)]
    return np.transpose(held)


def response(u, poles, delay):
    """With a gain of one. Without a delay, u[t] first shows in y[t + 1]."""
    denominator = np.poly(poles).real
    return lfilter(np.r_[np.zeros(delay + 1), denominator.sum()], denominator, u)


def orders_of(y, u, reach=28, **options):
    y = np.reshape(y, (len(u), -1))
    return Orders(y[:-1], y[1:], u[:-1], np.arange(len(u) - 1), reach, **options)


def best_of(orders):
    return min(orders.best_for_each(range(1, 7)), key=lambda order: order.criterion)


@pytest.mark.parametrize("blanks", [[], [9, 20, 21, 47]])
def test_the_likelihood_is_that_of_a_dense_gaussian(blanks):
    """Over two stretches, and with a row that is not counted."""
    rng, lags, reach = np.random.default_rng(0), 2, 4
    u = steps(rng, 62)
    y = response(u[:, 0] + rng.normal(0, 0.3, 62), [0.8, 0.5], 1) + rng.normal(0, 0.02, 62)
    y[blanks] = np.nan
    begins, depths = np.r_[0:30, 31:61], np.r_[0:30, 0:30]
    counted = begins != 14
    parts = y[begins, None], y[begins + 1, None], u[begins], depths
    model = Orders(*parts, reach, counted=counted)._output_model(0, lags, 1)
    fit = model._fits[model._fit((1,), model._start(np.array([1.3, -0.4]), 1.0))]

    # Each row is a filter on the readings, which has their noise and the process's.
    rows, is_blank = begins[counted & (depths >= reach - 1)], np.isnan(y)
    filters = np.zeros((len(rows), len(y)))
    filters[np.arange(len(rows))[:, None], rows[:, None] + [1, 0, -1]] = np.r_[1, -fit.poles]
    given = np.c_[model._given, u[rows - 1], u[rows - 2]]
    # What the missing readings cannot touch is all that is known.
    touched, sizes, _ = np.linalg.svd(filters[:, is_blank])
    known, count = touched[:, len(sizes) :].T, len(rows) - len(blanks)
    candidates = []
    for ratio in search._NOISE_RATIOS:
        covariance = known @ (filters @ filters.T + ratio * np.eye(len(rows))) @ known.T
        whitener = np.linalg.inv(np.linalg.cholesky(covariance)) @ known
        left = np.linalg.lstsq(whitener @ given, whitener @ filters @ np.nan_to_num(y))[1][0]
        spread = np.linalg.slogdet(covariance)[1] / 2 + np.log(sizes).sum()
        candidates.append(count * np.log(left / count) / 2 + spread)
    assert fit.nats == pytest.approx(min(candidates), abs=0.02)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("poles", "delay"), [([0.9], 0), ([0.7], 16), ([0.75 + 0.35j, 0.75 - 0.35j], 5)]
)
def test_sensor_noise_does_not_pass_for_lags(poles, delay, seed):
    u = steps(rng := np.random.default_rng(seed), 300)
    best = best_of(orders_of(response(u[:, 0], poles, delay) + rng.normal(0, 0.02, 300), u))
    assert best.lags == len(poles) and best.evidence.item() > 50
    assert best.delays.item() <= delay < best.delays.item() + best.lags
    assert best.earliest.item() <= best.delays.item() <= best.latest.item()
    assert best.variances.item() == pytest.approx(0.02**2, rel=0.3)


def test_each_pair_has_its_dead_time_and_an_idle_input_no_evidence():
    u = steps(rng := np.random.default_rng(0), 300, 3)
    first = response(u[:, 0], [0.8], 1) - response(u[:, 1], [0.8], 9)
    second = response(u[:, 0], [0.6], 6) + response(u[:, 1], [0.6], 3)
    orders = orders_of(np.c_[first, second] + rng.normal(0, 0.02, (300, 2)), u)
    best = best_of(orders)
    assert best.lags == 1 and best.delays.tolist() == [[1, 9, 0], [6, 3, 0]]
    assert (best.evidence[:, :2] > 50).all() and (best.evidence[:, 2] < 3).all()
    assert best.per_input == (7, (1, 3, 0))
    (right,), (wrong,) = (orders.best_for_each([1], best.delays + late) for late in (0, 1))
    assert right.criterion == pytest.approx(best.criterion, abs=1)
    assert wrong.criterion > best.criterion + 50 and (wrong.delays == best.delays + 1).all()


@pytest.mark.parametrize("pattern", ["a third lost", "one in six"])
def test_missing_readings_leave_the_structure(pattern):
    u = steps(rng := np.random.default_rng(0), 400)
    y = response(u[:, 0], [0.85], 7) + rng.normal(0, 0.01, 400)
    y[rng.random(400) < 1 / 3 if pattern == "a third lost" else np.arange(400) % 6 > 0] = np.nan
    best = best_of(orders_of(y, u))
    assert (best.lags, best.delays.item()) == (1, 7)


@pytest.mark.parametrize(("poles", "delay"), [([0.9], 0), ([1 - 1e-9], 4), ([0.9, 0.6, 0.3], 2)])
def test_exact_data_get_no_spare_lags(poles, delay):
    u = steps(np.random.default_rng(0), 200)
    best = best_of(orders_of(response(u[:, 0], poles, delay), u))
    assert best.lags == len(poles) and best.delays.item() <= delay < best.delays.item() + best.lags


def test_an_angle_may_wrap():
    u = steps(rng := np.random.default_rng(0), 200)
    angle = np.cumsum(response(u[:, 0], [0.0], 3)) + rng.normal(0, 0.01, 200)
    best = best_of(orders_of(np.angle(np.exp(1j * angle)), u, angles=[0]))
    assert np.ptp(angle) > 2 * np.pi and (best.lags, best.delays.item()) == (1, 3)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_plant_at_rest_proves_nothing(noise):
    y = 5 + np.random.default_rng(0).normal(0, noise, 100)
    best = best_of(orders_of(y, np.full((100, 2), 0.3)))
    assert best.lags == 1 and not best.delays.any() and (best.evidence < 0).all()
    assert np.isfinite(best.criterion)


def test_few_rows_allow_few_candidates():
    u = steps(rng := np.random.default_rng(0), 13)
    assert [o.lags for o in orders_of(rng.random(13), u).best_for_each(range(1, 5))] == [1]
    assert orders_of(rng.random(4), u[:4]).best_for_each(range(1, 5)) == []
    assert orders_of(np.full(13, np.nan), u).best_for_each(range(1, 5)) == []
