"""Over every protocol, a run goes on from the input that it finds on the plant."""

import os
import select
import threading
import tty
from contextlib import closing

import numpy as np
import pytest
from asyncua import ua
from asyncua.sync import Server
from devices import free_port
from plc import ENABLE, FOUND, PERIOD, SAFE, VALVE, Plc, Time, before_asks, run

import local_torch as lt
from local_torch.systems.connections.serial import framed

MANUAL, CHANGE = 0.8, 0.05
LEVEL, INPUT = {"region": [0.25, 0.75]}, {"limits": [0, 1], "safe_input": SAFE}


class Modbus(Plc):
    def connected(self):
        return self.plant(enable=f"holding {ENABLE}")

    def valve(self):
        return self.valve_scale * self.registers[VALVE]

    def operate(self, valve, enable):
        self.registers |= {VALVE: round(valve / self.valve_scale), ENABLE: enable}

    def fail(self):
        def garbled(_):
            self.tamper = lambda answer: answer
            return b"\x84\x01"

        self.tamper = garbled


class OpcUa:
    def __init__(self, _):
        self._server, self._address = Server(), f"opc.tcp://127.0.0.1:{free_port()}"
        self._server.set_endpoint(self._address)
        self._server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        _, self._valve, self._enable = (
            self._server.nodes.objects.add_variable(2, *pair)
            for pair in [("Level", 0.5), ("Valve", FOUND), ("Enable", True)]
        )
        self._valve.set_writable()
        self._server.start()

    def connected(self):
        signals = {"outputs": {"level": LEVEL | {"at": "Level"}}, "enable": "Enable"}
        signals["inputs"] = {"valve": INPUT | {"at": "Valve"}}
        return lt.system("opcua", address=self._address, **signals)

    def valve(self):
        return self._valve.read_value()

    def operate(self, valve, enable):
        self._valve.write_value(valve)
        self._enable.write_value(bool(enable))

    def fail(self):
        async def hang_up():
            for transport in list(self._server.aio_obj.iserver.asyncio_transports):
                transport.abort()

        self._server.tloop.post(hang_up())

    def close(self):
        self._server.stop()


class Board:
    def __init__(self, _):
        self._end, self._terminal = os.openpty()
        tty.setraw(self._terminal)
        self._valve, self._enable, self._is_deaf, self._is_open = FOUND, 1, False, True
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def _serve(self):
        with os.fdopen(self._end, "r+b", buffering=0) as line:
            while self._is_open:
                if not select.select([line], [], [], 0.05)[0]:
                    continue
                number, _, *pairs = line.readline().decode()[1:].partition("*")[0].split()
                was_deaf, self._is_deaf = self._is_deaf, False
                if not was_deaf:
                    self._valve = float(pairs[0].removeprefix("valve=")) if pairs else self._valve
                    line.write(framed(f"{number} level=0.5 valve={self._valve} on={self._enable}"))

    def connected(self):
        signals = {"outputs": {"level": LEVEL}, "inputs": {"valve": INPUT}, "enable": "on"}
        return lt.system("serial", address=os.ttyname(self._terminal), timeout=1, **signals)

    def valve(self):
        return self._valve

    def operate(self, valve, enable):
        self._valve, self._enable = valve, enable

    def fail(self):
        self._is_deaf = True

    def close(self):
        self._is_open = False
        self._thread.join()
        os.close(self._terminal)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Modbus, OpcUa, Board])
def test_the_start_the_end_of_a_pause_and_a_link_that_is_back(kind, monkeypatch):
    time, acted, known = Time.instead_of_the_real(monkeypatch), [], []

    def period_passes(seconds):
        if seconds > PERIOD / 2:
            acted.append(device.valve())
            if 4 <= len(acted) <= 6:
                device.operate(MANUAL, enable=int(len(acted) == 6))

    def look(explorer, count):
        known.append((explorer.sources[-1], explorer.transitions[1][-1, 0], device.valve()))
        if count == 5:
            device.fail()

    with closing(kind(time)) as device:
        time.hooks.append(period_passes)
        before_asks(monkeypatch, look)
        result, said = run(device.connected(), changes={"max_input_change": CHANGE}, robust=False)
    assert result.status == "finished" and "paused" in said and "has failed" in said
    sources, told, present = map(np.array, zip(*known, strict=True))
    assert told == pytest.approx(present, abs=1e-6)
    assert told[sources == "told"] == pytest.approx([FOUND, MANUAL, SAFE])
    is_jump = np.abs(np.diff(acted, prepend=FOUND)) > CHANGE + 1e-4
    assert np.array(acted)[is_jump] == pytest.approx([MANUAL, SAFE])
