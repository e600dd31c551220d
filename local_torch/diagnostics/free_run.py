"""Predictions that feed on themselves, and how they are scored."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from local_torch.checks import Array
from local_torch.diagnostics.baseline import Baseline
from local_torch.dynamics.dynamics import Dynamics
from local_torch.dynamics.spreading import BLOCK
from local_torch.estimation.kalman import Estimate
from local_torch.thresholds import NORMAL_95


@dataclass(frozen=True)
class FreeRun:
    """From a belief on, given only the inputs. Tables are (steps + 1, outputs), the start first."""

    dynamics: Dynamics
    start: Estimate
    inputs: Array  # (steps, inputs)
    readings: Array  # NaN for one that does not count
    baselines: dict[str, Baseline] = field(default_factory=dict)

    @cached_property
    @np.errstate(all="ignore")
    def predicted(self) -> dict[str, Array]:
        """By "model" and by each baseline. Least squares does best on the readings as they are."""
        paths = {"model": self.dynamics.halting.mean_paths(self.start.state, self.inputs[None])[0]}
        for name, baseline in self.baselines.items():
            paths[name] = baseline.path(self.start.as_read, self.inputs)
        return {name: path[:, : self.readings.shape[1]] for name, path in paths.items()}

    @cached_property
    @np.errstate(all="ignore")
    def misses(self) -> dict[str, Array]:
        """Predicted less measured: NaN without a reading, and infinite after a divergence."""
        found = {}
        for name, predicted in self.predicted.items():
            misses = self.dynamics.problem.difference(predicted, self.readings)
            found[name] = np.where(np.isnan(misses) & ~np.isnan(self.readings), np.inf, misses)
        return found

    @cached_property
    @np.errstate(all="ignore")
    def std(self) -> Array:
        """What the model expects of its misses, the sensors' noise included."""
        dynamics, state, covariance = self.dynamics.halting, self.start.state, self.start.covariance
        variances = [covariance.diagonal()[None]]
        for chunk in np.split(self.inputs, range(BLOCK, len(self.inputs), BLOCK)):
            means, covariances = dynamics.propagate(state, chunk[None], covariance)
            state, covariance = means[0, -1], covariances[0, -1]
            variances.append(np.einsum("tii->ti", covariances[0, 1:]).copy())
        outputs = np.concatenate(variances)[:, : self.readings.shape[1]]
        return np.sqrt(outputs + dynamics.sensor_std**2)


@np.errstate(all="ignore")
def rmse(misses: Array) -> Array:
    """Per output, over the misses that are not NaN; NaN if there is none."""
    return np.sqrt(np.nansum(misses**2, axis=0) / (~np.isnan(misses)).sum(0))


@np.errstate(all="ignore")
def coverage(misses: Array, std: Array) -> Array:
    """Per output, the share of those misses that lie within the 95% band."""
    is_inside = np.isfinite(misses) & (np.abs(misses) <= NORMAL_95 * std)
    return is_inside.sum(0) / (~np.isnan(misses)).sum(0)
