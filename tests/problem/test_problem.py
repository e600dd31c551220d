import numpy as np
import pytest
import torch

import local_torch as lt

REGION, INPUTS = lt.Box([-1, -1, -1], [1, 1, 1]), lt.Box([-2], [2])


@pytest.mark.parametrize(
    ("low", "high", "cause"),
    [
        ([0, 2], [1, 1], "inverted in dimension 1"),
        ([0], [1, 2], "same length"),
        ([np.nan], [1], "NaN"),
        (["a"], [1], "real numbers"),
        ([], [], "same length"),
    ],
)
def test_a_bad_box_is_refused(low, high, cause):
    with pytest.raises(lt.LocalTorchError, match=cause):
        lt.Box(low, high)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"region": lt.Box([0], [1])}, "states first"),
        ({"region": lt.Box([0, 3], [1, 4])}, "misses the input limits"),
        ({"region": lt.Box([0, 0], [np.inf, 1])}, "infinite"),
        ({"region": [[0, 0], [1, 1]]}, "must be a Box"),
        ({"region": lt.Box([0] * 30, [1] * 30)}, "number of states"),
        ({"angles": [2]}, "angles"),
        ({"angles": 0}, "list of state indices"),
        ({"limits": lt.Box([0], [1])}, "over the 2 states"),
        ({"limits": lt.Box([2, -1], [np.inf, 1])}, "outside the limits of state 0"),
        ({"max_input_change": 0}, "positive"),
        ({"max_input_change": [1, 1]}, "one number or 1"),
        ({"prior": 3}, "function"),
    ],
)
def test_a_bad_problem_is_refused(changes, cause):
    with pytest.raises(lt.LocalTorchError, match=cause):
        lt.Problem(**{"region": REGION, "inputs": INPUTS} | changes)


def test_a_box_copies_arrays_and_tensors():
    low, high = np.zeros(2), torch.ones(2, dtype=torch.float64)
    box = lt.Box(low, high)
    low += 5
    high += 5
    assert box == lt.Box([0, 0], [1, 1])


def test_the_region_is_cut_to_the_input_limits():
    problem = lt.Problem(lt.Box([0, -5], [1, 1]), INPUTS)
    assert problem.reachable_region == lt.Box([0, -2], [1, 1])


def test_limits_on_an_angle_respect_its_period():
    problem = lt.Problem(REGION, INPUTS, angles=[0], limits=lt.Box([-1, -9], [1, 9]))
    outside = problem.outside_limits(np.array([[4 * np.pi + 0.5, 0], [2 * np.pi + 1.5, 10]]))
    np.testing.assert_allclose(outside, [[0, 0], [0.5, 1]], atol=1e-12)


def test_rounding_never_exceeds_the_input_change():
    problem = lt.Problem(REGION, INPUTS, max_input_change=0.1)
    previous = np.random.default_rng(0).uniform(-2, 2, (5000, 1))
    assert np.abs(problem.actuators.admissible(-9 * previous, previous) - previous).max() <= 0.1


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"horizn": 3}, "Did you mean 'horizon'"),
        ({"horizon": 101}, "horizon must be a whole number from 1 to 100"),
        ({"horizon": 5, "inputs_per_plan": 6}, "inputs_per_plan"),
        ({"reference_points": 10**6}, "reference_points"),
        ({"reference": [[0, 0]]}, r"shape \(rows, 3\)"),
        ({"reference": "grid", "reference_points": 7}, "at least 8"),
        ({"noise_std": [1, 2, 3]}, "noise_std"),
        ({"noise_std": -1}, "negative"),
        ({"weights": [1, -1, 1]}, "semi-definite"),
        ({"weights": [1, 1]}, "3 states and inputs"),
        ({"kernel": "rbf"}, "unknown kernel"),
        ({"safety": 1}, "safety"),
        ({"strategy": "locl"}, "Did you mean 'local'"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_settings_are_refused(settings, cause):
    with pytest.raises(lt.LocalTorchError, match=cause):
        lt.Explorer(lt.Problem(REGION, INPUTS), **settings)
