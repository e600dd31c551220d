"""Input sequences as points of the cube [-1, 1], so that every point is admissible."""

import numpy as np
import torch
from torch import Tensor

from local_torch.checks import Array
from local_torch.problem import Problem


class InputCube:
    """A coordinate is an input's level or, under `max_input_change`, its change per step."""

    def __init__(self, problem: Problem, previous: Array | None) -> None:
        self._problem, self._previous = problem, previous
        box = problem.inputs
        self._centre, self._half_width = torch.tensor(box.centre), torch.tensor(box.half_width)
        self._low, self._high = torch.tensor(box.low), torch.tensor(box.high)
        self._change = None
        if problem.max_input_change is not None:
            self._change = np.minimum(problem.max_input_change, 2 * box.half_width)

    def decode(self, coordinates: Tensor) -> Tensor:
        """(batch, horizon, inputs) -> inputs of the same shape."""
        levels = torch.addcmul(self._centre, coordinates, self._half_width)
        if self._change is None:
            return levels
        changes = (coordinates * torch.from_numpy(self._change)).unbind(1)
        first = (
            levels[:, 0] if self._previous is None else torch.tensor(self._previous) + changes[0]
        )
        inputs = [first.clamp(self._low, self._high)]
        for change in changes[1:]:
            inputs.append((inputs[-1] + change).clamp(self._low, self._high))
        return torch.stack(inputs, dim=1)

    def encode(self, inputs: Array) -> Array:
        """The coordinates of the admissible sequences that follow `inputs` most closely."""
        box = self._problem.inputs
        coordinates = _ratio(inputs - box.centre, box.half_width)
        if self._change is not None:
            previous = self._previous
            for step in range(inputs.shape[1]):
                current = self._problem.admissible(inputs[:, step], previous)
                if previous is not None:
                    coordinates[:, step] = _ratio(current - previous, self._change)
                previous = current
        return coordinates


def _ratio(values: Array, spans: Array) -> Array:
    return np.clip(values / np.where(spans > 0, spans, np.inf), -1, 1)


def sampled_inputs(problem: Problem, count: int, horizon: int, rng: np.random.Generator) -> Array:
    """Cheap, varied plans, (count, horizon, inputs): random levels held for random times.

    Half use the actuators' whole range, often to its ends, and half the region's.
    """
    shape = (count, horizon, problem.input_dim)
    fractions = np.clip(rng.uniform(-0.2, 1.2, shape), 0, 1)
    switches = rng.random(shape) < rng.uniform(0.05, 0.8, (count, 1, 1))
    last_switch = np.maximum.accumulate(switches * np.arange(horizon)[:, None], axis=1)
    held = np.take_along_axis(fractions, last_switch, axis=1)
    region, inputs = problem.reachable_region, slice(problem.state_dim, None)
    plans = problem.inputs.at(held)
    plans[::2] = region.low[inputs] + held[::2] * 2 * region.half_width[inputs]
    return plans
