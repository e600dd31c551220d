"""The simplest transfer function that has the step response of the linearisation:

    G(s) = gain (lead s + 1) exp(-dead_time s) / (s**i (a_n s**n + ... + a_1 s + 1))

i is 1 for an integrator. The coefficients are what is fitted: unlike the time constants, they are
smooth in the response where two lags meet and become a damped pair.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import least_squares

from local_torch.checks import Array
from local_torch.dynamics.response import Response

_EXACT = 0.003  # of the response so far: a closer match is worth no parameter
_MATCHED = 0.5  # deviations of the learnt response, as a root mean square
_EFFECT = 3.0  # deviations, beyond which an input has one
_TURN = 0.05  # of the response
_PRICE_OF_A_LEAD = 4.0  # in a response that never turns back, it mostly cancels a lag
_SAMPLES = 200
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


class _Form(NamedTuple):
    """Its parameters are the gain, the dead time, a_1 to a_n, and any lead."""

    order: int
    has_lead: bool = False
    is_integrating: bool = False

    def poles(self, parameters: Array) -> Array:
        return np.roots([*parameters[2 : 2 + self.order][::-1], 1]).astype(complex)

    def response(self, parameters: Array, times: Array) -> Array:
        gain, since = parameters[0], np.maximum(times - parameters[1], 0)
        poles, lead = self.poles(parameters), parameters[-1] * self.has_lead
        others = 1 - poles[:, None] / poles + np.eye(len(poles))
        residues, modes = -(1 + lead * poles) / others.prod(1), np.exp(np.outer(since, poles))
        if self.is_integrating:
            return gain * (since + ((modes - 1) @ (residues / poles)).real)
        return gain * (1 + (modes @ residues).real)

    def guesses(self, path: Array, latest: int) -> list[Array]:
        """For each dead time: the differential equation, integrated, is linear in the rest."""
        depth, found = self.order + self.is_integrating, []
        for dead in range(latest + 1):
            sums = [np.c_[path[dead:], np.ones(len(path) - dead)]]
            for _ in range(depth):
                sums.append(cumulative_trapezoid(sums[-1], axis=0, initial=0))
            own, unit = np.transpose(sums, (2, 0, 1))
            columns = np.c_[unit[depth], -own[: self.order][::-1].T, unit[depth - 1]]
            columns = columns[:, : 1 + self.order + self.has_lead]
            sizes = np.linalg.norm(columns, axis=0) + 1e-300
            gain, *rest = np.linalg.lstsq(columns / sizes, own[self.order])[0] / sizes
            found.append(np.r_[gain, dead, rest[: self.order], np.divide(rest[self.order :], gain)])
        return found


_SETTLING = [_Form(1), _Form(2), _Form(2, True), _Form(3)]
_INTEGRATING = [_Form(order, is_integrating=True) for order in range(3)]


def process_models(response: Response) -> list[list[ProcessModel]]:
    """[output][input]"""
    paths = response.thinned(_SAMPLES).paths(response.telling_steps)
    paths = np.insert(paths, 0, 0, axis=1).transpose(2, 3, 0, 1)
    gains = response.gains if response.is_stable else None
    return [
        [
            _of_pair(pair, None if gains is None else gains[:, i, j], response.regressors.span + 4)
            for j, pair in enumerate(row)
        ]
        for i, row in enumerate(paths)
    ]


@np.errstate(all="ignore")
def _of_pair(paths: Array, gain: Array | None, latest: int) -> ProcessModel:
    """`paths` is (1 + samples, steps + 1). A plant that settles has a `gain`, with its interval."""
    mean, std = paths[0], np.subtract(*np.quantile(paths[1:], [0.84, 0.16], axis=0)) / 2
    if not (np.abs(mean) > _EFFECT * std).any():
        value, *ends = np.quantile(paths[:, -1], [0.5, 0.025, 0.975]) if gain is None else gain
        intervals = {"gain": tuple(map(float, ends)), "dead_time": (0, 0), "time_constants": []}
        return ProcessModel(float(value), intervals=intervals)
    last = len(mean) - 1
    times = np.unique(np.r_[:latest, np.linspace(0, last**0.5, _TIMES) ** 2].clip(1, last).round())
    wanted, rows = paths[:, times.astype(int)], times.astype(int)
    reach = np.maximum.accumulate(np.abs(mean)).clip(np.abs(mean[: latest + 8]).max())
    weights = 1 / (std + _EXACT * reach)[rows]

    def fitted(form: _Form) -> tuple[float, _Form, Array]:
        def whole(free: Array) -> Array:
            return free if gain is None else np.r_[gain[0], free]

        def misses(free: Array) -> Array:
            found = weights * (form.response(whole(free), times) - wanted[0])
            return np.nan_to_num(found, nan=1e6).clip(-1e6, 1e6)

        is_positive = gain is not None or form.is_integrating
        low = np.r_[-np.inf, 0, [1e-6 if is_positive else -np.inf] * form.order]
        low = np.r_[low, [-np.inf] * form.has_lead][int(gain is not None) :]
        guesses = np.nan_to_num(form.guesses(mean, min(latest, last // 2)))[:, -len(low) :]
        start = min(np.maximum(guesses, low + 1e-3), key=lambda free: np.square(misses(free)).sum())
        found = least_squares(misses, start, bounds=(low, np.inf), x_scale="jac", max_nfev=40)
        # One Gauss-Newton step carries the fit to each sample.
        moved = found.x + (weights * (wanted - wanted[0])) @ np.linalg.pinv(found.jac).T
        samples = np.array([whole(free) for free in np.maximum(moved, low)])
        # A third pole is read as a lag beside a damped pair, or not at all. Beyond the Nyquist
        # frequency, a pair is an alias.
        fastest = form.poles(samples[0]).imag.max(initial=0)
        is_readable = fastest < np.pi and (form.order < 3 or fastest > 0)
        price = _PRICE_OF_A_LEAD if form.has_lead and not turns_back else 1
        return price * np.mean(found.fun**2) ** 0.5 if is_readable else np.inf, form, samples

    turns_back = np.abs(np.diff(mean)).sum() > (1 + _TURN) * abs(mean[-1])
    fits, forms = [], sorted(_SETTLING, key=lambda form: form.has_lead and not turns_back)
    for form in forms if gain is not None else [*_INTEGRATING, *forms]:
        fits.append(fitted(form))
        if fits[-1][0] < _MATCHED:
            break
    _, form, samples = min(fits, key=lambda fit: fit[0])
    mismatch = np.abs(form.response(samples[0], np.arange(last + 1)) - mean).max()
    return _described(form, samples, gain, mismatch / np.abs(mean).max())


def _described(form: _Form, samples: Array, gain: Array | None, mismatch: float) -> ProcessModel:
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
