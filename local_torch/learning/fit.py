"""All that a refit decides."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from local_torch.checks import Array
from local_torch.gp.sensors import missing_band, unit_bands
from local_torch.learning.data import Data


class Cause(IntEnum):
    """Why a transition is set aside. The numbers are stored."""

    NONE = 0
    READING = 1  # it ends in a bad reading
    SPOILT = 2  # its regressors hold a bad reading
    FROZEN = 3  # it ends in a frozen reading
    THAWING = 4  # its regressors hold a frozen reading
    STOP = 5  # it hits a saturation or an end stop
    STEP = 6  # the plant did go there, but unlike in any other step
    LOAD = 7  # a disturbance may have acted already, before the estimator noticed it
    PENDING = 8  # it is the last spike or part of a standstill, and may yet prove a fault


ENDS_BADLY = (Cause.READING, Cause.FROZEN)
AT_STOPS = (Cause.STOP, Cause.STEP)  # a soft stop, or one of a hidden state, shows as odd steps


@dataclass(frozen=True, eq=False)
class Fit:
    """The outcome of a refit. Together with the data, a `Fit` determines the posterior."""

    count: int  # transitions that it saw
    point_scale: Array  # see `feature_scale`
    target_scale: Array  # (outputs,)
    parameters: Array  # (outputs, raw parameters of one GP)
    support: Array | None = None  # indices of the points kept, once over budget
    failures: int = 0
    prior_values: Array | None = None  # the prior model's parameters, if they are learnt
    sensor: Array | None = None  # (outputs,): the sensors' variances, unless they count as exact
    slopes: Array | None = None  # (count, outputs, readings): see `unit_bands`
    stretches: Array | None = None  # over budget: indices to train on instead of the support
    causes: Array | None = None  # (count,): a `Cause` each, unless all data are taken on trust
    stops: Array | None = None  # see `Stops`
    first: int = 0  # the first transition that is learnt from, under `memory` or after a change
    holds: Array | None = None  # (outputs, 2): a `Hold` each, if any sensor holds its value
    # (readings, 2, outputs), if any is missing: each one or its guess, and the guess's variance.
    imputed: Array | None = None
    change: int = 0  # the step at which the plant last changed
    adopted: Array | None = None  # the steps that showed it under a controller, and are learnt

    def causes_up_to(self, count: int) -> Array:
        """(count,): `causes`, and none for the transitions that it has not judged."""
        causes = np.zeros(0, dtype=np.int8) if self.causes is None else self.causes[:count]
        return np.pad(causes, (0, count - len(causes)))

    def guesses(self, values: Array, is_missing: Array) -> Array:
        """A table like `imputed`, in which a missing reading may lie anywhere in the region."""
        return np.stack([values, is_missing * self.point_scale[: values.shape[1]] ** 2], axis=1)

    def adopting(self, data: Data) -> Data:
        """With the adopted steps usable, and the forgotten ones not."""
        is_adopted = self.adopted is not None and np.isin(data.steps, self.adopted)
        return replace(data, usable=(data.usable | is_adopted) & (data.steps >= self.first))

    def trusted(self, data: Data) -> Data:
        """The first `count` transitions, with those that are set aside or forgotten unusable."""
        usable = self.adopting(data).usable
        return replace(data, usable=usable if self.causes is None else usable & (self.causes == 0))

    def kept(self, data: Data) -> Data:
        """The transitions on which the GPs are trained."""
        rows = self.support if self.stretches is None else self.stretches
        return (data if rows is None else data[rows]).used

    def band(self, data: Data, slopes: Array | None = None) -> Array | None:
        """The sensors' share of the noise on `data`, by default with the fit's own slopes."""
        if self.sensor is None or self.slopes is None:
            return None
        slopes = self.slopes[data.steps] if slopes is None else slopes
        bands = unit_bands(slopes, data.linked)
        return sum(map(np.multiply, self.sensor, bands), self.missing_band(data, slopes))

    def missing_band(self, data: Data, slopes: Array) -> Array:
        if data.imputed is None:
            return np.zeros((len(self.target_scale), 1, 1))
        unknown = np.square(self.point_scale[: len(self.target_scale)])
        return missing_band(slopes, data.linked, data.imputed, unknown)

    def typical_band(self, data: Data) -> Array | None:
        """(outputs, 1 + lags): what to expect along a plan, from the mean slopes on `data`."""
        if self.sensor is None or self.slopes is None or not len(data):
            return None
        mean = self.slopes[data.steps].mean(0)
        rows = np.arange(1 + mean.shape[1] // len(mean))
        return np.tensordot(self.sensor, unit_bands(np.array([mean] * len(rows)), rows), 1)[:, -1]
