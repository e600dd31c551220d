"""A tank behind a small Modbus server that a test can script, in a time that the test controls."""

import os
import select
import socket
import struct
import threading
import tty
import warnings
from dataclasses import replace

import numpy as np
from pymodbus.framer import FramerRTU

import local_torch as lt
from local_torch.experiment import connected
from local_torch.systems import pacing
from local_torch.systems.connections import plant as plant_module
from local_torch.systems.connections import survey

LEVEL, VALVE, SECOND, ENABLE, BEAT = range(5)  # holding registers
SAFE, FOUND, PERIOD = 0.2, 0.35, 20.0  # so that the deadline and the time-out are long


class Time:
    """Stands in for the module `time`. It passes only when someone sleeps."""

    def __init__(self):
        self.now, self.hooks = 0.0, []

    @staticmethod
    def instead_of_the_real(monkeypatch):
        fake = Time()
        for module in [pacing, connected, plant_module, survey]:
            monkeypatch.setattr(module, "time", fake)
        return fake

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        for hook in self.hooks:
            hook(seconds)
        self.now += seconds

    def strftime(self, _):
        return f"{self.now:.0f} s"


def run(plant, strategy="random", steps=8, changes=None, **options):
    """Also the warnings, as one text."""
    problem = replace(plant.problem, lags=1, delay=0, **changes or {})
    options = {"period": PERIOD, "problem": problem} | options
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = lt.run(plant, strategy, seed=1000, steps=steps, **options)
    return result, "\n".join(str(warning.message) for warning in caught)


def before_asks(monkeypatch, action):
    """`action(explorer, count)` comes before each `ask`."""
    ask, asked = lt.Explorer.ask, []

    def spied(explorer, *arguments):
        asked.append(None)
        index = len(asked) - 1  # an action may ask too
        asked[index] = action(explorer, index)
        return ask(explorer, *arguments)

    monkeypatch.setattr(lt.Explorer, "ask", spied)
    return asked


def following(level, valve, seconds=PERIOD):
    return valve + (level - valve) * np.exp(-seconds / 60)


class Plc:
    """`script(function, address, value)` sees each request, and may return an exception code."""

    def __init__(self, time, is_rtu=False):
        self.level, self.level_scale, self.valve_scale = FOUND, 1e-4, 1e-4
        self.registers = {VALVE: round(FOUND / 1e-4), SECOND: 0, ENABLE: 1, BEAT: 0}
        self.writes, self.connections, self.script = [], 0, lambda *_: None
        self.tamper = lambda answer: answer
        self._is_open, self._listener, self._ends = True, None, []
        time.hooks.append(self._flow)
        if is_rtu:
            near, self._terminal = os.openpty()
            tty.setraw(self._terminal)
            self._ends, self.address = [near], os.ttyname(self._terminal)
        else:
            self._listener = socket.create_server(("127.0.0.1", 0))
            self.port = self._listener.getsockname()[1]
            self.address = f"tcp://127.0.0.1:{self.port}"
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def plant(self, level=None, valve=None, second=False, **options):
        """With only the keys that are required, unless more are given."""
        own = {"scale": self.valve_scale, "limits": [0, 1], "safe_input": SAFE}
        inputs = {"valve": own | {"at": f"holding {VALVE}"} | (valve or {})}
        inputs |= {"second": own | {"at": f"holding {SECOND}"}} if second else {}
        sensor = {"at": f"holding {LEVEL}", "scale": self.level_scale, "region": [0.25, 0.75]}
        options = {"address": self.address, "outputs": {"level": sensor | (level or {})}} | options
        return lt.system("modbus", inputs=inputs, **options)

    def written(self, register=VALVE):
        return [self.valve_scale * value for at, value in self.writes if at == register]

    def _flow(self, seconds):
        self.level = following(self.level, self.valve_scale * self.registers[VALVE], seconds)

    def _answer(self, request):
        function, address, value = struct.unpack(">BHH", request)
        if code := self.script(function, address, value):
            return bytes([function | 0x80, code])
        if function == 6:
            self.registers[address] = value
            self.writes.append((address, value))
            return request
        held = round(self.level / self.level_scale) if address == LEVEL else self.registers[address]
        return struct.pack(">BBH", function, 2, held % 65536)

    def _serve(self):
        while self._is_open:
            for end in select.select([*self._ends, *filter(None, [self._listener])], [], [], 0.05)[
                0
            ]:
                if end is self._listener:
                    self._ends.append(end.accept()[0].detach())
                    self.connections += 1
                elif self._listener is None:
                    request = os.read(end, 8)
                    answer = request[:1] + self._answer(request[1:6])
                    os.write(end, answer + FramerRTU.compute_CRC(answer).to_bytes(2, "big"))
                elif request := os.read(end, 12):
                    answer = request[6:7] + self.tamper(self._answer(request[7:]))
                    os.write(end, request[:4] + struct.pack(">H", len(answer)) + answer)
                else:
                    self._ends.remove(end)
                    os.close(end)

    def has_request_waiting(self, seconds):
        return bool(select.select(self._ends, [], [], seconds)[0])

    def close(self):
        self._is_open = False
        self._thread.join()
        for end in self._ends:
            os.close(end)
        os.close(self._terminal) if self._listener is None else self._listener.close()
