"""A simulated tank behind a real server, on loopback or on a pseudo-terminal, with faults."""

import os
import random
import select
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
import tty
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import numpy as np
from gateways.tank import FIRST, Cell, cells_in

ROOT, GATEWAYS = Path(__file__).resolve().parents[2], Path(__file__).resolve().parent / "gateways"
EXAMPLES, NODE_MODULES = ROOT / "docs/examples/plc", ROOT / ".venv/node/node_modules"
ARDUINO = Path("/usr/share/arduino/hardware/arduino/avr")
PROTOCOLS = {"asyncua": "opcua", "node-opcua": "opcua", "pymodbus": "modbus", "libmodbus": "modbus"}
PROTOCOLS |= {"pymodbus-rtu": "modbus", "simavr": "serial"}
_NEEDS = {
    "node-opcua": [shutil.which("node"), NODE_MODULES / "node-opcua"],
    "libmodbus": [shutil.which("cc"), "/usr/include/modbus"],
    "simavr": [shutil.which("cc"), shutil.which("avr-gcc"), ARDUINO, "/usr/include/simavr"],
}


def is_available(kind: str) -> bool:
    return all(path and Path(path).exists() for path in _NEEDS.get(kind, []))


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def _compiled(name: str, library: str, folder: Path) -> Path:
    subprocess.run(
        ["cc", "-O2", GATEWAYS / f"{name}.c", f"-l{library}", "-o", folder / name], check=True
    )
    return folder / name


def _firmware(folder: Path) -> Path:
    """For an Uno, but at a quarter of its clock, which a simulation can keep up with."""
    core, flags = ARDUINO / "cores/arduino", ["-mmcu=atmega328p", "-DF_CPU=4000000L", "-Os", "-w"]
    flags += [f"-I{core}", f"-I{ARDUINO}/variants/standard", "-DDECIMAL_DIG=9", "-std=gnu++11"]
    flags += ["-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections"]
    names = ["main.cpp", "HardwareSerial.cpp", "HardwareSerial0.cpp", "Print.cpp", "WString.cpp"]
    names += ["abi.cpp", "hooks.c", "wiring.c", "wiring_analog.c", "wiring_digital.c"]
    sketch = folder / "sketch.cpp"
    sketch.write_text(f'#include <Arduino.h>\n#include "{EXAMPLES}/tank_board/tank_board.ino"\n')
    sources = [sketch, *(core / name for name in names)]
    subprocess.run(["avr-gcc", *flags, *sources, "-lm", "-o", folder / "tank.elf"], check=True)
    return folder / "tank.elf"


class Cable:
    """Carries the bytes between the client and the server, and can garble the answers."""

    def __init__(self, is_serial: bool) -> None:
        self.garbled_until, self._is_open = 0.0, True
        self._peers: dict[int, int] = {}
        self._answering: set[int] = set()
        self._listener, self._terminals = None, []
        if is_serial:
            (near, client), (far, server) = os.openpty(), os.openpty()
            self._terminals = [client, server]  # kept open, so that either side may come and go
            for terminal in self._terminals:
                tty.setraw(terminal)
            self.client_end, self.server_end = map(os.ttyname, self._terminals)
            self._join(near, far)
        else:
            self._listener, self.server_end = (
                socket.create_server(("127.0.0.1", 0)),
                str(free_port()),
            )
            self.client_end = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._thread = threading.Thread(target=self._carry, daemon=True)
        self._thread.start()

    def _join(self, near: int, far: int) -> None:
        self._peers |= {near: far, far: near}
        self._answering = self._answering - {near} | {far}
        for end in (near, far):
            os.set_blocking(end, False)

    def _carry(self) -> None:
        while self._is_open:
            ends = [*self._peers, *filter(None, [self._listener])]
            for end in select.select(ends, [], [], 0.05)[0][:1]:
                if isinstance(end, int):
                    self._pass_on(end)
                    continue
                with end.accept()[0] as near, socket.socket() as far, suppress(OSError):
                    far.connect(("127.0.0.1", int(self.server_end)))
                    for own in (near, far):
                        own.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._join(near.detach(), far.detach())

    def _pass_on(self, end: int) -> None:
        data = b""
        with suppress(OSError):
            data = os.read(end, 65536)
            is_garbled = end in self._answering and time.monotonic() < self.garbled_until
            os.write(self._peers[end], random.randbytes(len(data)) if is_garbled else data)
        if not data and self._listener is not None:
            os.close(self._peers.pop(self._peers[end]))
            os.close(self._peers.pop(end))

    def close(self) -> None:
        self._is_open = False
        self._thread.join()
        for end in [*self._peers, *self._terminals]:
            os.close(end)
        if self._listener is not None:
            self._listener.close()


class Device:
    def __init__(self, kind: str, folder: Path, *server_arguments: Any) -> None:
        self.kind, self.protocol, path = kind, PROTOCOLS[kind], folder / "cells"
        first = np.zeros(len(Cell))
        first[[Cell.ENABLE, Cell.LOWEST, Cell.READING]] = 1, 1, FIRST
        first.tofile(path)
        self.cells, self.cable = cells_in(str(path)), Cable(kind in ("pymodbus-rtu", "simavr"))
        scheme = {"opcua": "opc.tcp://", "modbus": "tcp://"}.get(self.protocol, "")
        self.address = scheme * self.cable.server_end.isdecimal() + self.cable.client_end
        where = [path, self.cable.server_end, *server_arguments]
        if kind == "libmodbus":
            self._command = [_compiled("modbus", "modbus", folder), *where]
        elif kind == "simavr":
            self._command = [_compiled("board", "simavr", folder), *where, _firmware(folder)]
        elif kind == "node-opcua":
            self._command = ["node", GATEWAYS / "opcua.js", *where]
        else:
            self._command = [sys.executable, GATEWAYS / "servers.py", self.protocol, *where]
        self._tank = subprocess.Popen([sys.executable, GATEWAYS / "tank.py", path])
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise

    @property
    def arguments(self) -> list[str]:
        """For the command line. A pseudo-terminal has no parity."""
        config = ["--config-dir", str(EXAMPLES), "--config-name", self.protocol]
        return [
            *config,
            f"system.address={self.address}",
            *["system.parity=N"] * ("rtu" in self.kind),
        ]

    def start(self) -> None:
        environment = os.environ | {"NODE_PATH": str(NODE_MODULES)}
        self._server = subprocess.Popen(
            self._command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment
        )
        assert self._server.stdout is not None
        if not any(line.startswith(b"ready") for line in self._server.stdout):
            raise RuntimeError(f"{self._command} did not start")

    def kill(self) -> None:
        with self._server:
            self._server.kill()

    def stall(self, seconds: float) -> float:
        """Returns the input that acted at its end."""
        self._server.send_signal(signal.SIGSTOP)
        time.sleep(seconds)
        acting = float(self.cells[Cell.ACTING])
        self._server.send_signal(signal.SIGCONT)
        return acting

    def garble(self, seconds: float) -> None:
        self.cable.garbled_until = time.monotonic() + seconds

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._tank:
            self._tank.kill()
        self.kill()
        self.cable.close()
