"""Input sequences as points of the cube [-1, 1], so that every point is admissible."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from local_torch.checks import Array
from local_torch.control.feedback import Feedback
from local_torch.control.forecast import filled
from local_torch.control.prediction import Predictor
from local_torch.control.rollout import Rollout, Term
from local_torch.problem import Problem
from local_torch.problem.regions import Box

_GENTLEST = 0.03  # of the samples around a feedback, as a share of its span


class InputCube:
    """A coordinate is an input's level or, under `max_input_change`, its change per step."""

    def __init__(self, problem: Problem, previous: Array | None, box: Box | None = None) -> None:
        self._problem, self._previous = problem, previous
        self._box = box = problem.inputs if box is None else box
        self._change, self.offset, self.span = None, box.centre, box.half_width
        if problem.max_input_change is not None:
            self._change = np.minimum(problem.max_input_change, 2 * box.half_width)
            self.offset, self.span = np.zeros(len(box)), np.ones(len(box))

    def summed(self, coordinates: Tensor) -> Tensor:
        """With any changes added up, so that the inputs are `offset + span * summed`."""
        if self._change is None:
            return coordinates
        box = self._box
        low, high, centre = map(torch.tensor, (box.low, box.high, box.centre))
        changes = (coordinates * torch.from_numpy(self._change)).unbind(1)
        if self._previous is None:
            first = torch.addcmul(centre, coordinates[:, 0], torch.tensor(box.half_width))
        else:
            first = torch.tensor(self._previous) + changes[0]
        inputs = [first.clamp(low, high)]
        for change in changes[1:]:
            inputs.append((inputs[-1] + change).clamp(low, high))
        return torch.stack(inputs, dim=1)

    def encode(self, inputs: Array) -> Array:
        """The coordinates of the admissible sequences that follow `inputs` most closely."""
        box = self._box
        coordinates = _ratio(inputs - box.centre, box.half_width)
        if self._change is not None:
            previous = self._previous
            for step in range(inputs.shape[1]):
                current = self._problem.actuators.clipped(inputs[:, step], previous)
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
    region, inputs = problem.reachable_region, slice(problem.output_dim, None)
    plans = problem.inputs.at(held)
    plans[::2] = region.low[inputs] + held[::2] * 2 * region.half_width[inputs]
    return plans


class PlanSpace:
    """The plans from one belief that the MPC searches, as points of the cube.

    Args:
        held: a plan whose inputs with levels are kept; without it they are free and continuous.
    """

    def __init__(self, predictor: Predictor, horizon: int, held: Array | None = None) -> None:
        self._predictor, self._horizon = predictor, horizon
        self._problem = problem = predictor.dynamics.problem
        self._cube = InputCube(problem, predictor.previous_input, predictor.allowed)
        self._is_free = problem.settable & ((problem.levels.gaps == 0) | (held is None))
        given = np.zeros((horizon, problem.input_dim)) if held is None else held
        self._given = filled(problem, given, predictor.forecast)
        self._rollout = self._rollout_of(self._cube.offset, self._cube.span)

    def sampled(self, count: int, rng: np.random.Generator, rest: Array | None, warm: int) -> Array:
        """Coordinates, (count, horizon, inputs). The first `warm` begin with the inputs `rest`."""
        problem = self._problem
        plans = sampled_inputs(problem, count, self._horizon, rng)
        plans[-1] = problem.middle_input
        if rest is not None:
            plans[0] = rest[-1]
            plans[:warm, : len(rest)] = rest
        if problem.input_bounds is not None:
            plans = self._predictor.admissible(plans)
        return self.encode(plans)

    def encode(self, plans: Array) -> Array:
        return self._cube.encode(plans)

    def inputs(self, coordinates: Array) -> Array:
        summed = self._cube.summed(torch.from_numpy(coordinates)).numpy()
        return self._rollout.offset + self._rollout.span * summed

    def rolled_out(self, coordinates: Tensor, terms: Sequence[Term] = ()) -> tuple[Tensor, Tensor]:
        """See `Rollout`."""
        return self._rollout(self._cube.summed(coordinates), terms)

    def _rollout_of(self, offset: Array, span: Array, feedback: Feedback | None = None) -> Rollout:
        predictor = self._predictor
        inputs = np.where(self._is_free, offset, self._given), span * self._is_free
        return Rollout(
            predictor.dynamics, predictor.state, *inputs, feedback, predictor.previous_input
        )


class PrestabilisedSpace(PlanSpace):
    """Pre-stabilised plans: `u = centre + span * coordinate + gain (x - state)`, then clipped.

    The span is wide enough to cancel the feedback anywhere in the region.
    """

    def __init__(
        self, predictor: Predictor, horizon: int, feedback: Feedback, held: Array | None = None
    ) -> None:
        super().__init__(predictor, horizon, held)
        problem, regressors = self._problem, self._problem.regressors
        box, quantities = problem.inputs, regressors.quantity[: regressors.size]
        self._feedback, self._has_gain = feedback, feedback.gain.any(1)
        self._centre = np.where(self._has_gain, feedback.inputs, box.centre)
        offset = regressors.difference(feedback.state, problem.region.centre[quantities])
        reach = np.abs(feedback.gain) @ (np.abs(offset) + problem.region.half_width[quantities])
        self._span = box.half_width + np.abs(self._centre - box.centre) + reach
        self._rollout = self._rollout_of(self._centre, self._span, feedback)

    def sampled(self, count: int, rng: np.random.Generator, rest: Array | None, warm: int) -> Array:
        box = self._problem.inputs
        plans = sampled_inputs(self._problem, count, self._horizon, rng)
        sizes = np.where(self._has_gain, _GENTLEST ** rng.random((count, 1, 1)), 1)
        coordinates = sizes * _ratio(plans - box.centre, box.half_width)
        coordinates[[0, -1]] = 0
        if rest is not None:
            coordinates[:warm, : len(rest)] = self.encode(rest[None])
            coordinates[0, len(rest) :] = coordinates[0, len(rest) - 1]
        return coordinates

    def encode(self, plans: Array) -> Array:
        predictor = self._predictor
        means, inputs = predictor.paths(lambda step, _: plans[:, step], plans.shape[1], len(plans))
        added = inputs - self._feedback.push(predictor.dynamics, means[:, :-1])
        return np.nan_to_num(_ratio(added - self._centre, self._span))

    def inputs(self, coordinates: Array) -> Array:
        trajectory = self.rolled_out(torch.from_numpy(coordinates))[0].numpy()
        inputs = trajectory[:, :-1, self._problem.regressors.size :]
        return np.where(np.isnan(inputs), self._centre, inputs)

    def rolled_out(self, coordinates: Tensor, terms: Sequence[Term] = ()) -> tuple[Tensor, Tensor]:
        return self._rollout(coordinates, terms)
