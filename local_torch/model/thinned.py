"""A model whose step is several periods, as its user sees it: period by period."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from local_torch.checks import Array, as_rows, between, whole
from local_torch.learning.learnt import Learnt
from local_torch.model.arguments import as_points, as_tensor
from local_torch.model.model import Model


class ThinnedModel(Model):
    """One period makes its share of a step's change. Longer spans are interpolated."""

    def __init__(self, learnt: Learnt, every: int) -> None:
        super().__init__(learnt)
        self.every = every

    def __reduce__(self) -> tuple[Any, ...]:
        return ThinnedModel, (self.learnt, self.every)

    def predict(self, x: Any, u: Any) -> tuple[Tensor, Tensor]:
        mean, std = super().predict(x, u)
        state = as_points(self.problem, x, u)[..., : mean.shape[-1]]
        return state + (mean - state) / self.every, std / self.every

    def step(self, points: Array) -> Array:
        states = points[..., : self._regressors.size]
        return states + (super().step(points) - states) / self.every

    def linearize(self, x: Any, u: Any) -> tuple[Tensor, Tensor]:
        a, b = super().linearize(x, u)
        same = torch.eye(a.shape[-1], dtype=a.dtype)
        return same + (a - same) / self.every, b / self.every

    def rollout(self, x: Any, inputs: Any) -> tuple[Tensor, Tensor]:
        plan = as_tensor("inputs", inputs)
        plan = plan.reshape(as_rows("inputs", np.zeros(plan.shape), self.problem.input_dim).shape)
        if not len(plan):
            return super().rollout(x, plan)
        periods = torch.arange(self._steps_for(len(plan)) * self.every).clamp(max=len(plan) - 1)
        held = plan[periods].unflatten(0, (-1, self.every)).mean(1)
        means, covariances = super().rollout(x, held)
        first = as_tensor("x", x).reshape(-1)
        return self._between(first, means, len(plan)), self._between(0, covariances, len(plan))

    def step_response(self, x: Any, u: Any, steps: int) -> tuple[Tensor, Tensor]:
        mean, std = super().step_response(x, u, self._steps_for(whole("steps", steps, 1)))
        return self._between(0, mean, steps), self._between(0, std, steps)

    def state_after(self, readings: Any, inputs: Any) -> Array:
        readings, inputs = self._as_stretch(readings, inputs)
        ends = range(len(readings), min(self.every, len(readings)) - 1, -self.every)[::-1]
        means = [self.problem.mean_reading(readings[:end][-self.every :]) for end in ends]
        held = [inputs[end - 1 - self.every : end - 1].mean(0) for end in ends[1:]]
        return super().state_after(means, held)

    def to_control(self, x: Any, u: Any, dt: float) -> Any:
        return super().to_control(x, u, between("dt", dt, 0) * self.every)

    def _steps_for(self, periods: int) -> int:
        return periods // self.every + 2

    def _between(self, first: Any, values: Tensor, periods: int) -> Tensor:
        """Each step's value is a mean over its periods, and so belongs to its middle."""
        values = torch.cat([first + 0 * values[:1], values])
        places = (
            torch.arange(1, periods + 1, dtype=values.dtype) + (self.every - 1) / 2
        ) / self.every
        before, shares = places.long(), (places % 1).reshape(-1, *[1] * (values.ndim - 1))
        return torch.lerp(values[before], values[before + 1], shares)
