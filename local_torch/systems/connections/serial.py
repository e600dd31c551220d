"""A board on a serial line, through pyserial. docs/connections.md gives the protocol."""

import operator
import re
import time
from decimal import Context
from functools import reduce
from typing import Any, ClassVar

import numpy as np

from local_torch.checks import listing, whole
from local_torch.errors import LocalTorchError
from local_torch.systems.connections.link import OPENING, Link, LinkError
from local_torch.systems.connections.plant import ConnectedPlant
from local_torch.systems.connections.signals import Signal

_POLL = 0.01  # seconds
_DIGITS = 7  # of a value on the line
# What comes before the dollar sign is boot text, or the rest of a line that was cut.
_LINE = re.compile(rb"\$((\d+) ([^$*]*))\*([0-9A-Fa-f]{1,2})\r?$")


def checksum(text: bytes) -> int:
    return reduce(operator.xor, text, 0)


def framed(text: str) -> bytes:
    return b"$%s*%02X\n" % (text.encode(), checksum(text.encode()))


class SerialLink(Link):
    protocol = module = "serial"
    defaults: ClassVar = {"baudrate": 115200}

    def __init__(self, address: str, signals: list[Signal], options: dict[str, Any]) -> None:
        super().__init__(address, signals, options)
        self._baudrate, self._number = whole("system.baudrate", self._options["baudrate"], 50), 0
        self._names = {signal: str(signal.at or signal.name) for signal in signals}
        for signal, name in self._names.items():
            if not re.fullmatch(r"[\w.]+", name, re.ASCII):
                raise LocalTorchError(
                    f"{signal.name} needs `at`: its name on the line, as one word"
                )

    def _connect(self) -> None:
        options = {"timeout": _POLL, "write_timeout": self.timeout, "exclusive": True}
        try:
            self._client = self._library.Serial(self._address, self._baudrate, **options)
        except (OSError, ValueError) as error:
            raise LinkError(str(error)) from None
        known = self._first_answer()
        for signal, name in self._names.items():
            if name not in known and signal.role != "heartbeat":
                raise LocalTorchError(f"the board has no {name!r}; it gives {listing(list(known))}")

    def _first_answer(self) -> dict[str, str]:
        """Opening resets many boards, so it asks until one has booted."""
        ends = time.monotonic() + OPENING
        while True:
            try:
                return self._exchange("get", max(Link.timeout, self.timeout))
            except LinkError:
                if self._client is None or time.monotonic() > ends:
                    raise

    def drop(self) -> None:
        """The port stays open for as long as it works, since opening it would reset the board."""

    def _exchange(self, request: str, timeout: float) -> dict[str, str]:
        self._number, ends, rest = self._number % 9999 + 1, time.monotonic() + timeout, b""
        port = self._client
        try:
            port.write(framed(f"{self._number} {request}"))
            while time.monotonic() < ends + timeout * bool(port.in_waiting):
                *lines, rest = (rest + port.read(port.in_waiting or 1)).split(b"\n")
                for found in filter(None, map(_LINE.search, lines)):
                    if found[2] == b"%d" % self._number and checksum(found[1]) == int(found[4], 16):
                        pairs = (word.partition("=") for word in found[3].decode("latin-1").split())
                        return {name: value for name, _, value in pairs}
        except self._library.SerialTimeoutException:
            pass
        except OSError as error:
            self.close()
            raise LinkError(str(error)) from None
        raise LinkError(f"no valid answer within {timeout:g} s; check the baudrate and the sketch")

    def read(self, signals: list[Signal]) -> list[float]:
        answer = self._exchange("get", self.timeout)
        return [_number(answer.get(self._names[signal], "")) for signal in signals]

    def write(self, values: dict[Signal, float]) -> None:
        """Every `set` is a heartbeat, also one without a value."""
        pairs = (f"{self._names[signal]}={value:.{_DIGITS}g}" for signal, value in values.items())
        self._exchange(" ".join(["set", *pairs]), self.timeout)

    def near(self, signal: Signal, raw: float) -> list[float]:
        digits = Context(_DIGITS)
        held = digits.create_decimal_from_float(raw)
        return [float(held), float(digits.next_minus(held)), float(digits.next_plus(held))]


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:  # such as an Arduino's "ovf"
        return np.nan


class SerialPlant(ConnectedPlant):
    link_type = SerialLink
