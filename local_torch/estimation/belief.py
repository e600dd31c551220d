"""What the estimator holds, and its form in a checkpoint."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.estimation.disturbance import Disturbance
from local_torch.estimation.health import Health, Sensor, Shift
from local_torch.estimation.kalman import Estimate

_OPEN = (Health.JUMP, Health.SPIKE, Health.STILL, Health.STOP, Health.STUCK)


@dataclass(frozen=True)
class Belief:
    """While a sensor may or may not have failed, it holds an estimate for either explanation."""

    estimate: Estimate  # under the likelier one
    trusting: Estimate  # from all readings but those that are ignored
    wary: Estimate | None  # without those that are watched, from before they were
    sensors: tuple[Sensor, ...]
    raw: Array  # (outputs,): each sensor's last reading as it came, for the estimator alone
    recent: Array  # (rows, width + outputs): the last transitions, as believed
    last_trusted: Array  # (outputs,): before the present doubt began
    prior: Estimate | None = None  # the wary one, before the last reading
    blind_steps: int = 0  # since a sensor failed
    gap: Array | None = None  # (outputs,): how far the plant was moved since the last transition
    was_reset: bool = False  # so the next reading need not continue the last
    ages: Array | int = 0  # (outputs,): steps since each sensor last gave something new
    is_lost: bool = False  # a controller has had no reading at all since a reset

    @property
    def health(self) -> Array:
        return np.array([sensor.health for sensor in self.sensors], dtype=np.int8)

    @property
    def is_blind(self) -> bool:
        return self.is_lost or any(sensor.health == Health.FAILED for sensor in self.sensors)

    @property
    def is_doubted(self) -> bool:
        """Whether `estimate` does without a reading."""
        return any(sensor.is_doubted for sensor in self.sensors)

    @property
    def is_ambiguous(self) -> bool:
        """Whether the limits must hold under `trusting` and under `wary`."""
        return any(sensor.health in _OPEN and not sensor.is_ignored for sensor in self.sensors)

    @property
    def is_suspect(self) -> bool:
        """Whether a sensor has been at odds with the model for more than one reading."""
        return any(Health.STILL <= sensor.health <= Health.FAILED for sensor in self.sensors)

    @property
    def is_named(self) -> bool:
        """Whether that has become a finding."""
        return any(Health.STOP <= sensor.health <= Health.FAILED for sensor in self.sensors)

    @property
    def is_under_load(self) -> bool:
        disturbance = self.estimate.disturbance
        return disturbance is not None and bool(disturbance.load.any())

    @property
    def is_surprised(self) -> bool:
        """By the last reading, or by the last few together."""
        disturbance = self.estimate.disturbance
        has_jumped = disturbance is not None and disturbance.has_jumped
        return has_jumped or not all(sensor.is_settled for sensor in self.sensors)

    def to_dict(self) -> dict[str, Any]:
        sensors = [asdict(sensor) | {"health": int(sensor.health)} for sensor in self.sensors]
        return asdict(self) | {"sensors": sensors}

    @staticmethod
    def from_dict(stored: dict[str, Any]) -> "Belief":
        parts: dict[str, Any] = {
            n: _estimate(stored[n]) for n in ["estimate", "trusting", "wary", "prior"]
        }
        parts["sensors"] = tuple(map(_sensor, stored["sensors"]))
        return Belief(**stored | parts)


def _sensor(stored: Any) -> Sensor:
    shift = stored["shift"] and Shift(**stored["shift"])
    return replace(Sensor(**stored), health=Health(stored["health"]), shift=shift)


def _estimate(stored: Any) -> Estimate | None:
    if stored is None:
        return None
    disturbance = stored["disturbance"] and Disturbance(**stored["disturbance"])
    return replace(Estimate(**stored), disturbance=disturbance)
