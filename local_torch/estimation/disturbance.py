"""The Kalman filter's disturbance state, for offset-free control: d in `y' = F(x, u) + d`.

d is a random walk. Its process noise is tiny, so that the estimate is calm at steady state. That
noise grows while the plant moves, since the model's error changes on the way. It jumps when a
running mean of the innovations is beyond chance, so that the estimate is quick after a load.
"""

from dataclasses import dataclass, replace

import numpy as np

from local_torch.checks import Array, finite
from local_torch.dynamics.dynamics import Dynamics
from local_torch.thresholds import GATE

_CALM = 1e-5  # the process noise at steady state, as a share of a step's noise variance
LOAD_LASTS = 40  # steps, of a load that the data have shown to wander
_RATES = np.array([[0.4], [0.08]])  # of the running means: for large loads, and for small ones
_CHANCE = 3.3 * np.sqrt(_RATES / (2 - _RATES))  # what they reach by chance, in deviations
_FADING = 0.75  # per step, of the belief that a load not yet noticed had begun by then
_CERTAIN = 4.0  # deviations
_KNOWN = 4.0  # the model knows a place where its variance is below so many times the noise's


@dataclass(frozen=True)
class Disturbance:
    offset: Array  # (outputs,): the mean of d
    covariance: Array  # (outputs, outputs): D
    cross: Array  # (states, outputs): C, the covariance of the state with d
    signature: Array  # (states, outputs): V, the error that a recent step in d leaves in the state
    means: Array  # (rates, outputs): of the innovations, in their deviations
    last_miss: Array  # (outputs,): the last innovation
    # (outputs,): the offset where it last contradicted the earlier data, or else zero. A GP would
    # learn the steps under such a load as a false input gain.
    load: Array
    changed_at: int = 0  # of the model that it adds to; following a change, a model takes d over
    has_jumped: bool = False  # whether the last innovation pointed to a step in d

    @staticmethod
    def none(dynamics: Dynamics, changed_at: int = 0) -> "Disturbance":
        regressors = dynamics.problem.regressors
        zeros, apart = np.zeros(regressors.outputs), np.zeros((regressors.size, regressors.outputs))
        means = np.zeros((len(_RATES), regressors.outputs))
        return Disturbance(zeros, np.diag(zeros), apart, apart, means, zeros, zeros, changed_at)

    def detached(self) -> "Disturbance":
        """For a state that starts again from the readings."""
        return replace(self, cross=0 * self.cross, signature=0 * self.signature)

    def predicted(
        self, dynamics: Dynamics, slope: Array, model_variance: Array, motion: Array
    ) -> tuple["Disturbance", Array]:
        """One step on, and its share of the state's covariance. With the slope A, and E = H':

            D' = D + Q        C' = A C + E D'        share = A C E' + E C' A' + E D' E'

        Over a `motion` of one half width, Q adds up to the model's variance.
        """
        outputs = len(self.offset)
        travel = min(np.abs(motion / dynamics.scale[:outputs]).max(), 1.0)
        walk = _CALM * _step_variance(dynamics) + finite(travel * model_variance)
        if dynamics.posterior.load is not None:
            walk += 2 * dynamics.posterior.load / LOAD_LASTS
        covariance, carried = self.covariance + np.diag(walk), slope @ self.cross
        cross, share = carried.copy(), np.zeros((len(slope), len(slope)))
        cross[:outputs] += covariance
        share[:, :outputs] = cross
        share[:outputs] += carried.T
        signature = _FADING * slope @ self.signature + np.eye(*cross.shape)
        return replace(self, covariance=covariance, cross=cross, signature=signature), share

    def alerted(
        self, misses: Array, std: Array, is_read: Array
    ) -> tuple["Disturbance", Array | None]:
        """Given the innovations. If they point to a step in d, of the variance q:

        D += q        C += V q        share = V q V'
        """
        # One wild reading is a push or a spike. Two in a row, to one side, are a load.
        lasting = np.minimum(np.abs(misses), np.abs(self.last_miss)) * (misses * self.last_miss > 0)
        is_wild = np.abs(misses) > GATE * std
        means = self.means + _RATES * is_read * (np.where(is_wild, 0, misses / std) - self.means)
        is_beyond = (np.abs(means) > _CHANCE) | (is_wild & (lasting > _CHANCE[0] * std))
        misses = np.where(is_read, misses, self.last_miss)
        if not is_beyond.any():
            return replace(self, means=means, last_miss=misses, has_jumped=False), None
        size = np.maximum(np.abs(means * is_beyond).max(0) * std, is_wild * lasting)
        variance = np.square(size * is_beyond.any(0) / np.maximum(self.signature.diagonal(), 1))
        added = self.signature * variance
        alerted = replace(
            self,
            covariance=self.covariance + np.diag(variance),
            cross=self.cross + added,
            means=means * ~is_beyond.any(0),
            last_miss=misses,
            has_jumped=True,
        )
        return alerted, added @ self.signature.T

    def corrected(self, rows: Array, misses: Array, precision: Array, gain: Array) -> "Disturbance":
        """By the innovations of the outputs `rows`, with `precision = inverse(S)`, and K:

        d += C' H' precision misses        D -= C' H' precision H C        C -= K H C
        """
        seen = self.cross[rows]
        own_gain = seen.T @ precision
        covariance = self.covariance - own_gain @ seen
        return replace(
            self,
            offset=self.offset + own_gain @ misses,
            covariance=(covariance + covariance.T) / 2,  # or its rounding errors would grow
            cross=self.cross - gain @ seen,
            signature=self.signature - gain @ self.signature[rows],
        )

    def judged(self, dynamics: Dynamics, model_variance: Array) -> "Disturbance":
        """With `load` up to date. Only where the model knows the plant can it tell one."""
        own, size = self.covariance.diagonal(), np.square(self.offset)
        is_known = model_variance < _KNOWN * _step_variance(dynamics)
        is_load = is_known & (size > _CERTAIN**2 * (own + model_variance))
        if not (is_load.any() or self.load.any()):
            return self
        is_gone = is_known & (size + _CERTAIN * own < _CERTAIN * model_variance + self.load**2 / 4)
        is_gone &= size < _CERTAIN * (own + model_variance)
        is_gone |= _CERTAIN * self.load**2 < model_variance  # beside what the model does not know
        return replace(self, load=np.where(is_load, self.offset, self.load * ~is_gone))


def _step_variance(dynamics: Dynamics) -> Array:
    return dynamics.posterior.noise + 2 * dynamics.sensor_std**2
