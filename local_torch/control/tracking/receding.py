"""One step of a controller: the iteration from the last plan, and at times a wide search."""

from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.control.costs import Objective
from local_torch.control.inputs import sampled_inputs
from local_torch.control.mpc import Situation
from local_torch.control.ocp import ControlProblem
from local_torch.control.tracking.rti import RealTimeIteration, Trajectory, best_of
from local_torch.errors import LocalTorchError

_SAMPLES = 128
_LONGEST_PAUSE, _BETTER = 64, 0.01  # between searches that gain less than this share of the cost


def replanned(
    situation: Situation,
    task: ControlProblem,
    cost: Objective,
    target: Array | None = None,
    is_near: bool = False,
) -> tuple[Trajectory, dict[str, Any], bool]:
    """With the next plan's `solver_state`, and whether there was no time for a search that is due.

    `target` is the point at which the plant is to rest. If the plant `is_near` to it, the nearest
    optimum is taken for the best. Without a target there is no terminal cost, so each step may
    bring a better optimum into the horizon, and the search never pauses.
    """
    iteration, problem, step = RealTimeIteration(task, cost), situation.problem, situation.step
    earlier = [state for state in situation.solver_states if "inputs" in state]
    found = [
        iteration.improved(s["inputs"], s["outputs"], situation.answer_by, max(step - s["step"], 0))
        for s in earlier or [_first_plan(situation, target)]
    ]
    best, is_hurried = best_of(*found), situation.answer_by is not None
    next_search, pause = max([(s["next_search"], s["pause"]) for s in earlier], default=(0, 1))
    is_due = (step >= next_search and not (best.is_settled and is_near)) or best.cost == np.inf
    if is_due and not is_hurried:
        wide = iteration.simulated(_best_sampled(task, cost, situation.rng, best.margins))
        best = best_of(best, wide, iteration.improved(wide.inputs, wide.outputs))
        if target is not None:
            state, inputs = np.hsplit(target[None], [problem.regressors.size])
            best = best_of(best, iteration.improved(inputs, state[:, : problem.output_dim]))
            next_search, pause = step + pause, min(2 * pause, _LONGEST_PAUSE)
    if best.shortfall < found[0].shortfall or found[0].cost - best.cost > _BETTER * abs(best.cost):
        next_search, pause = step + 1, 1
    if not np.isfinite(best.inputs).all():
        raise LocalTorchError(f"no plan from x = {situation.state.tolist()} has a finite cost")
    carried = {"step": step, "next_search": next_search, "pause": pause}
    return best, carried | {"inputs": best.inputs, "outputs": best.outputs}, is_due and is_hurried


def _first_plan(situation: Situation, target: Array | None) -> dict[str, Any]:
    """The plant stays where it is, under the inputs that were to come, or else the last."""
    problem, inputs = situation.problem, situation.previous_input
    if situation.warm_start is not None and len(situation.warm_start):
        inputs = situation.warm_start
    elif inputs is None:
        inputs = problem.middle_input if target is None else target[-problem.input_dim :]
    outputs = situation.state[None, : problem.output_dim]
    return {"step": situation.step, "inputs": np.atleast_2d(inputs), "outputs": outputs}


def sampled_paths(task: ControlProblem, count: int, rng: np.random.Generator) -> Array:
    """Trajectories under varied admissible plans: (count, horizon + 1, width)."""
    predictor, dynamics = task.predictor, task.predictor.dynamics
    plans = predictor.admissible(sampled_inputs(dynamics.problem, count, task.horizon, rng))
    return dynamics.rolled_out(predictor.state, plans)[0].swapaxes(0, 1)


def _best_sampled(
    task: ControlProblem, cost: Objective, rng: np.random.Generator, margins: Array | None
) -> Array:
    """The inputs of the cheapest among those that leave the corridor least."""
    paths, outside = sampled_paths(task, _SAMPLES, rng), np.zeros(_SAMPLES)
    if (corridor := task.corridor(margins)) is not None:
        outside = np.abs(task.excess(corridor, paths)).sum((1, 2))
    return paths[np.lexsort((cost(paths), outside))[0], :-1, len(task.predictor.state) :]
