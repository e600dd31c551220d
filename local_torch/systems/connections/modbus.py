"""Modbus over TCP or RTU, through pymodbus."""

import re
import time
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from local_torch.checks import one_of, whole
from local_torch.errors import LocalTorchError
from local_torch.systems.connections.link import OPENING, Link, LinkError, near_in_float32
from local_torch.systems.connections.lock import endpoints
from local_torch.systems.connections.plant import ConnectedPlant
from local_torch.systems.connections.signals import Signal

_READERS = {  # pymodbus's method, and its function code
    "holding": ("read_holding_registers", 3),
    "input": ("read_input_registers", 4),
    "coil": ("read_coils", 1),
    "discrete": ("read_discrete_inputs", 2),
}
_TROUBLES = {  # the exceptions that do not blame the request
    4: "the device has failed",
    5: "the device is busy",
    6: "the device is busy",
    10: "the gateway has no path to this unit",
    11: "the gateway gets no answer from this unit",
}
_TYPES = ("int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64")
_ORDERS = ("big", "little")


@dataclass(frozen=True)
class Place:
    table: str
    address: int
    dtype: np.dtype | None  # None for a bit
    swaps_words: bool
    swaps_bytes: bool

    @staticmethod
    def of(signal: Signal, word_order: str) -> "Place":
        found = re.fullmatch(rf"({'|'.join(_READERS)}) +(\d+)", str(signal.at))
        if found is None:
            raise LocalTorchError(
                f"{signal.name} needs `at`: one of {', '.join(_READERS)}, and an address from 0, "
                f"as in 'holding 10'; got {signal.at!r}"
            )
        table, options = found[1], signal.options
        if signal.role in ("input", "heartbeat") and table not in ("holding", "coil"):
            raise LocalTorchError(
                f"{signal.name} is written, so it must be a holding register or a coil"
            )
        kind = one_of(f"type of {signal.name}", options.get("type", "uint16"), _TYPES)
        words = one_of("word_order", options.get("word_order", word_order), _ORDERS)
        swaps_bytes = one_of("byte_order", options.get("byte_order", "big"), _ORDERS) == "little"
        dtype = None if table in ("coil", "discrete") else np.dtype(kind).newbyteorder(">")
        address = whole(f"the address of {signal.name}", int(found[2]), 0, 65535)
        return Place(table, address, dtype, words == "little", swaps_bytes)

    @property
    def count(self) -> int:
        return 1 if self.dtype is None else self.dtype.itemsize // 2

    def _ordered(self, words: np.ndarray) -> np.ndarray:
        """From the device's order to the most significant byte first, or back."""
        words = words[::-1].copy() if self.swaps_words else words
        return words.byteswap() if self.swaps_bytes else words

    def decoded(self, registers: list[int]) -> float:
        assert self.dtype is not None
        return float(self._ordered(np.array(registers, ">u2")).view(self.dtype)[0])

    def encoded(self, value: float) -> list[int]:
        assert self.dtype is not None
        number = value if self.dtype.kind == "f" else round(value)
        return self._ordered(np.array([number], self.dtype).view(">u2")).tolist()


class ModbusLink(Link):
    protocol, module = "modbus", "pymodbus.client"
    defaults: ClassVar = {
        "unit": 1,
        "word_order": "big",
        "baudrate": 19200,
        "parity": "E",
        "stopbits": 1,
    }
    signal_keys = ("type", "word_order", "byte_order")

    def __init__(self, address: str, signals: list[Signal], options: dict[str, Any]) -> None:
        super().__init__(address, signals, options)
        given = self._options
        self._unit = whole("system.unit", given["unit"], 0, 255)
        self._places = {signal: Place.of(signal, given["word_order"]) for signal in signals}
        self._line: dict[str, Any] = {
            "port": address,
            "baudrate": whole("system.baudrate", given["baudrate"], 50),
            "parity": one_of("parity", given["parity"], ["E", "O", "N"]),
            "stopbits": whole("system.stopbits", given["stopbits"], 1, 2),
        }
        if tcp := re.fullmatch(r"tcp://([^:/]+)(?::(\d+))?", address):
            self._line = {"host": tcp[1], "port": int(tcp[2] or 502)}
        elif "://" in address:
            raise LocalTorchError(
                f"system.address must be tcp://HOST:PORT or a serial port, got {address!r}"
            )
        self._is_tcp, self._is_checked = bool(tcp), False
        self._unanswered_since: float | None = None

    def identities(self) -> set[str]:
        """Units behind a gateway are devices of their own, but one alone answers to 0, 1 or 255."""
        if not self._is_tcp:
            return super().identities()
        unit = 1 if self._unit in (0, 255) else self._unit
        return {f"{end} {unit}" for end in endpoints(**self._line)}

    def open(self) -> None:
        if self._client is not None and self._client.comm_params.timeout_connect != self.timeout:
            self.close()
        super().open()

    def _connect(self) -> None:
        kind = self._library.ModbusTcpClient if self._is_tcp else self._library.ModbusSerialClient
        self._client = kind(**self._line, timeout=self.timeout, retries=0)
        if not self._client.connect():
            raise LinkError("the connection cannot be opened")
        if not self._is_tcp and self._unanswered_since is not None:
            self._outwait_late_answers(self._unanswered_since)
        if not self._is_checked:
            self._check_places()

    def _outwait_late_answers(self, since: float) -> None:
        """RTU's answers have no number, so one that comes late would pass for the next.

        A device answers in order. Once it answers anything, it gets as long again to work off its
        queue, and pymodbus drops those answers before it sends.
        """
        place = next(iter(self._places.values()))
        self._exchange(_READERS[place.table][0], place.address, count=place.count)
        time.sleep(min(time.monotonic() - since, OPENING) + self.timeout)
        self._unanswered_since = None

    def _check_places(self) -> None:
        for signal, place in self._places.items():
            if (answer := self._read(place)).isError():
                lack = f"{signal.name}: the device has no {signal.at}; addresses count from 0"
                raise _refusal(answer, lack)
        self._is_checked = True

    def _exchange(self, method: str, *arguments: Any, **options: Any) -> Any:
        self._unanswered_since = self._unanswered_since or time.monotonic()
        try:
            return getattr(self._client, method)(*arguments, **options, device_id=self._unit)
        except BaseException as error:  # garbage may raise anything in the decoder
            self.close()  # also after an interrupt, since the answer may yet come
            raise (LinkError(str(error)) if isinstance(error, Exception) else error) from None

    def _matched(self, answer: Any, function: int, fits: bool) -> Any:
        """pymodbus checks neither the function code of an answer nor what it holds."""
        if answer.function_code & 0x7F != function or not (fits or answer.isError()):
            self.close()
            raise LinkError("an answer does not belong to its request")
        self._unanswered_since = None
        return answer

    def _read(self, place: Place) -> Any:
        method, function = _READERS[place.table]
        answer = self._exchange(method, place.address, count=place.count)
        count = len(answer.bits) // 8 if place.dtype is None else len(answer.registers)
        return self._matched(answer, function, count == place.count)

    def _write(self, place: Place, value: float) -> Any:
        if place.dtype is None:
            answer = self._exchange("write_coil", place.address, bit := bool(round(value)))
            function, is_echo = 5, answer.bits[:1] == [bit]
        elif len(words := place.encoded(value)) == 1:
            answer = self._exchange("write_register", place.address, words[0])
            function, is_echo = 6, answer.registers == words
        else:
            answer = self._exchange("write_registers", place.address, words)
            function, is_echo = 16, answer.count == len(words)
        return self._matched(answer, function, is_echo and answer.address == place.address)

    def read(self, signals: list[Signal]) -> list[float]:
        values = []
        for place in map(self._places.__getitem__, signals):
            if (answer := self._read(place)).isError():
                values.append(np.nan)
            elif place.dtype is None:
                values.append(float(answer.bits[0]))
            else:
                values.append(place.decoded(answer.registers))
        return values

    def write(self, values: dict[Signal, float]) -> None:
        for signal, value in values.items():
            if (answer := self._write(self._places[signal], value)).isError():
                raise _refusal(answer, f"the device refuses to write {signal.name}")

    def raw_range(self, signal: Signal) -> tuple[float, float] | None:
        if (dtype := self._places[signal].dtype) is None:
            return 0, 1
        return None if dtype.kind == "f" else (np.iinfo(dtype.name).min, np.iinfo(dtype.name).max)

    def near(self, signal: Signal, raw: float) -> list[float]:
        return near_in_float32(raw) if signal.options.get("type") == "float32" else [raw]


def _refusal(answer: Any, otherwise: str) -> LinkError:
    code = answer.exception_code
    return LinkError(f"{_TROUBLES.get(code, otherwise)} (exception {code})")


class ModbusPlant(ConnectedPlant):
    link_type = ModbusLink
