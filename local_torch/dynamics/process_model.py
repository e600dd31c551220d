"""The simplest transfer function that has the step response of the linearisation.

Where the readings themselves tell one more surely, that takes its place: see `output_error`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from local_torch.checks import Array
from local_torch.dynamics.forms import INTEGRATING, SETTLING, Form, Transfer
from local_torch.dynamics.output_error import Stretch, refitted
from local_torch.dynamics.response import Response
from local_torch.thresholds import UNUSUAL

_EXACT = 0.003  # of the response so far: a closer match is worth no parameter
_MATCHED = 0.5  # deviations of the learnt response, as a root mean square
_TURN = 0.05  # of the response
_PRICE_OF_A_LEAD = 4.0  # in a response that never turns back, it mostly cancels a lag
_SAMPLES = 200
_MOST_REFITTED = 4  # inputs of one output; the work grows with their cube
_TIMES = 60  # at which the responses are compared


@dataclass(frozen=True)
class ProcessModel:
    """From one input to one output. Times are in steps.

    Attributes:
        gain: the output's change per unit of the input; for an integrator, that per step.
        time_constants: the slowest mode first, and negative for a lag that is unstable. A damped
            pair, `T**2 s**2 + 2 damping T s + 1`, counts once, with its T.
        lead: the time constant of a zero; negative for an inverse response.
        period, damping: of a damped pair, or else None. The period is `2 pi T`.
        mismatch: the largest distance from the learnt step response, as a share of that.
        intervals: with 95%, of `gain`, `dead_time` and each of the `time_constants`.
    """

    gain: float
    time_constants: tuple[float, ...] = ()
    dead_time: float = 0.0
    is_integrating: bool = False
    lead: float = 0.0
    period: float | None = None
    damping: float | None = None
    mismatch: float = 0.0
    intervals: dict[str, Any] = field(default_factory=dict)

    def in_periods(self, every: int, seconds: float = 1.0) -> "ProcessModel":
        """Of a model whose step is `every` periods of so many `seconds`."""
        step = every * seconds

        def gain(value: float) -> float:
            return value / step if self.is_integrating else value

        def dead_time(steps: float) -> float:
            return max(steps * every - (every - 1) / 2, 0) * seconds  # a step's mean is its middle

        intervals = {
            "gain": tuple(map(gain, self.intervals["gain"])),
            "dead_time": tuple(map(dead_time, self.intervals["dead_time"])),
            "time_constants": [(a * step, b * step) for a, b in self.intervals["time_constants"]],
        }
        return replace(
            self,
            gain=gain(self.gain),
            time_constants=tuple(step * time for time in self.time_constants),
            dead_time=dead_time(self.dead_time),
            lead=self.lead * step,
            period=self.period and self.period * step,
            intervals=intervals,
        )


def process_models(
    response: Response, stretches: Sequence[Stretch | None] = ()
) -> list[list[ProcessModel]]:
    """[output][input]. An output that has one of the `stretches` is fitted to that as well."""
    paths = response.thinned(_SAMPLES).paths(response.telling_steps)
    paths = np.insert(paths, 0, 0, axis=1).transpose(2, 3, 0, 1)
    gains, latest = response.gains if response.is_stable else None, response.regressors.span + 4
    rows = [
        [
            _Pair(pair, None if gains is None else gains[:, i, j], latest)
            for j, pair in enumerate(row)
        ]
        for i, row in enumerate(paths)
    ]
    with np.errstate(all="ignore"):
        return [_of_output(*both) for both in zip_longest(rows, stretches)]


def _of_output(pairs: list["_Pair"], stretch: Stretch | None) -> list[ProcessModel]:
    found = [pair.model() for pair in pairs]
    if stretch is None or any(time < 0 for one in found for time in one.time_constants):
        return found
    starts = {index: pair.transfer for index, pair in enumerate(pairs) if pair.has_shown}
    fits = refitted(stretch, starts, pairs[0].steps) if 0 < len(starts) <= _MOST_REFITTED else {}
    for index, (form, samples) in fits.items():
        direct = pairs[index].described(form, samples, None)
        is_alias = form.fastest(samples[0]) >= np.pi
        if not is_alias and _narrows(direct.intervals["gain"], found[index].intervals["gain"]):
            found[index] = direct
    return found


def _narrows(new: Sequence[float], old: Sequence[float]) -> bool:
    """Whether the interval is surer, has a sign, and does not contradict the old one."""
    overlaps = max(new[0], old[0]) < min(new[1], old[1])
    return overlaps and new[0] * new[1] > 0 and new[1] - new[0] < old[1] - old[0]


class _Pair:
    """`paths` is (1 + samples, steps + 1). A plant that settles has a `gain`, with its interval."""

    def __init__(self, paths: Array, gain: Array | None, latest: int) -> None:
        self._paths, self._gain, self._latest, self._mean = paths, gain, latest, paths[0]
        self._std = np.subtract(*np.quantile(paths[1:], [0.84, 0.16], axis=0)) / 2
        self.steps = len(self._mean) - 1

    @property
    def has_shown(self) -> bool:
        return bool((np.abs(self._mean) > UNUSUAL * self._std).any())

    def model(self) -> ProcessModel:
        if self.has_shown:
            return self.described(*self._simplest, self._gain)
        settled = np.quantile(self._paths[:, -1], [0.5, 0.025, 0.975])
        value, *ends = settled if self._gain is None else self._gain
        intervals = {"gain": tuple(map(float, ends)), "dead_time": (0, 0), "time_constants": []}
        return ProcessModel(float(value), intervals=intervals)

    @property
    def transfer(self) -> Transfer:
        form, samples = self._simplest
        return form, samples[0]

    def described(self, form: Form, samples: Array, gain: Array | None) -> ProcessModel:
        misses = form.response(samples[0], np.arange(len(self._mean))) - self._mean
        return _described(form, samples, gain, np.abs(misses).max() / np.abs(self._mean).max())

    @cached_property
    def _turns_back(self) -> bool:
        return bool(np.abs(np.diff(self._mean)).sum() > (1 + _TURN) * abs(self._mean[-1]))

    @cached_property
    def _simplest(self) -> tuple[Form, Array]:
        """The first form that matches, or else the closest; with its samples."""
        fits, forms = [], sorted(SETTLING, key=lambda form: form.has_lead and not self._turns_back)
        for form in forms if self._gain is not None else [*INTEGRATING, *forms]:
            miss, samples = self._fitted(form)
            fits.append((miss, form, samples))
            if miss < _MATCHED:
                break
        return min(fits, key=lambda fit: fit[0])[1:]

    def _fitted(self, form: Form) -> tuple[float, Array]:
        """How badly it matches, and its parameters for the mean and for each sample."""
        mean, gain, latest, last = self._mean, self._gain, self._latest, self.steps
        spread = np.linspace(0, last**0.5, _TIMES) ** 2
        times = np.unique(np.r_[:latest, spread].clip(1, last).round())
        wanted, rows = self._paths[:, times.astype(int)], times.astype(int)
        reach = np.maximum.accumulate(np.abs(mean)).clip(np.abs(mean[: latest + 8]).max())
        weights = 1 / (self._std + _EXACT * reach)[rows]

        def whole(free: Array) -> Array:
            return free if gain is None else np.r_[gain[0], free]

        def misses(free: Array) -> Array:
            found = weights * (form.response(whole(free), times) - wanted[0])
            return np.nan_to_num(found, nan=1e6).clip(-1e6, 1e6)

        low = form.lowest[int(gain is not None) :]
        if gain is None and not form.is_integrating:
            low[2:] = -np.inf
        guesses = np.nan_to_num(form.guesses(mean, min(latest, last // 2)))[:, -len(low) :]
        start = min(np.maximum(guesses, low + 1e-3), key=lambda free: np.square(misses(free)).sum())
        found = least_squares(misses, start, bounds=(low, np.inf), x_scale="jac", max_nfev=40)
        # One Gauss-Newton step carries the fit to each sample.
        moved = found.x + (weights * (wanted - wanted[0])) @ np.linalg.pinv(found.jac).T
        samples = np.array([whole(free) for free in np.maximum(moved, low)])
        price = _PRICE_OF_A_LEAD if form.has_lead and not self._turns_back else 1
        miss = price * np.mean(found.fun**2) ** 0.5
        # Here a third pole is read as a lag beside a damped pair, or not at all. Beyond the Nyquist
        # frequency, a pair is an alias.
        fastest = form.fastest(samples[0])
        is_readable = fastest < np.pi and (form.order < 3 or fastest > 0)
        return miss if is_readable else np.inf, samples


def _described(form: Form, samples: Array, gain: Array | None, mismatch: float) -> ProcessModel:
    parameters, ends = samples[0], [0.025, 0.975]
    poles = np.array([_slowest_first(form.poles(sample)) for sample in samples])
    is_listed = poles[0].imag >= 0
    times = np.where(poles[0].imag == 0, -1 / poles.real, 1 / np.abs(poles))[:, is_listed]
    pair = next(iter(poles[0, poles[0].imag > 0]), None)
    intervals = {
        "gain": np.quantile(samples[1:, 0], ends) if gain is None else gain[1:],
        "dead_time": np.quantile(samples[1:, 1], ends),
    }
    bands = np.quantile(times, ends, axis=0).T.tolist() if times.size else []
    return ProcessModel(
        gain=float(parameters[0]),
        time_constants=tuple(times[0].tolist()),
        dead_time=round(float(parameters[1]), 3),
        is_integrating=form.is_integrating,
        lead=float(parameters[-1] * form.has_lead) or 0.0,
        period=None if pair is None else float(2 * np.pi / abs(pair)),
        damping=None if pair is None else float(-pair.real / abs(pair)),
        mismatch=float(mismatch),
        intervals={name: tuple(values.tolist()) for name, values in intervals.items()}
        | {"time_constants": [tuple(band) for band in bands]},
    )


def _slowest_first(poles: Array) -> Array:
    return poles[np.lexsort((-poles.imag, -poles.real))]
