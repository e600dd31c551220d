"""The steady-state gains and the slowest time constant, and whether the data can tell them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from local_torch.checks import Array
from local_torch.diagnostics.excitation import Excitation
from local_torch.diagnostics.residuals import creep_in
from local_torch.dynamics.dynamics import Dynamics
from local_torch.dynamics.operating_point import OperatingPoint
from local_torch.dynamics.response import Response
from local_torch.learning.learnt import Learnt
from local_torch.learning.wandering import beside_likeliest, lost_modes, wanderings
from local_torch.thresholds import MOST_TESTED

# The posterior takes its hyperparameters as known, which makes it too sure of its slopes.
_WIDENING = 1.5
_SETTLED = 3.0  # time constants
_TREND, _LEFT_BY_TREND = 4, 0.1  # a polynomial's degree in time; a share of an input's variance
_MATTERS = 0.05  # of the region's half width
_NO_SIGN = " The gain may have either sign, so explore further before you control slow changes."
_SINGULAR = (
    " The gains may form a singular matrix, so a controller may push the outputs apart the wrong "
    "way. Explore further, unless the inputs truly cannot set the outputs independently."
)
_ALLOWING: WeakKeyDictionary[Learnt, Dynamics] = WeakKeyDictionary()


@dataclass(frozen=True)
class SteadyState:
    model: Learnt
    point: Array
    response: Response

    @staticmethod
    def of(model: Learnt) -> "SteadyState | None":
        """At the operating point nearest to the region's middle; None if the model has none."""
        problem, dynamics = model.problem, model.dynamics
        is_free = np.r_[np.ones(problem.output_dim, dtype=bool), problem.settable]
        rest = OperatingPoint.near(dynamics, problem.reachable_region.centre, is_free)
        place = rest.point[problem.regressors.newest]
        is_inside = np.abs(place - problem.region.centre) <= 1.5 * dynamics.scale[: len(place)]
        if rest.is_refuted.any() or not is_inside.all():
            return None
        [response] = responses_at(model, [rest.point])
        return (
            SteadyState(model, rest.point, response) if np.isfinite(response.slopes).all() else None
        )

    @property
    def is_stable(self) -> bool:
        return self.response.is_stable

    @cached_property
    def shortfall(self) -> str | None:
        """Why the run was too short to know the gains of a plant that seems stable."""
        if not self.is_stable:
            return None
        count, slowest = self.model.count, self.response.time_constant[2]
        if count < _SETTLED * slowest:
            return (
                f"its slowest time constant may be {slowest:.3g} steps, and it has learnt from "
                f"only {count}"
            )
        effects = np.abs(self.response.settled[0]) @ creep_in(self.model)
        if (shares := effects / self.model.fit.point_scale[: len(effects)]).max() > _MATTERS:
            name = self.model.problem.labels[shares.argmax()]
            return (
                f"{name} creeps all through the run, so a load wanders, or the plant has a slower "
                "mode than the model"
            )
        if (name := _input_that_is_a_trend(self.model)) is not None:
            return f"{name} changed too slowly to tell its effect from that of a slow mode"
        return None

    @cached_property
    def may_be_singular(self) -> bool:
        """Whether a square matrix of gains may have a determinant of either sign.

        Integral action needs that sign, and the intervals of the single gains do not show it.
        """
        gains = self.response.sampled_gains[..., self.model.problem.adjustable]
        if not self.is_stable or gains.shape[1] != gains.shape[2]:
            return False
        return bool(np.prod(np.quantile(np.sign(np.linalg.det(gains)), [0.025, 0.975])) <= 0)

    @property
    def place(self) -> str:
        return place_text(self.model, self.point)

    def sentence(self) -> str:
        if self.response.radius[1] > 1:
            return f"At {self.place} the model is unstable, so it has no steady-state gains."
        if not self.is_stable:
            return (
                f"At {self.place} the plant has an integrator or an undamped mode, or the run was "
                "too short to see it settle. So no steady-state gains are given."
            )
        if self.shortfall is not None:
            return f"The run was too short to know the steady-state gains: {self.shortfall}."
        slowest, low, high = self.response.time_constant
        return (
            f"At {self.place} the slowest time constant is {slowest:.3g} steps ({low:.3g} to "
            f"{high:.3g}). Intervals hold with 95%, unless a mode is too slow to show in "
            f"{self.model.count} steps; modes that lie close together show as one."
        ) + self.may_be_singular * (_SINGULAR if self.model.problem.output_dim > 1 else _NO_SIGN)

    def rows(self) -> list[dict[str, Any]]:
        """One per output and input, if the gains are known."""
        if not self.is_stable or self.shortfall is not None:
            return []
        labels, gains = self.model.problem.labels, self.response.gains
        columns, unknown = ["steady_state_gain", "from", "to"], Excitation.of(self.model).lacking
        return [
            {"output": labels[output], "input": labels[gains.shape[1] + index]}
            | dict(zip(columns, gains[:, output, index].tolist(), strict=True))
            for output, index in np.ndindex(gains.shape[1:])
            if index not in unknown
        ]


def place_text(model: Learnt, point: Array) -> str:
    values = point[model.problem.regressors.newest]
    # A value that is zero but for the noise would show as a long exponent.
    values = np.where(np.abs(values) < 1e-3 * model.fit.point_scale[: len(values)], 0, values)
    return ", ".join(f"{n} = {v:.3g}" for n, v in zip(model.problem.labels, values, strict=True))


def responses_at(model: Learnt, points: Sequence[Array]) -> list[Response]:
    """With all the uncertainty that a gain has."""
    if model not in _ALLOWING:
        _ALLOWING[model] = _allowing_for_slow_errors(model)
    dynamics, signs = _ALLOWING[model], model.problem.signs
    return [Response.at(dynamics, point).widened(_WIDENING).given(signs) for point in points]


def contradictions(model: Learnt) -> list[str]:
    """Of the signs that were given, in the middle of the model's region."""
    if not (problem := model.problem).signs:
        return []
    middle = problem.regressors.at_rest(problem.reachable_region.centre)
    return [
        f"Its gain from {problem.labels[problem.output_dim + j]} to {problem.labels[i]} has not "
        "the sign that was given; check the wiring and the columns, or add a step in that input."
        for i, j in Response.at(model.dynamics, middle).against(problem.signs)
    ]


def _allowing_for_slow_errors(model: Learnt) -> Dynamics:
    """A load that wanders, or a lost mode, is no white noise: it does not average out."""
    dynamics, rows = model.dynamics, model.trusted.used[-MOST_TESTED:]
    if dynamics.posterior.spread is not None:  # it is made for the model's own factor
        return dynamics
    inputs = model.data.points[:, model.problem.regressors.acting[model.problem.output_dim :]]
    kernels = np.r_[wanderings(rows.steps), lost_modes(inputs, rows.steps)]
    if (factor := beside_likeliest(model.exact_on(rows).factor, kernels)) is None:
        return dynamics
    return replace(dynamics, posterior=replace(dynamics.posterior, factor=factor))


def _input_that_is_a_trend(model: Learnt) -> str | None:
    """The model would credit such an input with any creep, which then goes unseen."""
    used, problem = model.trusted.used, model.problem
    inputs = used.points[:, problem.regressors.size :]
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(used)), _TREND)
    left = (inputs - basis @ np.linalg.lstsq(basis, inputs)[0]).var(0)
    is_trend = (left < _LEFT_BY_TREND * inputs.var(0)) & (np.ptp(inputs, axis=0) > 0)
    return problem.labels[problem.output_dim + is_trend.argmax()] if is_trend.any() else None
