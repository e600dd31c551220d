"""Modbus over TCP or RTU, through pymodbus."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from local_torch.checks import one_of, whole
from local_torch.errors import LocalTorchError
from local_torch.systems.connections.link import Link, LinkError, library
from local_torch.systems.connections.plant import ConnectedPlant
from local_torch.systems.connections.signals import Signal

_READERS = {
    "holding": "read_holding_registers",
    "input": "read_input_registers",
    "coil": "read_coils",
    "discrete": "read_discrete_inputs",
}
_TYPES = [f"{kind}{bits}" for kind in ("int", "uint") for bits in (16, 32, 64)] + [
    "float32",
    "float64",
]
_ORDERS = ("big", "little")
_DEFAULTS = {"unit": 1, "word_order": "big", "baudrate": 19200, "parity": "E", "stopbits": 1}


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
    def __init__(self, address: str, signals: list[Signal], options: dict[str, Any]) -> None:
        self._clients = library("pymodbus.client", "modbus")
        for key in options:
            one_of("option of system=modbus", key, list(_DEFAULTS))
        given: dict[str, Any] = _DEFAULTS | {k: v for k, v in options.items() if v is not None}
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
        self._client: Any = None

    def open(self) -> None:
        if self._client is not None:
            return
        kind = (
            self._clients.ModbusTcpClient
            if "host" in self._line
            else self._clients.ModbusSerialClient
        )
        client = kind(**self._line, timeout=self.timeout, retries=0)
        if not client.connect():
            raise LinkError("the connection cannot be opened")
        self._client = client
        try:
            for signal, place in self._places.items():
                if (answer := self._read(place)).isError():
                    raise LocalTorchError(
                        f"{signal.name}: the device has no {signal.at} (exception "
                        f"{answer.exception_code}); addresses count from 0"
                    )
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            client.close()

    def _request(self, method: str, *arguments: Any, **options: Any) -> Any:
        if self._client is None:
            raise LinkError("not connected")
        try:
            return getattr(self._client, method)(*arguments, **options, device_id=self._unit)
        except Exception as error:  # garbage may raise anything in the decoder
            # RTU's answers have no number, so one that comes late must not pass for the next.
            self.close()
            raise LinkError(str(error)) from None

    def _read(self, place: Place) -> Any:
        return self._request(_READERS[place.table], place.address, count=place.count)

    def read(self, signals: list[Signal]) -> list[float]:
        values = []
        for place in map(self._places.__getitem__, signals):
            if (answer := self._read(place)).isError():
                values.append(np.nan)
            elif place.dtype is None:
                values.append(float(answer.bits[0]) if answer.bits else np.nan)
            else:
                is_whole = len(answer.registers) == place.count
                values.append(place.decoded(answer.registers) if is_whole else np.nan)
        return values

    def write(self, values: dict[Signal, float]) -> None:
        for signal, value in values.items():
            if (place := self._places[signal]).dtype is None:
                answer = self._request("write_coil", place.address, bool(round(value)))
            elif len(words := place.encoded(value)) == 1:
                answer = self._request("write_register", place.address, words[0])
            else:
                answer = self._request("write_registers", place.address, words)
            if answer.isError():
                raise LinkError(
                    f"the device refuses to write {signal.name} (exception {answer.exception_code})"
                )

    def raw_range(self, signal: Signal) -> tuple[float, float] | None:
        if (dtype := self._places[signal].dtype) is None:
            return 0, 1
        return None if dtype.kind == "f" else (np.iinfo(dtype.name).min, np.iinfo(dtype.name).max)


class ModbusPlant(ConnectedPlant):
    signal_keys = ("type", "word_order", "byte_order")

    def _link(self, signals: list[Signal], options: dict[str, Any]) -> Link:
        return ModbusLink(self.address, signals, options)
