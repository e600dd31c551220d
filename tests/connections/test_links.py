"""Each protocol by itself, and what a connected plant refuses."""

import json
import os
import threading
import time
import tty
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from devices import EXAMPLES, Device
from gateways.tank import NOISE, SAFE, Cell
from plc import Time

import local_torch as lt
from local_torch.systems.connections.modbus import Place
from local_torch.systems.connections.serial import framed
from local_torch.systems.connections.signals import Signal

LEVEL, VALVE = {"region": [0.2, 0.8]}, {"limits": [0.3, 1], "safe_input": SAFE}


@pytest.fixture(scope="module")
def opcua(tmp_path_factory):
    with Device("asyncua", tmp_path_factory.mktemp("opcua")) as device:
        yield device


@pytest.fixture(scope="module")
def modbus(tmp_path_factory):
    with Device("pymodbus", tmp_path_factory.mktemp("modbus")) as device:
        yield device


@pytest.fixture
def unhurried(monkeypatch):
    """A long period that takes no time, so that nothing is late on a busy machine."""
    monkeypatch.setattr("local_torch.systems.pacing.time", Time())
    return "period=20"


def plant_at(protocol, address, level, valve, **options):
    signals = {"outputs": {"level": LEVEL | level}, "inputs": {"valve": VALVE | valve}}
    return closing(
        lt.system(protocol, address=address, period=0.5, **signals, **{"timeout": 2} | options)
    )


@pytest.mark.parametrize(
    "at", ["Tank/Level", "Objects/2:Tank/2:Level", "ns=2;s=Level", "nsu=urn:tank;s=Level"]
)
def test_a_node_by_path_or_id_and_a_value_in_its_own_type(opcua, at, unhurried):
    with plant_at("opcua", opcua.address, {"at": at}, {"at": "Tank/Valve"}) as plant:
        assert plant.start(0) == pytest.approx(opcua.cells[Cell.LEVEL], abs=0.05)
        plant.step(np.array([7.0]))
        assert opcua.cells[Cell.COMMANDED] == 1
    assert opcua.cells[Cell.COMMANDED] == pytest.approx(SAFE)


def test_a_float_node_is_not_rounded_over_a_constraint(opcua, unhurried):
    with plant_at("opcua", opcua.address, {"at": "Tank/Level"}, {"at": "Tank/Valve"}) as plant:
        plant.check_run(
            replace(plant.problem, constraints=[lt.Constraint([0, 1], high=0.8)]), None, []
        )
        plant.start(0)
        plant.step(np.array([0.9]))
        assert 0.7999999 < opcua.cells[Cell.COMMANDED] < 0.8 < float(np.float32(0.8))


def test_a_bad_status_a_stale_time_and_a_time_out_are_missing_readings(opcua):
    signals, u = ({"at": "Tank/Level", "timestamps": True}, {"at": "Tank/Valve"}), np.array([0.6])
    with plant_at("opcua", opcua.address, *signals, timeout=0.5) as plant:
        plant.start(0)
        for fault in [1, 0, 2, 0]:
            opcua.cells[Cell.FAULT] = fault
            assert np.isnan(plant.step(u)).all() == bool(fault)
        plant._clock.period = 0.6
        plant.refresh()
        (stall := threading.Timer(0.3, opcua.stall, [1.2])).start()
        assert np.isnan(plant.step(u)).all() and plant.applied(u) == u
        stall.join()


def test_the_input_that_acted_is_read_back(modbus, unhurried):
    valve = {"at": "holding 0", "scale": 1e-4, "readback": {"at": "input 2", "scale": 1e-4}}
    with plant_at("modbus", modbus.address, {"at": "input 0", "type": "float32"}, valve) as plant:
        plant.start(0)
        modbus.cells[[Cell.MANUAL, Cell.ENABLE]] = 0.55, 0
        while modbus.cells[Cell.ACTING] != 0.55:  # the tank is a process of its own
            time.sleep(0.01)
        plant.step(u := np.array([0.9]))
        modbus.cells[Cell.ENABLE] = 1
        assert plant.applied(u) == pytest.approx(0.55)


@pytest.mark.parametrize(
    ("options", "value", "registers"),
    [
        ({"type": "int16"}, -2, [0xFFFE]),
        ({"type": "uint32"}, 0x12345678, [0x1234, 0x5678]),
        ({"type": "uint32", "word_order": "little"}, 0x12345678, [0x5678, 0x1234]),
        ({"type": "uint32", "byte_order": "little"}, 0x12345678, [0x3412, 0x7856]),
        ({"type": "float32", "word_order": "little"}, 1.5, [0, 0x3FC0]),
        ({"type": "float64"}, -2.0, [0xC000, 0, 0, 0]),
    ],
)
def test_number_types_and_orders(options, value, registers):
    place = Place.of(Signal("x", "input", "holding 3", options=options), "big")
    assert place.encoded(value) == registers and place.decoded(registers) == value


@pytest.mark.parametrize("name", ["opcua", "modbus"])
def test_the_check_shows_each_signal_and_writes_nothing(request, command, name):
    device = request.getfixturevalue(name)
    writes = device.cells[Cell.WRITES]
    printed = command("check", *device.arguments, "period=0.08", "~system.inputs.valve.safe_input")
    row = next(line for line in printed.splitlines() if line.startswith("| level")).split("|")
    assert 0.1 < float(row[3]) < 0.9 and float(row[4]) == pytest.approx(NOISE, rel=0.6)
    assert float(row[5]) > 2 and "A run would be refused" in printed
    assert device.cells[Cell.WRITES] == writes


@pytest.mark.parametrize(
    ("name", "overrides", "message"),
    [
        ("opcua", ["~system.inputs.valve.safe_input"], "valve has its safe_input"),
        ("opcua", ["~system.inputs.valve.limits"], "valve has its limits"),
        ("opcua", ["~system.outputs.level.region"], "level has its region"),
        ("opcua", ["period=null"], "needs `period`"),
        ("opcua", ["system.outputs.level.at=Tank/Levle"], "must be one of 2:Level"),
        ("opcua", ["system.outputs.level.at=Tank"], "no variable at 'Tank'"),
        ("opcua", ["system.inputs.valve.at=Tank/Enable"], "give its levels"),
        ("opcua", ["+system.password=secret"], "LOCAL_TORCH_PASSWORD"),
        ("opcua", ["system.address=opc.tcp://me:secret@127.0.0.1:1"], "LOCAL_TORCH_PASSWORD"),
        ("opcua", ["+system.inputs.valve.safe=0"], "safe_input"),
        ("opcua", ["seed=0,1", "-m"], "a sweep does not work"),
        ("modbus", ["system.outputs.level.at=input 900"], "the device has no input 900"),
        ("modbus", ["system.inputs.valve.at=input 0"], "must be a holding register"),
        ("modbus", ["system.inputs.valve.scale=1e-6"], "its type holds 0 to 65535"),
    ],
)
def test_a_refused_run_writes_nothing(request, command, tmp_path, name, overrides, message):
    device = request.getfixturevalue(name)
    writes = device.cells[Cell.WRITES]
    printed = command(*device.arguments, *overrides, code=2)
    assert message in printed and "secret" not in printed
    assert device.cells[Cell.WRITES] == writes
    assert not any(b"secret" in p.read_bytes() for p in tmp_path.rglob("*") if p.is_file())


@pytest.mark.slow
def test_the_problem_may_give_what_the_signals_do_not(modbus, command, tmp_path, unhurried):
    arguments = [*modbus.arguments, "~system.inputs.valve.limits", "~system.outputs.level.region"]
    arguments += [
        "problem.inputs={low:[0.4],high:[0.5]}",
        unhurried,
        "steps=2",
        "track.steps=1",
        "plots=false",
    ]
    command(*arguments, "problem.region={low:[0.2,0.4],high:[0.3,0.5]}", "hydra.run.dir=run")
    problem = lt.Explorer.load(tmp_path / "run").problem
    assert problem.limits.high == 0.95 and problem.safe_input == SAFE


def test_a_stored_run_cannot_name_its_way_round_the_address(opcua, command, tmp_path, unhurried):
    short = [unhurried, "steps=1", "track.steps=1", "plots=false"]
    command(*opcua.arguments, *short, "hydra.run.dir=run")
    config, summary = tmp_path / "run" / "config.yaml", tmp_path / "run" / "summary.json"
    by_class = "name: local_torch.systems.connections.opcua.OpcUaPlant"
    config.write_text(config.read_text().replace("name: opcua", by_class))
    summary.write_text(json.dumps(json.loads(summary.read_text()) | {"status": "unfinished"}))
    writes = opcua.cells[Cell.WRITES]
    assert "--connect" in command("resume", "run", code=2)
    command("report", "run")
    command("export", "run", "--format", "casadi")
    assert opcua.cells[Cell.WRITES] == writes


def certificate(folder, name):
    key = rsa.generate_private_key(65537, 2048)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    days = [datetime.now(UTC) + timedelta(days) for days in (-1, 1)]
    builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1, *days)
    uri = x509.SubjectAlternativeName([x509.UniformResourceIdentifier(f"urn:{name}")])
    signed = builder.add_extension(uri, False).sign(key, hashes.SHA256())
    (folder / f"{name}.der").write_bytes(signed.public_bytes(serialization.Encoding.DER))
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    (folder / f"{name}.pem").write_bytes(key.private_bytes(*form, serialization.NoEncryption()))


@pytest.mark.slow
def test_a_user_and_certificates(command, tmp_path, monkeypatch, unhurried):
    for name in ["server", "client"]:
        certificate(tmp_path, name)
    secure = [
        "system.user=operator",
        "system.certificate=client.der",
        "system.private_key=client.pem",
    ]
    with Device("asyncua", tmp_path, tmp_path) as device:
        arguments = [*device.arguments, *secure, unhurried, "steps=2", "track.steps=1"]
        assert "needs all of" in command(*arguments, code=2)
        trusting = [*arguments, "system.server_certificate=server.der"]
        assert "LOCAL_TORCH_PASSWORD" in command(*trusting, code=2)
        monkeypatch.setenv("LOCAL_TORCH_PASSWORD", "wrong")
        assert "BadUserAccessDenied" in command(*trusting, code=2)
        monkeypatch.setenv("LOCAL_TORCH_PASSWORD", "correct-horse")
        assert "cannot reach" in command(*arguments, "system.server_certificate=client.der", code=2)
        assert device.cells[Cell.WRITES] == 0
        printed = command(*trusting)
        assert device.cells[Cell.WRITES] > 0
    stored = [path.read_bytes() for path in (tmp_path / "outputs").rglob("*") if path.is_file()]
    assert stored and not any(b"correct-horse" in text for text in [*stored, printed.encode()])


@pytest.mark.slow
def test_a_board_that_boots_late_chatters_and_cuts_lines():
    board, terminal = os.openpty()
    tty.setraw(terminal)
    heard, awake = [], time.monotonic() + 0.7

    def serve():
        with open(board, "r+b", buffering=0, closefd=False) as line:
            while b"valve=0.4" not in (request := line.readline()):
                if time.monotonic() > awake:
                    heard.append(request)
                    number = request[1:].split()[0].decode()
                    answer = framed(f"{number} level=0.25 valve=0.5 feed=3")
                    stale, wrong = framed("0 level=9"), answer.replace(b"0.25", b"0.75")
                    line.write(b"\xff\x00booting\r\n" + stale + wrong + answer[:14] + answer)
            line.write(framed(request[1:].split()[0].decode() + " valve=0.4"))

    (thread := threading.Thread(target=serve, daemon=True)).start()
    feed = {"feed": {"region": [0, 10], "scale": 2}}
    with plant_at("serial", os.ttyname(terminal), {}, {}, disturbances=feed) as plant:
        assert plant.start(0) == 0.25 and plant.disturbance() == 6
        assert plant.step(np.array([0.5, 6])) == 0.25
    thread.join(5)
    assert not thread.is_alive() and sum(b" set valve=0.5*" in line for line in heard) == 1
    os.close(board)
    os.close(terminal)


def test_the_examples_name_the_same_tank(command):
    for name in ["opcua", "modbus", "serial"]:
        assert "safe_input: 0.4" in command("-cd", EXAMPLES, "-cn", name, "--cfg", "job")
