"""What a protocol must provide."""

import logging
from abc import ABC, abstractmethod
from pathlib import Path
from types import ModuleType

from local_torch.errors import PlantError
from local_torch.loading import import_extra
from local_torch.systems.connections.signals import Signal

OPENING = 5.0  # seconds


class LinkError(PlantError):
    """The device did not answer, or refused. It may do better later."""


class Link(ABC):
    """Raw values to and from a device. Nothing is opened before `open`."""

    timeout = 1.0  # seconds per request

    @abstractmethod
    def open(self) -> None:
        """Unless it is open. Raises LocalTorchError for a signal that the device does not have."""

    @abstractmethod
    def close(self) -> None:
        """It never raises."""

    def drop(self) -> None:
        """After a failure, so that the next request starts clean."""
        self.close()

    @abstractmethod
    def read(self, signals: list[Signal]) -> list[float]:
        """NaN for one that is bad or stale."""

    @abstractmethod
    def write(self, values: dict[Signal, float]) -> None:
        """Returns once the device has acknowledged them. It is called at every step."""

    def identities(self, address: str) -> set[str]:
        """Two links to one device share at least one. This is for a serial port."""
        return {str(Path(address).resolve()) if Path(address).exists() else address.upper()}

    def raw_range(self, signal: Signal) -> tuple[float, float] | None:
        """Of a signal that holds whole numbers, once the link is open."""
        return None


def library(name: str, extra: str) -> ModuleType:
    """Its own log is silenced, unless the user has set one up: failures come as warnings."""
    module = import_extra(name, extra)
    log = logging.getLogger(name.partition(".")[0])
    if not log.handlers:
        log.addHandler(logging.NullHandler())
    return module
