"""Refuses constraints that nothing can keep."""

from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.errors import LocalTorchError
from local_torch.problem.bounds import Bounds
from local_torch.problem.projection import Projection


def check_constraints(problem: Any) -> None:
    bounds, outputs, inputs = problem.bounds, problem.output_dim, problem.inputs
    can_change = bounds.has_outputs | bounds.weights[:, outputs:][:, problem.adjustable].any(1)
    for label in bounds.labels[~can_change]:
        raise LocalTorchError(f"the constraint {label} has no output, and no input that can be set")
    has_no_room = (bounds.schedule[:, 0] == bounds.schedule[:, 1]).any(0) & bounds.has_outputs
    for label in bounds.labels[has_no_room]:
        raise LocalTorchError(f"the constraint {label} has outputs, so low must be below high")
    region, free = problem.reachable_region, np.full(outputs, np.inf)
    middle = np.r_[region.centre[:outputs], problem.levels.nearest(region.centre[outputs:])]
    anywhere = np.array([np.r_[-free, inputs.low], np.r_[free, inputs.high]])
    _refuse(problem, bounds, middle, anywhere, "no outputs and inputs within their limits keep")
    in_region = np.array([region.low, region.high])
    _refuse(problem, bounds[outputs:].loosest, middle, in_region, "no point of the region keeps")
    if problem.input_bounds is None:
        return
    too_fast = "within `max_input_change`, no inputs follow"
    _refuse(problem, problem.input_bounds, middle, anywhere, too_fast)
    if problem.safe_input is not None:
        safe = np.r_[middle[:outputs], problem.safe_input]
        box = np.where(np.r_[np.ones(outputs, dtype=bool), problem.settable], safe, anywhere)
        _refuse(problem, bounds[~bounds.has_outputs], safe, box, "safe_input does not keep")


def _refuse(problem: Any, bounds: Bounds, start: Array, box: Array, complaint: str) -> None:
    projection = Projection(bounds, problem.levels, problem.units)
    ends, steps = np.unique(bounds.schedule, axis=0, return_index=True)
    ends = ends.swapaxes(0, 1)
    rows = projection.nearest(np.tile(start, (len(steps), 1)), box[:, None], ends)
    is_broken = projection.violation(rows, ends) > 0
    if is_broken.any():
        row = np.where(is_broken.any(1), steps, np.inf).argmin()
        when = f" at step {steps[row]}" * (len(steps) > 1)
        names = " and ".join(bounds.labels[is_broken[row]])
        raise LocalTorchError(f"{complaint} the bounds on {names}{when}")
