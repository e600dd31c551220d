"""Whole runs that must reach a quality."""

import numpy as np
import pytest
from helpers import split

import local_torch as lt


class Rescaled(lt.System):
    """Another plant in other units."""

    def __init__(self, name, gain, offset):
        self.inner = inner = lt.system(name)
        problem = inner.problem
        self.gain, self.offset = np.array(gain), np.array(offset)
        (self.x_gain, self.u_gain), (self.x_offset, self.u_offset) = (
            split(problem, values) for values in (self.gain, self.offset)
        )
        self.problem = lt.Problem(
            lt.Box(
                *(side * self.gain + offset for side in (problem.region.low, problem.region.high))
            ),
            lt.Box(
                *(
                    s * self.u_gain + self.u_offset
                    for s in (problem.inputs.low, problem.inputs.high)
                )
            ),
        )
        self.noise_std, self.start_std = (
            inner.noise_std * self.x_gain,
            inner.start_std * self.x_gain,
        )
        self.start_mean = self.x_offset

    def dynamics(self, x, u):
        inner = self.inner.dynamics(
            (x - self.x_offset) / self.x_gain, (u - self.u_offset) / self.u_gain
        )
        return inner * self.x_gain + self.x_offset


@pytest.mark.parametrize(
    ("name", "strategy", "rmse"),
    [
        ("pendulum", "local", 0.015),
        ("toy", lt.Lookahead("variance"), 0.006),
        ("cartpole", "lookahead", 0.008),
        ("pendulum", lt.Lookahead("information"), 0.004),
    ],
)
def test_strategies_reach_their_accuracy_and_know_it(name, strategy, rmse):
    result = lt.run(name, strategy)
    assert result.rmse < rmse
    assert 0.4 < result.estimated_error / result.rmse < 2.5


def test_local_beats_entropy():
    local, entropy = (lt.run("toy", strategy, steps=100) for strategy in ["local", "entropy"])
    assert local.rmse < entropy.rmse / 3


@pytest.mark.parametrize("strategy", ["local", "lookahead"])
def test_a_region_beyond_the_horizon_is_found(strategy):
    positions = lt.run("rover", strategy, steps=90).explorer.transitions[0][:, 0]
    assert np.mean(np.abs(positions[-20:] - 20) < 3) > 0.7


@pytest.mark.parametrize("strategy", ["local", "lookahead"])
@pytest.mark.slow
def test_units_do_not_matter(strategy):
    errors, inputs = [], []
    for gain, offset in [
        ([1, 1, 1], [0, 0, 0]),
        ([1e3, 1e-3, 50], [0, 0, 0]),
        ([1, 1, 1], [300] * 3),
    ]:
        plant = Rescaled("vanderpol", gain, offset)
        explorer = lt.run(plant, strategy, steps=80).explorer
        x, u = split(
            plant.problem, plant.problem.region.at(np.random.default_rng(0).random((300, 3)))
        )
        miss = (explorer.model.predict(x, u)[0].numpy() - plant.dynamics(x, u)) / plant.x_gain
        errors.append(np.sqrt(np.mean(miss**2)))
        inputs.append((explorer.transitions[1][:8] - plant.u_offset) / plant.u_gain)
    # Rounding sends the runs apart in the end, but they begin alike.
    np.testing.assert_allclose(inputs[1:], [inputs[0]] * 2, atol=1e-2)
    assert max(errors) < 1e-3 and max(errors) < 4 * min(errors)


class Degenerate(lt.System):
    """No noise, and a second state that never moves."""

    noise_std, start_mean = 0.0, (0.0, 7.0)

    def __init__(self, low, high):
        self.problem = lt.Problem(lt.Box(low, high), lt.Box([-2], [2]))

    def dynamics(self, x, u):
        return x + (0.3 * u - 0.2 * np.sin(x)) * [1, 0]


@pytest.mark.parametrize("strategy", ["local", "lookahead"])
@pytest.mark.parametrize(
    "region", [([-1, 7, -1], [1, 7, 1]), ([-1, 7, 0], [1, 7, 0]), ([0.5, 7, 0], [0.5, 7, 0])]
)
def test_still_states_flat_regions_and_no_noise(strategy, region):
    assert lt.run(Degenerate(*region), strategy, steps=50).rmse < 2e-3


@pytest.mark.slow
def test_a_state_that_never_moves_may_have_a_wide_region():
    plant = Degenerate([-1, 6, -1], [1, 8, 1])
    with pytest.warns(lt.DataWarning, match="x1 hardly moves"):
        model = lt.run(plant, "lookahead", steps=50).explorer.model
    x, u = np.c_[np.linspace(-1, 1, 9), np.full(9, 7)], np.linspace(1, -1, 9)[:, None]
    np.testing.assert_allclose(model.predict(x, u)[0], plant.dynamics(x, u), atol=2e-3)


@pytest.mark.parametrize("strategy", ["local", "lookahead"])
def test_repeated_points(strategy):
    explorer = lt.Explorer(lt.system("toy").problem, strategy, noise_std=0, max_points=20)
    for _ in range(50):
        explorer.tell([1.0], [0.5], [2.0])
    with pytest.warns(lt.DataWarning, match="unexcited"):
        model = explorer.model
    assert model.predict([1.0], [0.5])[0].item() == pytest.approx(2, abs=1e-6)
    assert abs(explorer.ask([1.0])) <= 5


# On so few points the hyperparameters can be poor enough for a false finding: see docs/findings.md.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::local_torch.DataWarning")
def test_a_model_over_its_budget_goes_on_improving():
    result = lt.run("pendulum", steps=600, max_points=60)
    assert len(result.explorer.model.posterior.factor.support) == 60
    assert len(result.explorer.transitions[0]) == 600
    assert result.rmse < 0.5 * result.scores[6].rmse and result.rmse < 0.005


@pytest.mark.slow
def test_twelve_states_and_four_inputs_run():
    result = lt.run(lt.system("masses", masses=6, forces=4), "lookahead", steps=25)
    assert result.rmse < result.scores[0].rmse


def test_a_run_stops_at_the_requested_error():
    result = lt.run("pendulum", "lookahead", stop_at_error=0.01)
    assert result.status == "reached_error" and result.steps < 150
    assert result.estimated_error <= 0.01 and result.rmse < 0.02


@pytest.mark.parametrize("growth", [30.0, np.nan])
def test_a_diverging_plant_ends_the_run_with_its_data_stored(tmp_path, growth):
    class Explosive(lt.System):
        problem = lt.system("toy").problem

        def dynamics(self, x, u):
            return np.where(np.abs(x) < 4, 2 * x + 0.01 * u + 0.1, growth * x)

    result = lt.run(Explosive(), folder=tmp_path)
    assert result.status == "diverged" and 4 < result.steps < 15
    assert len(lt.Explorer.load(tmp_path).transitions[0]) == result.steps
