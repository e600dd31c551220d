import dataclasses

import numpy as np
import pytest
from helpers import region_points, split
from scipy.integrate import solve_ivp

import local_torch as lt
from local_torch.experiment.scoring import Scorer


@pytest.mark.parametrize(
    ("name", "rmse"), [("toy", 1.67), ("surface", 0.102), ("pendulum", 0.267), ("cartpole", 0.250)]
)
def test_the_prior_alone_has_its_known_error(name, rmse):
    plant = lt.system(name)
    untrained = lt.Explorer(plant.problem).model
    assert Scorer.of(plant, plant.problem).rmse(untrained) == pytest.approx(rmse, rel=0.06)


def test_the_free_cart_pole_conserves_energy_and_momentum():
    def invariants(x):
        speed, angle, spin = x
        coupling = 0.05 * spin * np.cos(angle)
        kinetic = 0.55 * speed**2 + speed * coupling + 0.1 * 0.25 * spin**2 * 2 / 3
        return kinetic + 0.05 * 9.81 * np.cos(angle), 1.1 * speed + coupling

    plant, x = lt.system("cartpole"), np.array([0.5, 0.3, -1.0])
    before = invariants(x)
    for _ in range(20):
        x = plant.dynamics(x, np.zeros(1))
    np.testing.assert_allclose(invariants(x), before, rtol=1e-3)


def test_the_pendulum_follows_its_equation():
    def rate(_, x):
        return [x[1], -9.81 * np.sin(x[0]) - 0.1 * x[1] + 2]

    exact = solve_ivp(rate, (0, 0.05), [2.0, -3.0], rtol=1e-10, atol=1e-12).y[:, -1]
    stepped = lt.system("pendulum").dynamics(np.array([2.0, -3.0]), np.array([2.0]))
    np.testing.assert_allclose(stepped, exact, atol=1e-5)


@pytest.mark.parametrize("name", ["surface", "reactor", "masses", "vanderpol", "rover"])
def test_dynamics_treat_a_batch_row_by_row(name):
    plant = lt.system(name)
    x, u = split(plant.problem, region_points(plant.problem, 5))
    rows = [plant.dynamics(*row) for row in zip(x, u, strict=True)]
    np.testing.assert_allclose(plant.dynamics(x, u), rows)


def constrained(*constraints):
    system = lt.system("pendulum")
    system.problem = dataclasses.replace(system.problem, constraints=constraints)
    return system


def test_a_rig_keeps_the_constraints_on_what_it_measures(tmp_path):
    def power(x, u):
        return x[..., 1] * u[..., 0]

    system = constrained(lt.Constraint({"x1": 2, "u0": 1}, high=30), lt.Constraint(power, high=50))
    for measured, row in [([1], [3.0, 2]), ([1, 0], [3.0, 1, 2]), ([0, 1], [1.0, 3, 2])]:
        assert lt.Rig(system, measured=measured).problem.bounds.at(np.array(row))[-2:].tolist() == [
            8,
            6,
        ]
    for _ in range(2):
        rig = lt.Rig(system, measured=[1])
        assert lt.run(rig, "random", steps=2, folder=tmp_path, resume=True).steps == 2


@pytest.mark.parametrize("quantity", [[0, 1, 1], lambda x, u: (x[..., 1] - 20).relu() + u[..., 0]])
def test_a_rig_refuses_a_constraint_on_a_hidden_state(quantity):
    with pytest.raises(lt.LocalTorchError, match=r"constraint load needs .* state 1 must be"):
        lt.Rig(constrained(lt.Constraint(quantity, high=9, name="load")), measured=[0])
