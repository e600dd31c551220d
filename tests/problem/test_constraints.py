"""Constraints as they are stated, and the inputs that they admit."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import local_torch as lt

PROBLEM = lt.Problem(
    lt.Box([0, 0, 0, 0], [10, 1, 1, 1]), lt.Box([0] * 3, [1] * 3), names=["y", "p", "q", "r"]
)
FUSE = lt.Constraint({"p": 1, "q": 1}, high=1.1)
DISC = lt.Constraint(lambda x, u: u[..., 0] ** 2 + u[..., 1] ** 2, high=0.5)
RING = lt.Constraint(lambda x, u: (u - 0.5).square().sum(-1), low=0.1)


def having(*constraints, **changes):
    return replace(PROBLEM, constraints=list(constraints), **changes)


def admitted(problem, plans, previous=None):
    return problem.actuators.admissible_plans(plans, previous)


def wanted(seed=0, steps=30):
    return np.random.default_rng(seed).uniform(-0.2, 1.2, (4, steps, 3))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lt.Constraint({"p": 1}), "needs `low`, `high` or both"),
        (lambda: lt.Constraint({"p": 0}, high=1), "not all zero"),
        (lambda: lt.Constraint({"p": "one"}, high=1), "real numbers"),
        (lambda: lt.Constraint({"p": 1}, [0, 2], 1), "no room below its high, 1, at step 1"),
        (lambda: lt.Constraint({"p": 1}, high=[[1, 2]]), "one per step"),
        (lambda: lt.Constraint({"p": 1}, high=[1, np.nan]), "NaN"),
        (lambda: replace(PROBLEM, constraints=FUSE), "must be a list"),
        (lambda: having({"weights": {"p": 1}, "hihg": 1}), "Did you mean 'high'"),
        (lambda: having(lt.Constraint({"pp": 1}, high=1)), "Did you mean 'p'"),
        (lambda: having(lt.Constraint({4: 1}, high=1)), "from 0 to 3"),
        (lambda: having(lt.Constraint({1: 1, "p": 1}, high=1)), "names p twice"),
        (lambda: having(lt.Constraint([1, 1], high=1)), "must cover the 4"),
        (lambda: having(lt.Constraint({"p": 1, "q": 1}, low=2.5)), r"keep the bounds on p \+ q"),
        (lambda: having(FUSE, lt.Constraint({"p": 1, "q": 0.9}, 1.15)), "no outputs and inputs"),
        (lambda: having(lt.Constraint({"p": 1}, high=[1, 1, -1])), "on p at step 2"),
        (lambda: having(lt.Constraint({"p": 1}, 0.2, 0.8), levels={0: [0, 1]}), "bounds on p"),
        (lambda: having(replace(DISC, high=-1, name="power")), "bounds on power"),
        (lambda: having(lt.Constraint({"y": 1}, low=11)), "no point of the region"),
        (lambda: having(lt.Constraint({"y": 1}, low=6), limits=lt.Box(0, 5)), "no outputs and"),
        (lambda: having(lt.Constraint({"y": 1}, 5, 5)), "low must be below high"),
        (lambda: having(lt.Constraint({"r": 1}, high=1), disturbances=[2]), "can be set"),
        (lambda: having(FUSE, safe_input=[1, 1, 0]), "safe_input does not keep"),
        (
            lambda: having(lt.Constraint({"p": 1}, [0.9, 0], [1, 0.1]), max_input_change=0.1),
            "max_input_change",
        ),
        (lambda: having(lt.Constraint(lambda x, u: u, high=1)), "returned shape"),
        (lambda: having(lt.Constraint(lambda x, u: u[..., 5], high=1)), "IndexError"),
        (lambda: having(lt.Constraint(lambda x, u: u[..., 0].detach(), 0)), "differentiable"),
        (lambda: having(lt.Constraint("os.system", high=1)), "not a function in a file of your"),
        (lambda: replace(PROBLEM, limits=lt.Box([0, 0], [9, 9])), "over the 1 states"),
        (lambda: replace(PROBLEM, inputs=lt.Box([[0] * 3] * 2, 1)), "no schedule"),
    ],
)
def test_what_cannot_be_meant_or_kept_is_refused(make, message):
    with pytest.raises(lt.LocalTorchError, match=message):
        make()


def test_names_indices_and_lists_state_the_same_constraint_and_survive_a_file():
    forms = [{"p": 1, "q": -2}, {1: 1, 2: -2}, [0, 1, -2, 0]]
    stored = [having(lt.Constraint(form, high=[1, 0.5])).to_dict() for form in forms]
    assert stored[0] == stored[1] == stored[2] == lt.Problem.from_dict(stored[0]).to_dict()
    assert lt.Problem.from_dict(stored[0]).bounds.labels.tolist() == ["y", "p - 2 q"]


@pytest.mark.parametrize("constraint", [FUSE, DISC])
def test_an_input_goes_to_the_nearest_that_is_allowed(constraint):
    problem = having(constraint)
    plan = wanted(steps=8)[0].clip(0, 1)

    def room(u):
        return constraint.high - problem.bounds.at(np.r_[0, u])[1]

    for given, found in zip(plan, admitted(problem, plan), strict=True):
        rule = {"type": "ineq", "fun": room}
        distance = lambda u, given=given: np.square(u - given).sum()  # noqa: E731
        best = minimize(distance, given, bounds=[(0, 1)] * 3, constraints=rule, tol=1e-12).x
        np.testing.assert_allclose(found, best, atol=1e-5)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"max_input_change": 0.15},
        {"levels": {0: [0, 1], 1: [0, 0.5, 1]}},
        {"levels": {0: [0, 0.6]}, "min_hold": {0: 3}},
        {"levels": {0: np.linspace(0, 1, 256), 1: np.linspace(0, 1, 256)}},
    ],
)
def test_several_constraints_hold_exactly_beside_rates_levels_and_holds(changes):
    fuse = np.r_[np.full(15, 1.1), np.full(15, 0.6)]
    wedge = lt.Constraint({"p": 1, "q": 0.9, "r": 0.5}, low=0.5)
    problem = having(replace(FUSE, high=fuse), wedge, **changes)
    plans = admitted(problem, wanted(), previous := np.array([0.0, 1, 0]))
    p, q, r = np.moveaxis(plans, -1, 0)
    rounding = 1e-15 * bool(problem.levels)  # levels may add up to the bound itself
    assert (p + q <= fuse + rounding).all() and (p + 0.9 * q + 0.5 * r >= 0.5).all()
    assert plans.min() >= 0 and plans.max() <= 1
    assert np.array_equal(problem.levels.nearest(plans), plans)
    if "max_input_change" in changes:
        assert np.abs(np.diff(plans, axis=1, prepend=0 * plans[:, :1] + previous)).max() <= 0.15


def test_switches_on_one_fuse_take_the_nearest_allowed_combination():
    problem = having(
        lt.Constraint([0, 0.1, 0.2, 0.3], high=0.3), levels=dict.fromkeys(range(3), (0, 1))
    )
    every = np.array(list(itertools.product([0, 1], repeat=3)))
    allowed, plan = every[every @ [1, 2, 3] <= 3], wanted()[0]
    best = allowed[np.square(plan[:, None] - allowed).sum(-1).argmin(1)]
    np.testing.assert_array_equal(admitted(problem, plan), best)


def test_an_equality_and_a_set_with_a_hole_hold():
    shares = admitted(having(lt.Constraint([0, 1, 1, 1], 1, 1)), wanted())
    np.testing.assert_allclose(shares.sum(-1), 1, rtol=0, atol=1e-12)
    outside = admitted(having(RING), np.r_[wanted()[0], [[0.5] * 3]])
    assert (np.square(outside - 0.5).sum(-1) >= 0.1).all()


def test_a_measured_load_takes_its_share_first():
    problem, plan = having(FUSE, disturbances=[1]), wanted()[0].clip(0, 1)
    found = admitted(problem, plan)
    assert np.array_equal(found[:, 1:], plan[:, 1:]) and (found[:, :2].sum(1) <= 1.1).all()


def test_a_function_that_only_compares_an_output_still_depends_on_the_model():
    gated = lt.Constraint(lambda x, u: torch.where(x[..., 0] > 5, u[..., 0], 0), high=0.5)
    assert having(gated).is_limited and not having(DISC).is_limited


@pytest.mark.parametrize("settings", [{}, {"reference": "grid"}, {"lags": 2}])
def test_the_reference_points_leave_out_what_is_forbidden(settings):
    settings, slope = dict(settings), lt.Constraint({"y": 1, "r": -5}, high=6)
    problem = having(FUSE, slope, lags=settings.pop("lags", 1), delay=0, limits=lt.Box(2, 20))
    points = lt.Explorer(problem, **settings).model.reference[:, problem.regressors.newest]
    y, p, q, r = points.T
    assert len(points) > 10 and (p + q <= 1.1).all() and (y - 5 * r <= 6).all() and (y >= 2).all()
    assert (p + q).max() >= 1 and y.max() > 8
