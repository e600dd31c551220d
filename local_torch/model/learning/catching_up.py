"""Adds the transitions since the last fit to its posterior, without training."""

from dataclasses import dataclass, replace

import numpy as np

from local_torch.checks import Array
from local_torch.model.learning.data import Data
from local_torch.model.learning.fit import Fit
from local_torch.model.learning.learner import Learner
from local_torch.model.prior import Prior
from local_torch.posterior.posterior import Posterior


@dataclass(frozen=True)
class CaughtUp:
    learner: Learner
    fit: Fit
    prior: Prior
    posterior: Posterior
    innovations: Array  # (states, transitions since the fit); 0 for one that is not learnt from
    slopes: Array | None  # under sensor noise, those of the last few transitions

    @staticmethod
    def at_fit(learner: Learner, fit: Fit, prior: Prior, data: Data) -> "CaughtUp":
        posterior = learner.posterior(fit, prior, data)
        slopes = None if fit.slopes is None else fit.slopes[-learner.problem.lags :]
        return CaughtUp(learner, fit, prior, posterior, np.empty((len(posterior.noise), 0)), slopes)

    def extended(self, data: Data) -> "CaughtUp":
        """To all of `data`, which begins with what is known."""
        known = self.fit.count + self.innovations.shape[1]
        new, posterior, slopes = data[known:], self.posterior, self.slopes
        innovations = np.zeros((len(posterior.noise), len(new)))
        if slopes is None and new.usable.any():
            learnt = new.learnt
            posterior = posterior.extended(
                learnt.points, self.learner.residuals(self.prior, learnt)
            )
            innovations[:, new.usable] = posterior.factor.innovations
        elif slopes is not None:
            # One by one: each transition's noise has the slopes of the model just before it.
            for row in range(known, len(data)):
                one = data[row : row + 1]
                slope = self.learner.sensing.slopes(self.prior, posterior, one.points)
                slopes = np.r_[slopes[-self.learner.problem.lags :], slope]
                if one.usable[0]:
                    recent = data[row + 1 - len(slopes) : row + 1]
                    band = self.fit.band(recent.learnt, slopes[recent.usable])
                    assert band is not None
                    residuals = self.learner.residuals(self.prior, one)
                    posterior = posterior.extended(one.points, residuals, band[:, -1:])
                    innovations[:, row - known] = posterior.factor.innovations[:, 0]
        innovations = np.c_[self.innovations, innovations]
        return replace(self, posterior=posterior, innovations=innovations, slopes=slopes)
