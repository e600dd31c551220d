"""Transfer functions that are fitted to the readings themselves, by the output-error method.

A GP has many more slopes to learn than a process model has parameters, and tends to learn two close
lags as one. If one form per input leaves nothing but white noise of an output, these fits are the
likeliest ones, and much surer. With u and y counted from the operating point:

    y = sum over the inputs of G(u + a u**2 + b u y + c y**2) + a constant + the start's transients

The second-order terms take up a plant's curvature, so that G is its linearisation at that point.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import fftconvolve, lfilter
from scipy.special import chdtri

from local_torch.checks import Array, finite
from local_torch.dynamics.forms import INTEGRATING, SETTLING, Form, Transfer
from local_torch.thresholds import RARE

_AGES = 12  # of Box and Pierce's test that the errors are white
_UNSEEN = 5.0  # over the root of the rows: the autocorrelation that this test may let pass
_WILD = 1e6  # times the readings' range: an error that only an unstable trial has
_SAMPLES, _SETTLED = 400, 5  # time constants, after which a response has shown


@dataclass(frozen=True)
class Stretch:
    """An unbroken run of transitions, counted from the operating point."""

    inputs: Array  # (steps, inputs)
    readings: Array  # (steps + 1,)
    is_used: Array  # (steps,): whether the reading after a step counts

    @cached_property
    def terms(self) -> Array:
        """(inputs, 4, steps). An input with two values cannot show a curvature of its own."""
        y, terms = self.readings[:-1], []
        for u in self.inputs.T:
            terms.append([u, u**2 * (len(np.unique(u)) > 2), u * y, y**2])
        return np.array(terms)

    def errors(self, transfers: dict[int, Transfer]) -> tuple[Array, int]:
        """Under these transfer functions, by input. Also how many other weights were fitted."""
        times, left = np.arange(len(self.readings), dtype=float), self.readings[1:]
        columns = [times[1:] ** 0]
        for index, (form, parameters) in transfers.items():
            pulse = np.diff(form.response(parameters, times))
            linear, *curved = fftconvolve(self.terms[index], pulse[None], axes=1)[:, : len(left)]
            modes = np.exp(np.outer(form.poles(parameters), times[1:]))
            columns += [*curved, *(modes.real + modes.imag), *[times[1:]] * form.is_integrating]
            left = left - linear
        table, left = np.transpose(columns)[self.is_used], left[self.is_used]
        if not (np.isfinite(table).all() and np.abs(left).max() < _WILD * np.ptp(self.readings)):
            return self.readings[1:][self.is_used], 0
        table /= np.abs(table).max(0) + 1e-300
        return left - table @ np.linalg.lstsq(table, left, rcond=1e-8)[0], table.shape[1]


@dataclass(frozen=True)
class _Fit:
    transfers: dict[int, Transfer]
    errors: Array
    slopes: Array  # of the errors, in the parameters
    weights: int  # that were fitted besides

    @staticmethod
    def of(stretch: Stretch, starts: dict[int, Transfer]) -> "_Fit":
        forms = {index: form for index, (form, _) in starts.items()}
        low = np.concatenate([form.lowest for form in forms.values()])
        start = np.concatenate([parameters for _, parameters in starts.values()])
        found = least_squares(
            lambda joined: stretch.errors(_split(forms, joined))[0],
            np.maximum(start, low + 1e-3),
            bounds=(low, np.inf),
            x_scale="jac",
            ftol=1e-4,
            max_nfev=25,
        )
        transfers = _split(forms, found.x)
        return _Fit(transfers, found.fun, found.jac, stretch.errors(transfers)[1])

    @property
    def bic(self) -> float:
        rows, parameters = self.slopes.shape
        return rows * np.log(self.errors @ self.errors) + (parameters + self.weights) * np.log(rows)

    def is_white(self, is_used: Array) -> bool:
        errors = np.zeros(len(is_used))
        errors[is_used] = self.errors
        products = np.array([errors[age:] @ errors[:-age] for age in range(1, _AGES + 1)])
        statistic = len(self.errors) * np.square(products / (errors @ errors)).sum()
        return bool(statistic < chdtri(_AGES, RARE))

    def sampled(self, is_used: Array, memory: float) -> dict[int, Transfer]:
        """With parameters (1 + samples, size), the likeliest first.

        They allow for as much noise with this time constant as would pass for white.
        """
        rows, size = self.slopes.shape
        std = np.sqrt(self.errors @ self.errors / (rows - size - self.weights))
        white, pushes = np.random.default_rng(0).standard_normal((2, _SAMPLES // 2, len(is_used)))
        kept = np.exp(-1 / memory)
        slow = lfilter([np.sqrt((1 - kept**2) * _UNSEEN / rows**0.5)], [1, -kept], pushes)
        offsets = std * (white + slow)[:, is_used] @ np.linalg.pinv(self.slopes).T
        forms = {index: form for index, (form, _) in self.transfers.items()}
        joined = np.concatenate([parameters for _, parameters in self.transfers.values()])
        samples = _split(forms, joined + np.r_[0 * offsets[:1], offsets, -offsets])
        return {i: (form, np.maximum(rows, form.lowest)) for i, (form, rows) in samples.items()}


def _split(forms: dict[int, Form], joined: Array) -> dict[int, Transfer]:
    ends = np.cumsum([len(form.lowest) for form in forms.values()])
    parts = np.split(joined, ends[:-1], axis=-1)
    return {index: (form, part) for (index, form), part in zip(forms.items(), parts, strict=True)}


def refitted(stretch: Stretch, starts: dict[int, Transfer], steps: int) -> dict[int, Transfer]:
    """As `_Fit.sampled`, or empty unless the errors are white. A response shows within `steps`.

    Each input in turn tries the other forms of its kind, and takes one that lowers the BIC.
    """
    best = _Fit.of(stretch, starts)
    for index, (first, _) in starts.items():
        for form in INTEGRATING if first.is_integrating else SETTLING:
            # In a response that showed no lead, one would only cancel a lag.
            if form == best.transfers[index][0] or form.has_lead > first.has_lead:
                continue
            start = form, _likest(form, best.transfers[index], steps)
            fit = _Fit.of(stretch, best.transfers | {index: start})
            if fit.bic < best.bic and form.fastest(fit.transfers[index][1]) < np.pi / 2:
                best = fit
    return best.sampled(stretch.is_used, steps / _SETTLED) if best.is_white(stretch.is_used) else {}


def _likest(form: Form, other: Transfer, steps: int) -> Array:
    """Parameters with about the same step response."""
    times, (known, parameters) = np.arange(steps + 1.0), other
    path = known.response(parameters, times)
    guesses = finite(np.array(form.guesses(path, min(int(parameters[1]) + 4, steps // 2))))
    guesses = np.maximum(guesses, form.lowest + 1e-3)
    misses = [np.square(form.response(guess, times) - path).sum() for guess in guesses]
    return guesses[np.fmin(misses, np.inf).argmin()]
