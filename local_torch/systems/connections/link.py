"""What a protocol must provide."""

import logging
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from local_torch.checks import one_of
from local_torch.errors import PlantError
from local_torch.loading import import_extra
from local_torch.systems.connections.signals import Signal

OPENING = 5.0  # seconds


class LinkError(PlantError):
    """The device did not answer, or refused. It may do better later."""


class Link(ABC):
    """Raw values to and from a device, which must be open for that."""

    protocol: ClassVar[str]  # also the name of its extra
    module: ClassVar[str]
    defaults: ClassVar[dict[str, Any]]  # of its options
    signal_keys: ClassVar[tuple[str, ...]] = ()
    timeout = 1.0  # seconds per request

    def __init__(self, address: str, signals: list[Signal], options: dict[str, Any]) -> None:
        self._library = import_extra(self.module, self.protocol)
        # Failures come as warnings, so its own log is silent unless the user has set one up.
        logging.getLogger(self.module.partition(".")[0]).addHandler(logging.NullHandler())
        for key in options:
            one_of(f"option of system={self.protocol}", key, self.defaults)
        self._options = self.defaults | {k: v for k, v in options.items() if v is not None}
        self._address, self._signals = address, signals
        self._client: Any = None

    def open(self) -> None:
        """Unless it is open. Raises LocalTorchError for a signal that the device does not have."""
        if self._client is None:
            try:
                self._connect()
            except BaseException:
                self.close()
                raise

    def close(self) -> None:
        if self._client is not None:
            with suppress(Exception):
                self._disconnect()
        self._client = None

    def drop(self) -> None:
        """After a failure, so that the next request starts clean."""
        self.close()

    @abstractmethod
    def _connect(self) -> None:
        """Sets `_client`, and checks the signals."""

    def _disconnect(self) -> None:
        self._client.close()

    @abstractmethod
    def read(self, signals: list[Signal]) -> list[float]:
        """NaN for one that is bad or stale."""

    @abstractmethod
    def write(self, values: dict[Signal, float]) -> None:
        """Returns once the device has acknowledged them. It is called at every step."""

    def identities(self) -> set[str]:
        """Two links to one device share at least one. This is for a serial port."""
        port = Path(self._address)
        return {str(port.resolve()) if port.exists() else self._address.upper()}

    def raw_range(self, signal: Signal) -> tuple[float, float] | None:
        """Of a signal that holds whole numbers, once the link is open."""
        return None

    def near(self, signal: Signal, raw: float) -> list[float]:
        """Of any other signal: what a write makes of a value, and the neighbours of that."""
        return [raw]


def near_in_float32(raw: float) -> list[float]:
    held = np.float32(raw)
    return [float(held), *np.nextafter(held, np.array([-np.inf, np.inf], np.float32)).tolist()]
