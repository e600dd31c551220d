"""The gains with the least error after a load step, within bounds on sensitivity and noise.

The plants are the samples of the model at each operating point. The search sees only a few, and
gets the decisive one of each point until all points keep the bound.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from local_torch.checks import Array
from local_torch.thresholds import SIGNIFICANCE
from local_torch.tuning.closed_loop import FREQUENCIES, Plants, controller_at, noise_gain

CONFIDENCE, TOLERANCE = 1 - SIGNIFICANCE, 1.005
_ROUNDS, _BANDS = 8, 35
_PENALTY = 30.0  # on the logarithm of an excess over a bound, against that of the error
_RANGES = np.log([[1e-6, 0.1, 1e-3], [1e6, 1e6, 1e4]])  # of kp, ti and td


@dataclass(frozen=True)
class Search:
    plants: Plants  # per operating point the mean and its samples; the error is the first one's
    points: int
    manuals: Sequence[Array]  # which loops are closed, in each case that must keep the bound
    signs: Array  # (loops,): of kp
    robustness: float
    most_noise_gain: Array  # (loops,)
    derivative: bool
    every: int  # periods per step. The PID acts at each, and so does the noise.

    def peaks(self, gains: Array, checks_stability: bool = True) -> Array:
        """(cases, points, samples): of the sensitivity; infinite where the loop is unstable."""
        peaks = []
        for is_closed in self.manuals:
            plants = self.plants.chosen(np.arange(len(self.plants.a)), is_closed)
            is_stable = plants.is_stable(gains) if checks_stability else True
            peaks.append(np.where(is_stable, plants.sensitivity(gains).max(1), np.inf))
        return np.reshape(peaks, (len(peaks), self.points, -1))

    @np.errstate(all="ignore")
    def best(self) -> tuple[Array, float]:
        """The gains, and the peak sensitivity that they keep with `CONFIDENCE` at every point."""
        samples, logs = len(self.plants.a) // self.points, None
        heeded = [(case, 0) for case in range(len(self.manuals))]
        for _ in range(_ROUNDS):
            cases, rows = np.transpose(heeded)
            plants = self.plants.chosen(rows, np.array(self.manuals)[cases])
            if logs is None or not plants.is_stable(self._gains(logs)).all():
                logs = self._start(plants)
            gains = self._gains(logs := self._improved(plants, logs))
            allowed = TOLERANCE * max(self.robustness, plants.sensitivity(gains).max())
            for checks_stability in [False, True]:  # which takes longest
                peaks = self.peaks(gains, checks_stability)
                decisive = peaks.argsort()[..., int(CONFIDENCE * samples)]
                kept = np.take_along_axis(peaks, decisive[..., None], -1)[..., 0]
                if kept.max() > allowed:
                    break
            if not plants.is_stable(gains).all():
                return gains, np.inf
            if kept.max() <= allowed:
                break
            worst = np.unravel_index(np.argsort(-kept, axis=None)[:3], kept.shape)
            heeded += [(c, p * samples + decisive[c, p]) for c, p in zip(*worst, strict=True)]
        else:
            kept = np.quantile(self.peaks(gains), CONFIDENCE, axis=-1, method="higher")
        return gains, float(kept.max())

    def noise_shares(self, gains: Array) -> Array:
        """(loops,): of their bounds."""
        return noise_gain(gains * [1, self.every, self.every]) / self.most_noise_gain

    def _gains(self, logs: Array) -> Array:
        gains = np.zeros((len(self.signs), 3))
        gains[:, : 2 + self.derivative] = np.exp(logs).reshape(len(gains), -1)
        gains[:, 0] *= self.signs
        return gains

    def _excess(self, plants: Plants, gains: Array) -> Array:
        """The logarithms of the noise and of each band's sensitivity, over their bounds."""
        bands = plants.sensitivity(gains).reshape(-1, len(FREQUENCIES) // _BANDS).max(1)
        return np.log(np.r_[self.noise_shares(gains), bands / self.robustness])

    def _cost(self, plants: Plants, logs: Array) -> float:
        gains = self._gains(logs)
        cost = np.log(plants.load_error(gains)) + _PENALTY * self._excess(plants, gains).max(
            initial=0
        )
        return cost if np.isfinite(cost) and plants.is_stable(gains).all() else np.inf

    def _start(self, plants: Plants) -> Array:
        """The best of a few shapes, each scaled to a loop gain at one of some frequencies."""
        starts, places = [], np.searchsorted(FREQUENCIES, np.geomspace(2e-3, 1.5, 14))
        leads = [0.05, 0.5, 1.5] if self.derivative else [0]
        for place, ti, td in itertools.product(places, [0.2, 1.5, 8], leads):
            frequency = FREQUENCIES[[place]]
            shape = np.array([[1, ti / frequency[0], td / frequency[0]]])
            loop = np.abs(plants.transfer[0, place].diagonal() * controller_at(shape, frequency)[0])
            gains = np.c_[1 / loop, np.tile(shape[:, 1:], (len(loop), 1))]
            starts.append(np.log(gains).clip(*_RANGES)[:, : 2 + self.derivative].ravel())
        return min(starts, key=lambda logs: self._cost(plants, logs))

    def _improved(self, plants: Plants, start: Array) -> Array:
        """By sequential quadratic programming. The last variable is the largest excess."""
        ranges = np.tile(_RANGES[:, : 2 + self.derivative], len(self.signs))

        def cost(both: Array) -> float:
            error = np.log(plants.load_error(self._gains(both[:-1])))
            return np.fmin(error, 100) / _PENALTY + both[-1]

        def room(both: Array) -> Array:
            return both[-1] - self._excess(plants, self._gains(both[:-1]))

        # The sensitivity is small again beyond the edge of stability, so steps are kept short.
        best, least, reach = start, self._cost(plants, start), 1.0
        for _ in range(_ROUNDS):
            found = minimize(
                cost,
                np.r_[best, self._excess(plants, self._gains(best)).max(initial=0)],
                method="SLSQP",
                bounds=[*np.clip([best - reach, best + reach], *ranges).T, (0, None)],
                constraints={"type": "ineq", "fun": room},
                options={"ftol": 1e-6, "maxiter": 40},
            ).x[:-1]
            if (cost_there := self._cost(plants, found)) > least + 1e-3:
                reach /= 3
                continue
            is_done = not least - cost_there > 3e-3 or np.abs(found - best).max() < 0.99 * reach
            best, least = found, cost_there
            if is_done:
                break
        return best
