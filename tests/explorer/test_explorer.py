import copy
import dataclasses
import pickle

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from helpers import drive, trained
from own_parts import Swing, with_prior

import local_torch as lt


def started(steps=26, strategy="local", **settings):
    plant = lt.system("pendulum")
    explorer = lt.Explorer(plant.problem, strategy, **settings)
    x, inputs = drive(explorer, plant, plant.start(0), steps)
    return explorer, plant, x, inputs


def test_the_same_seed_gives_the_same_run_and_another_does_not():
    first, again, other = (started(15, seed=seed)[3] for seed in (0, 0, 1))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_looking_at_the_model_does_not_change_the_run():
    often, seldom = (lt.run("pendulum", steps=40, score_every=n) for n in (1, 40))
    np.testing.assert_array_equal(often.explorer.transitions[1], seldom.explorer.transitions[1])


def test_global_state_is_left_alone_and_does_not_matter():
    expected = started(12)[3]
    generators = torch.get_rng_state(), np.random.get_state()[1].copy()  # noqa: NPY002
    torch.set_num_threads(3)
    try:
        with torch.inference_mode():
            np.testing.assert_array_equal(started(12)[3], expected)
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(1)
    assert torch.get_default_dtype() == torch.float32
    assert torch.equal(torch.get_rng_state(), generators[0])
    np.testing.assert_array_equal(np.random.get_state()[1], generators[1])  # noqa: NPY002


def test_refused_calls_and_repeated_asks_change_nothing():
    def prior(x, u):
        return torch.where(x > 1e3, torch.nan, x)

    plant, runs = lt.system("pendulum"), []
    for disturbed in [False, True]:
        explorer = lt.Explorer(dataclasses.replace(plant.problem, prior=prior))
        x, _ = drive(explorer, plant, plant.start(0), 12)
        if disturbed:
            u = explorer.ask(x)
            for call, cause in [
                (lambda e, x, u: e.ask([1.0]), r"shape \(2,\)"),
                (lambda e, x, u: e.ask([np.nan, 0]), "x contains NaN"),
                (lambda e, x, u: e.tell(x, u, [0, np.nan]), "x_next contains NaN"),
                (lambda e, x, u: e.tell(x, u, [0, np.inf]), "infinite"),
                (lambda e, x, u: e.tell(x, [1, 2], x), "u must have shape"),
                (lambda e, x, u: e.tell([0, 1e4], u, x), "prior returned"),
                (lambda e, x, u: e.ask([0, 1e4]), "prior model returns NaN"),
                (lambda e, x, u: e.tell_many([x], [u, u], [x]), "as many rows"),
            ]:
                with pytest.raises(lt.LocalTorchError, match=cause):
                    call(explorer, x, u)
            np.testing.assert_array_equal(explorer.ask(x), u)
        runs.append(drive(explorer, plant, x, 12)[1])
    np.testing.assert_array_equal(*runs)


def test_arguments_and_results_are_copies():
    explorer, x = lt.Explorer(lt.system("toy").problem), torch.zeros(1, dtype=torch.float64)
    u = explorer.ask(x)
    asked = u.copy()
    u += 100
    np.testing.assert_array_equal(explorer.ask(x), asked)
    explorer.tell(x, 0.5, x)
    x += 1
    assert [part.tolist() for part in explorer.transitions] == [[[0]], [[0.5]], [[0]]]


def test_tell_learns_from_the_input_really_applied():
    plant = lt.system("toy")
    explorer, x = lt.Explorer(plant.problem), plant.start(0)
    for _ in range(60):
        applied = 0.7 * explorer.ask(x)
        x_next = plant.step(applied)
        explorer.tell(x, applied, x_next)
        x = x_next
    assert explorer.model.linearize([1.0], [0.0])[1].item() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("event", ["nothing", "moved", "pushed", "reset"])
def test_an_unexpected_state_brings_a_new_plan(event):
    explorer, plant = trained(count=100, reach=2), lt.system("pendulum")
    x = np.array([3.0, 0.0])
    u = explorer.ask(x)
    x_next = plant.dynamics(x, u) + (event == "pushed")
    explorer.tell(x, u, x_next)
    if event == "reset":
        explorer.reset()
    explorer.ask(x_next + (event == "moved"))
    expected = {"nothing": [], "reset": ["start"]}.get(event, ["surprise"])
    assert [plan.reason for plan in explorer.plans[1:]] == expected


def test_horizon_and_inputs_per_plan_are_obeyed():
    explorer = started(17, horizon=6, inputs_per_plan=4, replan_threshold=None)[0]
    assert [plan.step for plan in explorer.plans] == [0, 5, 9, 13]


def test_teleport_has_no_input_to_ask_for():
    with pytest.raises(lt.LocalTorchError, match="simulated"):
        lt.Explorer(lt.system("toy").problem, "teleport").ask([0])


def pickled(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.slow
@pytest.mark.parametrize("duplicate", [copy.deepcopy, pickled])
@pytest.mark.parametrize(
    "settings",
    [{}, {"gp": SingleTaskGP}, {"learn_prior": True, "horizon": 5}],
)
def test_a_copy_goes_on_alike_and_leaves_the_folder_alone(tmp_path, duplicate, settings):
    plant = lt.system("pendulum")
    with lt.Explorer(with_prior(Swing()), folder=tmp_path, **settings) as explorer:
        x, _ = drive(explorer, plant, plant.start(0), 12)
        model = explorer.model
        other, other_model = duplicate(explorer), duplicate(model)
        drive(explorer, plant, x, 8)
    with other:
        for x, u, x_next in zip(*(part[12:] for part in explorer.transitions), strict=True):
            np.testing.assert_array_equal(other.ask(x), u)
            other.tell(x, u, x_next)
    torch.testing.assert_close(other_model.predict(x, u), model.predict(x, u), rtol=0, atol=0)
    assert (tmp_path / "steps.csv").read_text().count("\n") == 21


def test_a_result_can_be_copied_and_everything_says_what_it_is():
    result = lt.run("toy", "lookahead", seed=3, steps=12)
    model = result.explorer.model
    for other in [pickled(result), copy.deepcopy(result)]:
        assert other.scores == result.scores and repr(other.explorer.model) == repr(model)
    assert repr(result).startswith(f"Result('finished', steps=12, rmse={result.rmse:.3g}, ")
    assert repr(result.explorer).startswith("Explorer(strategy=lookahead, seed=3, states=1, ")
    assert "transitions=12" in repr(result.explorer) and "transitions=12" in repr(model)
    assert f"kernel=rq_linear, estimated_error={model.estimated_error:.3g}" in repr(model)
