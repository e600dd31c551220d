"""From a model to its PID loops: where they must work, which they are, and their gains."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from local_torch.checks import Array, as_vector, between, flag
from local_torch.diagnostics.steady_state import responses_at
from local_torch.diagnostics.verdict import Verdict
from local_torch.dynamics.interaction import pairing, pairs_text
from local_torch.dynamics.operating_point import OperatingPoint, over_region
from local_torch.dynamics.response import Response
from local_torch.errors import LocalTorchError
from local_torch.learning.learnt import Learnt
from local_torch.pid import PID
from local_torch.problem.pairs import Pair
from local_torch.tuning.closed_loop import Plants, noise_gain
from local_torch.tuning.search import CONFIDENCE, TOLERANCE, Search

VALVE_NOISE = 0.05  # the deviation of an input's move per step, in half widths of the region
_SAMPLES = 100
_FEWEST_LEVELS = 10  # of an input that passes for continuous
_OVERSHOOT = 0.1
_NO_DERIVATIVE = 0.02  # a td below this many steps


class NoPid(LocalTorchError):
    """The model is good enough to say that no PID meets the demands."""


@dataclass(frozen=True)
class Design:
    """Gains are (loops, 3): kp in the user's units, and ti and td in periods."""

    verdict: Verdict
    points: Sequence[OperatingPoint]  # the first is the nominal one

    @staticmethod
    def of(learnt: Learnt, every: int, x: Any) -> "Design":
        """At the outputs `x`, or else over the region."""
        problem, dynamics = learnt.problem, learnt.dynamics
        (verdict := Verdict.of(learnt, every)).refuse_if_refuted("tune a PID")
        if x is None:
            if not (points := over_region(dynamics)):
                raise LocalTorchError("the model has no operating point in its region; name one")
            return Design(verdict, points)
        outputs = problem.output_dim
        guess = np.r_[as_vector("the operating point", x, outputs), problem.middle_input]
        point = OperatingPoint.near(dynamics, guess, np.r_[[False] * outputs, problem.settable])
        if point.is_refuted.any():
            raise LocalTorchError(f"no input within the limits holds that point: {point.complaint}")
        return Design(verdict, [point])

    @property
    def learnt(self) -> Learnt:
        return self.verdict.model

    @cached_property
    def responses(self) -> list[Response]:
        found = responses_at(self.learnt, [point.point for point in self.points])
        return [response.thinned(_SAMPLES) for response in found]

    @cached_property
    def pairs(self) -> list[Pair]:
        return pairing(self.learnt.problem, self.responses[0], self.learnt.dynamics.scale)[0]

    def tuned(
        self, pairs: Sequence[Pair], robustness: float, derivative: bool, valve_noise: float
    ) -> "Tuning":
        problem, dynamics, nominal = self.learnt.problem, self.learnt.dynamics, self.responses[0]
        every = self.verdict.every
        robustness, valve_noise = (
            between("robustness", robustness, 1),
            between("valve_noise", valve_noise, 0),
        )
        outputs, inputs = self._checked(pairs)
        # A loop may be put in manual, unless the plant needs it to be stable.
        is_stable = all(response.is_stable for response in self.responses)
        alone = np.eye(len(pairs) * (is_stable and len(pairs) > 1), dtype=bool)
        # From one reading to the next, white noise counts twice and process noise once.
        noise = np.hypot(dynamics.noise_std / 2**0.5, dynamics.sensor_std) * np.sqrt(every)
        search = Search(
            Plants.of(self.responses, pairs, dynamics.scale),
            len(self.points),
            [np.ones(len(pairs), dtype=bool), *alone],
            np.where(nominal.directions[0, outputs, inputs] < 0, -1, 1),
            robustness,
            valve_noise * dynamics.scale[outputs] / noise[outputs],
            flag("derivative", derivative),
            every,
        )
        gains, peak = search.best()
        if peak > TOLERANCE**2 * robustness:
            raise NoPid(self._failure(search, pairs, peak, valve_noise))
        gains[gains[:, 2] < _NO_DERIVATIVE, 2] = 0
        units = np.full(gains.shape, float(every))
        units[:, 0] = dynamics.scale[problem.output_dim + inputs] / dynamics.scale[outputs]
        return Tuning(
            list(pairs), gains * units, self.points[0].steady, search, units, noise[outputs]
        )

    def _checked(self, pairs: Sequence[Pair]) -> Array:
        problem, (outputs, inputs) = self.learnt.problem, np.transpose(pairs)
        if min(len(set(outputs)), len(set(inputs))) < len(pairs):
            raise LocalTorchError("an output or an input can be in one loop only")
        for index in inputs:
            name = problem.labels[problem.output_dim + index]
            if not problem.adjustable[index]:
                raise LocalTorchError(f"{name} cannot be set, so no PID can use it")
            if index in problem.levels and len(problem.levels[index]) < _FEWEST_LEVELS:
                raise NoPid(f"{name} has only a few levels, and a PID needs a continuous input")
        return np.array([outputs, inputs])

    def _failure(self, search: Search, pairs: Sequence[Pair], peak: float, noise: float) -> str:
        kind = "PID" if search.derivative else "PI"
        where = "over the whole region" if len(self.points) > 1 else "at that point"
        what = (
            f"keeps a peak sensitivity of {search.robustness:g}" if peak < np.inf else "is stable"
        )
        remedies = [f"allow a robustness of {peak * 1.02:.3g}"] if peak < np.inf else []
        gains, noisy = replace(search, most_noise_gain=search.most_noise_gain / noise).best()
        if TOLERANCE**2 * noisy < peak:
            remedies.append(
                f"allow a valve noise of {1.1 * noise * search.noise_shares(gains).max():.2g}"
                + f" with a robustness of {noisy * 1.02:.3g}"
                * (noisy > TOLERANCE**2 * search.robustness)
            )
        remedies += ["name one operating point"] * (len(self.points) > 1)
        return (
            f"no {kind} that controls {pairs_text(self.learnt.problem, pairs)} {what} {where}, "
            f"within the bound on valve noise and the model's uncertainty; "
            f"{', or '.join([*remedies, 'explore further'])}"
        )


@dataclass(frozen=True)
class Tuning:
    pairs: list[Pair]
    gains: Array
    steady: Array  # (outputs + inputs,): the nominal operating point
    _search: Search
    _units: Array  # of the gains, as the search has them
    _noise: Array  # (loops,): of a reading

    def loops(self, gains: Array, outputs: int) -> list[PID]:
        """Each holds the operating point."""
        return [
            PID(kp, ti if ti < np.inf else None, td, self.steady[i], i, j, self.steady[outputs + j])
            for (kp, ti, td), (i, j) in zip(gains.tolist(), self.pairs, strict=True)
        ]

    def _scaled(self, gains: Array) -> Array:
        # An integral that is absent would leave a pole at 1.
        return np.minimum(gains / self._units, [np.inf, 1e9, np.inf])

    def peak_sensitivity(self, gains: Array) -> tuple[float, float]:
        """The mean model's at the nominal point, and the bound over all points and samples."""
        peaks = self._search.peaks(self._scaled(gains))
        return peaks[0, 0, 0], np.quantile(peaks, CONFIDENCE, axis=-1, method="higher").max()

    def margins(self, gains: Array) -> Array:
        """See `Plants.margins`; the dead time is in periods."""
        margins = self._search.plants.margins(self._scaled(gains))
        margins[:, 3] *= self._units[:, 1]
        return margins

    def valve_noise(self, gains: Array) -> Array:
        """(loops,): the deviation of each input's move per period, in the user's units."""
        return noise_gain(gains) * self._noise

    @cached_property
    def setpoint_weights(self) -> Array:
        """(loops,): the largest that keeps the overshoot small, or else 0."""
        weights, gains = np.linspace(0, 1, 11), self._scaled(self.gains)
        overshoots = np.array([self._search.plants.overshoot(gains, w) for w in weights])
        return np.where(overshoots <= _OVERSHOOT, weights[:, None], 0).max(0)
