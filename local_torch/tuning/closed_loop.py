"""PID loops around linear plants. Signals count in half widths of the region, and times in steps.

`gains`, (loops, 3), holds kp, ti and td, for the controller of `PID`:

    C(z) = kp (1 + 1 / (ti (z - 1)) + td (z - 1) / ((1 + lag) z - lag))        lag = td / 10
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from local_torch.checks import Array
from local_torch.dynamics.response import Response
from local_torch.pid import FILTER
from local_torch.problem.pairs import Pair

# Radians per step. The even part resolves the phase of a long dead time.
FREQUENCIES = np.sort(np.r_[np.geomspace(1e-4, 3, 220), np.linspace(0.03, np.pi, 130)])
_DOUBLINGS = 11  # of the steps over which an error is summed


def controller_at(gains: Array, frequencies: Array = FREQUENCIES) -> Array:
    """(frequencies, loops)"""
    (kp, ti, td), z = gains.T, np.exp(1j * frequencies)[:, None]
    return kp * (1 + 1 / (ti * (z - 1)) + td * (z - 1) / (z + td / FILTER * (z - 1)))


def noise_gain(gains: Array) -> Array:
    """(loops,): the deviation of the input's move per step, for white noise of deviation 1."""
    (kp, ti, td), lag = gains.T, gains[:, 2] / FILTER
    kick, pole = td / (1 + lag), lag / (1 + lag)
    first, second = 1 + kick, 1 / ti - 1 - kick * (2 - pole)
    return np.abs(kp) * np.sqrt(first**2 + second**2 + kick**2 * (1 - pole) ** 3 / (1 + pole))


@dataclass(frozen=True)
class Plants:
    """`x' = a x + b u` and `y = c x`, with the inputs and outputs of the loops alone."""

    a: Array  # (plants, states, states)
    b: Array  # (plants, states, loops)
    c: Array  # (loops, states)
    transfer: Array  # (plants, frequencies, loops, loops)
    is_closed: Array  # (plants, loops): the others are in manual

    @staticmethod
    def of(responses: Sequence[Response], pairs: Sequence[Pair], scale: Array) -> "Plants":
        regressors, (outputs, inputs) = responses[0].regressors, np.transpose(pairs)
        units = scale[regressors.quantity]
        slopes = np.concatenate([response.slopes for response in responses])
        scaled = Response(regressors, slopes * units / units[: regressors.outputs, None])
        a, b = scaled.matrices
        transfer = scaled.transfer(np.exp(1j * FREQUENCIES))[..., outputs[:, None], inputs]
        is_closed = np.ones((len(a), len(pairs)), dtype=bool)
        return Plants(a, b[..., inputs], np.eye(regressors.size)[outputs], transfer, is_closed)

    def chosen(self, rows: Array | list[int], is_closed: Array | bool = True) -> "Plants":
        parts = {name: getattr(self, name)[rows] for name in ["a", "b", "transfer"]}
        return replace(self, **parts, is_closed=self.is_closed[rows] & is_closed)

    def return_difference(self, gains: Array) -> Array:
        """`I + G C`, the inverse of the sensitivity: (plants, frequencies, loops, loops)."""
        both = self.is_closed[:, None, :, None] & self.is_closed[:, None, None]
        return np.eye(len(gains)) + self.transfer * (both * controller_at(gains)[:, None])

    def sensitivity(self, gains: Array) -> Array:
        """(plants, frequencies): its largest singular value."""
        matrix = self.return_difference(gains)
        if len(gains) > 2:
            return 1 / np.linalg.svd(matrix, compute_uv=False)[..., -1]
        if len(gains) == 1:
            return 1 / np.abs(matrix[..., 0, 0])
        # The closed form is thirty times as quick.
        (p, q), (r, s) = np.moveaxis(matrix, (-2, -1), (0, 1))
        squares, product = np.square(np.abs([p, q, r, s])).sum(0) / 2, np.abs(p * s - q * r)
        return np.sqrt(squares + np.sqrt(np.maximum(squares**2 - product**2, 0))) / product

    def _closed(self, gains: Array) -> Array:
        """The matrix of the state (x, integral, derivative, last reading)."""
        (kp, ti, td), loops, size = gains.T[..., None], len(gains), self.c.shape[1]
        state, integral, derivative, last = np.split(
            np.eye(size + 3 * loops), size + loops * np.arange(3)
        )
        reading, lag, is_closed = self.c @ state, td / FILTER, self.is_closed[..., None]
        derivative = (lag * derivative - kp * td * (reading - last)) / (1 + lag)
        following = self.a @ state + self.b @ (is_closed * (integral + derivative - kp * reading))
        own = [integral - kp / ti * reading, derivative, reading]
        return np.concatenate([following, *(is_closed * rows for rows in own)], axis=1)

    def is_stable(self, gains: Array) -> Array:
        return np.abs(np.linalg.eigvals(self._closed(gains))).max(1) < 1

    @np.errstate(all="ignore")
    def _errors(self, gains: Array, pushes: Array) -> Array:
        """(steps, outputs, pushes): the first plant's distance from where these lead it."""
        matrix, size = self.chosen([0])._closed(gains)[0], self.c.shape[1]
        states = -np.linalg.lstsq(np.eye(len(matrix)) - matrix, pushes)[0]
        for _ in range(_DOUBLINGS):
            states, matrix = np.c_[states, matrix @ states], matrix @ matrix
        return (self.c @ states[:size]).reshape(len(gains), -1, len(gains)).swapaxes(0, 1)

    def load_error(self, gains: Array) -> float:
        """The first plant's integral absolute error, summed over a unit load at each input."""
        errors = self._errors(gains, np.pad(self.b[0], [(0, 3 * len(gains)), (0, 0)]))
        # The integrals end at minus the loads, which gives the sum of all later errors.
        rest = np.diag(gains[:, 1] / gains[:, 0]) - errors.sum(0)
        return float(np.abs(errors).sum() + np.abs(rest).sum())

    def overshoot(self, gains: Array, weight: float) -> Array:
        """(loops,): the first plant's, after a setpoint step that the P term sees by `weight`."""
        kp, ti, _ = gains.T
        pushes = np.r_[self.b[0] * kp * weight, np.diag(kp / ti), np.zeros((2 * len(kp), len(kp)))]
        return self._errors(gains, pushes).diagonal(axis1=1, axis2=2).max(0)

    @np.errstate(all="ignore")
    def margins(self, gains: Array) -> Array:
        """(loops, 4), of the first plant, for each loop with the others closed.

        They are the factors by which its gain may fall and rise, and the degrees of phase and the
        steps of dead time that may be added.
        """
        sensitivity = np.linalg.inv(self.chosen([0]).return_difference(gains)[0])
        found = []
        for loop in 1 / sensitivity.diagonal(axis1=1, axis2=2).T - 1:
            real = np.r_[_where_zero(loop.imag, loop.real), loop[-1].real]
            factors = -1 / real[real < 0]
            phases = _where_zero(np.abs(loop) - 1, np.unwrap(np.angle(-loop))) % (2 * np.pi)
            delays = phases / _where_zero(np.abs(loop) - 1, FREQUENCIES)
            ends = factors[factors < 1].max(initial=0), factors[factors > 1].min(initial=np.inf)
            angle = np.degrees(np.minimum(phases, 2 * np.pi - phases).min(initial=np.inf))
            found.append([*ends, angle, delays.min(initial=np.inf)])
        return np.array(found)


def _where_zero(crossing: Array, values: Array) -> Array:
    before = np.flatnonzero(crossing[:-1] * crossing[1:] < 0)
    shares = crossing[before] / (crossing[before] - crossing[before + 1])
    return values[before] + shares * (values[before + 1] - values[before])
