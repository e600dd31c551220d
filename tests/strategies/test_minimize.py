"""Control on the user's own cost."""

import copy
import dataclasses

import numpy as np
import pytest
import torch
from helpers import drive
from published import Pendulum
from rigs import DisturbedTank, Runaway, Tank

import local_torch as lt

pytestmark = pytest.mark.filterwarnings("ignore::local_torch.DataWarning", "ignore:no plan keeps")


def profit(x, u):
    return 0.8 * u[..., 0] ** 2 - x[..., 0]


def near(x, u):
    return 1e6 * (x[..., 0] - 0.4) ** 2


def with_true_prior(plant, strategy, **settings):
    def prior(x, u):
        return plant.dynamics(np.asarray(x), np.asarray(u))

    problem = dataclasses.replace(plant.problem, prior=prior)
    explorer, points = lt.Explorer(problem, strategy, **settings), problem.region.at
    x, u = np.split(
        points(np.random.default_rng(0).random((12, len(problem.region)))), [-1], axis=1
    )
    explorer.tell_many(x, u, prior(x, u))
    return explorer


def test_it_finds_the_economic_optimum_of_a_linear_plant():
    class Lag(lt.System):
        problem, noise_std = lt.Problem(lt.Box([0, 0], [1, 1]), lt.Box([0], [1])), 0.0

        def dynamics(self, x, u):
            return 0.5 * x + 0.5 * u

    explorer = with_true_prior(plant := Lag(), lt.Minimize(profit))
    inputs = drive(explorer, plant, plant.start(0), 6)[1]
    np.testing.assert_allclose(inputs[2:], 1 / 1.6, atol=0.01)


@pytest.mark.slow
def test_the_search_is_global():
    explorer = with_true_prior(plant := Pendulum(), lt.Minimize(plant.cost, learn=False))
    plant.start(0)
    x = plant.step_from(np.array([np.pi, 0]), np.zeros(1))  # where the gradient leads nowhere
    x, _ = drive(explorer, plant, x, 90)
    assert plant.cost(torch.tensor(x), torch.zeros(1)) < 0.01


def test_a_cost_that_presses_on_a_limit_keeps_it():
    plant = Tank()
    explorer = lt.run(plant, "lookahead", steps=25, score_every=25).explorer
    explorer.switch(lt.Minimize(lambda x, u: -1e4 * x[..., 0]))
    drive(explorer, plant, explorer.transitions[2][-1], 20)
    levels, limit = explorer.transitions[2][25:], plant.problem.limits.high[0]
    assert levels.max() < limit < levels[-5:].mean() + 0.05


@pytest.mark.filterwarnings("ignore:a plan is late", "ignore:the fallback has")
@pytest.mark.parametrize(
    ("plant", "settings"),
    [
        (DisturbedTank(), {}),
        (Runaway(), {}),
        (lt.Rig(Tank(), delay=1), {}),
        (Tank(), {"deadline": 30.0}),
    ],
)
def test_it_works_with_disturbances_a_backup_a_delay_and_a_worker(plant, settings):
    steps = 55 if isinstance(plant, Runaway) else 25  # its dither takes long
    result = lt.run(plant, lt.Minimize(near), steps=steps, score_every=steps, **settings)
    assert result.steps_outside_limits == 0
    assert result.explorer.transitions[2][-5:].mean() == pytest.approx(0.4, abs=0.02)


def test_its_cost_must_be_passed_again_and_then_it_goes_on_the_same(tmp_path):
    plant = Tank()
    explorer = lt.Explorer(plant.problem, lt.Minimize(f"{__name__}.near"), folder=tmp_path)
    x, _ = drive(explorer, plant, plant.start(0), 8)
    with pytest.raises(lt.LocalTorchError, match="pass it again, as strategy="):
        lt.Explorer.load(tmp_path / "explorer.ckpt")
    resumed = lt.Explorer.load(tmp_path, strategy=lt.Minimize(near))
    both = (drive(e, copy.deepcopy(plant), x, 2)[1] for e in (resumed, copy.deepcopy(explorer)))
    np.testing.assert_array_equal(*both)


@pytest.mark.slow
def test_it_runs_from_the_config(command, tmp_path):
    (tmp_path / "own_costs.py").write_text("def level(x, u):\n    return (x[..., 0] - 1.5) ** 2\n")
    run = ["system=toy", "strategy=minimize", "steps=16", "plots=false", "hydra.run.dir=r"]
    assert "cost must be a function" in command(*run, code=2)
    command(*run, "strategy.cost=own_costs.level")
    last = (tmp_path / "r" / "steps.csv").read_text().splitlines()[-1].split(",")
    assert float(last[4]) == pytest.approx(1.5, abs=0.1)
    assert "finished" in command("resume", "r")


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (3, "must be a function"),
        ("energy", "unknown cost"),
        ("no_such.module", "cannot import"),
        ("shutil.copy", "not a function in a file of your own"),
        ("os.path.join", "not a function in a file of your own"),
        ("torch.dist", "not a function in a file of your own"),
        (lambda x, u: x.square().sum(), "returned shape"),
        (lambda x, u: 1.0, "returned <class"),
        (lambda x: x, "failed with TypeError"),
        (lambda x, u: x.detach()[..., 0], "differentiable"),
        (lambda x, u: x[..., 0].cumsum(-1), "mixes steps"),
        (lambda x, u: x[..., 0] * np.nan, "NaN or infinite"),
    ],
)
def test_a_bad_cost_is_refused(cost, message):
    with pytest.raises(lt.LocalTorchError, match=message):
        lt.Explorer(Tank.problem, lt.Minimize(cost))
