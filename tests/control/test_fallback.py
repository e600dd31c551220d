"""Exploring beside the controller that the user already has."""

import copy
import dataclasses

import numpy as np
import pytest
import torch
from helpers import central_differences, drive, trained
from rigs import DisturbedTank, Runaway, SwitchedTank

import local_torch as lt
from local_torch.control.backup import BackupController
from local_torch.control.feedback import Feedback
from local_torch.control.prediction import Predictor
from local_torch.control.rollout import Rollout

pytestmark = pytest.mark.filterwarnings("ignore:the fallback has taken over")
LAW = Runaway().fallback


def explored(steps, *arguments, plant=None, **settings):
    plant = plant or Runaway()
    explorer = lt.Explorer(plant.problem, *arguments, **{"fallback": LAW} | settings)
    return explorer, plant, drive(explorer, plant, plant.start(0), steps)[0]


@pytest.mark.parametrize("strategy", ["local", "lookahead", "entropy", "random", "aprbs"])
def test_an_unstable_plant_is_learnt_within_its_limits(strategy):
    result = lt.run(Runaway(), strategy, steps=60, score_every=60)
    assert result.steps_outside_limits == 0 and result.rmse < 0.02


@pytest.mark.filterwarnings("ignore")
def test_without_its_law_it_is_lost():
    free = dataclasses.replace(Runaway.problem, limits=None)
    result = lt.run(Runaway(), "random", steps=30, fallback=False, problem=free)
    assert Runaway.problem.outside_limits(result.explorer.transitions[2]).any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:unexcited")
def test_after_a_closed_loop_log_it_still_begins_with_a_small_dither():
    plant, explorer = Runaway(), lt.Explorer(Runaway.problem, "lookahead", fallback=LAW)
    x = np.array([plant.start(0)] * 101)
    for step in range(100):
        x[step + 1] = plant.step(LAW(x[step]))
    explorer.tell_many(x[:-1], LAW(x[:-1]), x[1:])
    drive(explorer, plant, x[-1], 50)
    x, u, x_next = (part[100:, 0] for part in explorer.transitions)
    departures = np.abs(u - LAW(x))
    assert explorer.sources[100] == "dither" and explorer.sources[-1] == "asked"
    assert 0 < departures[0] < 0.011 and departures.max() > 0.3 and np.abs(x_next).max() < 1
    assert (departures[1:] <= 2.001 * np.maximum.accumulate(departures)[:-1]).all()


@dataclasses.dataclass(frozen=True)
class Reckless(lt.Strategy):
    def plan(self, situation):
        return lt.Plan(np.ones((3, 1)))


def test_a_plan_is_cut_to_what_the_law_can_recover_from():
    """Within the limit of 3, but lost beyond 2: only the law's steps after the plan show that."""
    plant = Runaway()
    plant.problem = dataclasses.replace(plant.problem, limits=lt.Box([-3], [3]))
    explorer, _, _ = explored(70, Reckless(), plant=plant)
    assert 1 < explorer.transitions[2].max() < 2
    assert 0 <= explorer.plans[-1].share < 1


def test_the_law_takes_over_when_no_plan_is_safe():
    explorer, _, _ = explored(30, robust=False)
    explorer.reset()
    with pytest.warns(lt.RiskWarning, match="not even that"):
        assert explorer.ask([1.6]) == -1
    explorer.tell([1.6], [-1], [1.4])
    assert explorer.sources[-1] == "fallback" and explorer.plans[-1].share == 0


class Broken(lt.Strategy):
    def plan(self, situation):
        raise RuntimeError("no licence")


def test_the_law_takes_over_when_planning_fails():
    with pytest.warns(lt.RiskWarning, match="planning failed .RuntimeError: no licence"):
        explorer, _, _ = explored(40, Broken())
    explorer.close()
    x, u, _ = explorer.transitions
    assert explorer.sources[-5:] == ["fallback"] * 5 and (u[-5:] == LAW(x[-5:])).all()


def test_the_closed_loop_band_matches_a_linear_plants():
    explorer, _, _ = explored(0, noise_std=0.01)
    x, u = np.random.default_rng(0).uniform(-1, 1, (2, 200, 1))
    explorer.tell_many(x, u, 1.5 * x + u)
    predictor = Predictor(explorer.model.dynamics, np.array([0.2]))
    prediction = BackupController(Runaway.problem, LAW).predict(
        predictor, np.full((1, 1, 1), 0.3), 12
    )
    np.testing.assert_allclose(prediction.means[0, 1:, 0], 0.4 * 0.5 ** np.arange(12), atol=1e-3)
    assert prediction.variances[0, -1, 0] == pytest.approx(0.01**2 / (1 - 0.5**2), rel=0.1)


def test_the_rollout_under_feedback_has_the_right_gradient():
    model, rng = trained().model, np.random.default_rng(0)
    feedback = Feedback(np.array([[-20.0, -4.0]]), np.array([np.pi, 0]), np.zeros(1))
    added, weights = rng.uniform(-9, 9, (2, 6, 1)), torch.tensor(rng.normal(size=(2, 7, 3)))

    def rolled(inputs):
        return Rollout(model.dynamics, np.array([2.9, 0.2]), feedback=feedback)(inputs)[0]

    tracked = torch.tensor(added, requires_grad=True)
    assert (rolled(tracked)[..., 2].abs() == 10).any()
    ours = torch.autograd.grad((rolled(tracked) * weights).sum(), tracked)[0]
    exact = central_differences(lambda a: (rolled(torch.tensor(a)) * weights).sum(), added)
    np.testing.assert_allclose(ours, exact, rtol=1e-4, atol=1e-6)


@pytest.mark.filterwarnings("ignore::local_torch.DataWarning")
@pytest.mark.parametrize(
    ("plant", "changes", "law"),
    [
        (SwitchedTank(), {}, lambda x: x < 0.55),
        (DisturbedTank(), {}, lambda x: 0.6 + 2 * (0.6 - x)),
        (lt.Rig(Runaway(), sensor_noise=0.03), {"max_input_change": 0.8}, LAW),
        (lt.Rig(DisturbedTank(), delay=[1, 0]), {"lags": 2}, lambda x: [0.6 + (0.6 - x[0]), 0]),
    ],
)
def test_it_works_with_levels_disturbances_noise_rates_and_lags(plant, changes, law):
    problem = dataclasses.replace(plant.problem, **changes)
    result = lt.run(plant, "lookahead", steps=60, score_every=60, problem=problem, fallback=law)
    assert result.steps_outside_limits == 0 and result.rmse < result.scores[0].rmse / 5
    assert result.explorer.sources.count("asked") > 15
    u = result.explorer.transitions[1]
    assert np.abs(np.diff(u[:, 0])).max() <= changes.get("max_input_change", 1)


def test_it_resumes_only_with_its_law(tmp_path):
    explorer, plant, x = explored(27, folder=tmp_path)
    explorer.loop.close()
    with pytest.raises(lt.LocalTorchError, match=r"pass it again, as fallback="):
        lt.Explorer.load(tmp_path)
    with lt.Explorer.load(tmp_path, fallback=LAW) as resumed, copy.deepcopy(explorer) as twin:
        assert resumed.sources == explorer.sources and "dither" in resumed.sources
        ours, theirs = (drive(e, copy.deepcopy(plant), x, 8)[1] for e in (resumed, twin))
    np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda x: [0, 0], "must return u of shape"),
        (lambda x: np.nan, "contains NaN"),
        (lambda x, rng=np.random.default_rng(0): rng.random(), "function of x alone"),  # noqa: B008
        ("pid", "must be a function"),
        (True, "there is none"),
    ],
)
def test_a_bad_law_is_refused(law, message):
    with pytest.raises(lt.LocalTorchError, match=message):
        lt.Explorer(Runaway.problem, fallback=law).ask([0.0])


@pytest.mark.slow
def test_a_plant_supplies_its_law_to_the_command_line(command, tmp_path):
    printed = command("system=maglev", "steps=30", "plots=false", "hydra.run.dir=a")
    assert "steps by source: dither" in printed and "outside" not in printed
    assert "wrote" in command("export", "a", "--format", "casadi")
    sweep = ["-m", "system=maglev", "fallback=auto,false", "steps=3", "plots=false"]
    assert "fallback=false" in command(*sweep, "hydra/launcher=basic", "hydra.sweep.dir=s")
    journals = [path.read_text() for path in tmp_path.glob("s/*/steps.csv")]
    assert sorted("dither" in text for text in journals) == [False, True]
    assert "there is none" in command("system=toy", "fallback=true", code=2)


@pytest.mark.parametrize(("gap", "current"), [(14.1, 2), (5.9, 0)])
def test_the_ball_cannot_be_brought_back_from_outside_its_limits(gap, current):
    plant = lt.system("maglev")
    assert plant.dynamics(np.array([gap, 0]), np.array([current]))[1] * (gap - 10) > 0
    x = plant.start(0)
    for _ in range(200):
        x = plant.step(plant.fallback(x))
    assert 0.1 < x[0] - 10 < 0.6
