"""Whole runs against real servers, while these fail, and while the run itself is stopped."""

import json
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from devices import EXAMPLES, PROTOCOLS, Device, free_port, is_available
from gateways.tank import SAFE, WATCHDOG, Cell, rate
from helpers import COMMAND, cli

pytestmark = pytest.mark.slow


@pytest.fixture
def device(request, tmp_path):
    if not is_available(request.param):
        pytest.skip(f"{request.param} is not installed; .ci/run installs it")
    with Device(request.param, tmp_path) as started:
        yield started


@contextmanager
def running(folder, *arguments):
    command = [*COMMAND, *arguments, "plots=false", f"hydra.run.dir={folder}"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as run:
        try:
            yield run
        finally:
            run.kill()


def journal(folder):
    path = folder / "steps.csv"
    return path.read_text().splitlines()[1:] if path.exists() else []


def after_more_steps(run, folder, count):
    """Returns the rows so far."""
    wanted, ends = len(journal(folder)) + count, time.monotonic() + 120
    while len(rows := journal(folder)) < wanted:
        assert run.poll() is None, run.stdout.read()
        assert time.monotonic() < ends
        time.sleep(0.02)
    return rows[:-1]


def assert_safe(device):
    assert device.cells[Cell.LOWEST] > 0.05 and device.cells[Cell.HIGHEST] < 0.95
    assert device.cells[Cell.ACTING] == pytest.approx(SAFE, abs=0.003)


def assert_true_transitions(folder):
    """A step with another input or another length would be far from the tank's equation."""
    table = pd.read_csv(folder / "steps.csv").dropna(subset=["x0", "next_x0"])
    level = table.x0.to_numpy()
    for _ in range(20):
        level = level + 0.0125 * np.vectorize(rate)(level, table.u0)
    is_true = np.abs(level - table.next_x0) < 0.05
    assert len(table) > 10 and is_true.all(), table[~is_true]


@pytest.mark.parametrize("device", PROTOCOLS, indirect=True)
def test_garbage_a_stall_a_crash_and_an_operator(device, tmp_path):
    folder, seen = tmp_path / "run", []
    with running(folder, *device.arguments, "steps=48", "track.steps=35") as run:
        seen.append(after_more_steps(run, folder, 14))
        device.garble(0.6)
        seen.append(after_more_steps(run, folder, 7))
        assert device.stall(2 * WATCHDOG) == pytest.approx(SAFE)
        seen.append(after_more_steps(run, folder, 7))
        device.kill()
        time.sleep(2 * WATCHDOG)
        assert_safe(device)
        device.start()
        seen.append(after_more_steps(run, folder, 7))
        device.cells[[Cell.MANUAL, Cell.ENABLE]] = 0.7, 0
        seen.append(after_more_steps(run, folder, 7))
        device.cells[Cell.ENABLE] = 1
        printed = run.communicate(timeout=120)[0]
    assert run.returncode == 0 and "has failed" in printed and "lost link" in printed, printed
    assert "Traceback" not in printed, printed
    assert_safe(device)
    assert all(journal(folder)[: len(rows)] == rows for rows in seen)
    assert_true_transitions(folder)
    table = pd.read_csv(folder / "steps.csv")
    assert ((table.source == "told") & (abs(table.u0 - 0.7) < 0.005)).sum() >= 4
    assert (table.source != "told").sum() == 83
    assert table.next_x0[-8:].mean() == pytest.approx(0.6, abs=0.02)


@pytest.mark.parametrize("device", ["asyncua", "pymodbus", "simavr"], indirect=True)
def test_sigterm_then_sigkill_then_the_end(device, tmp_path):
    folder = tmp_path / "run"
    with running(folder, *device.arguments, "steps=30", "track.steps=2") as run:
        after_more_steps(run, folder, 10)
        run.send_signal(signal.SIGTERM)
        while run.poll() is None and abs(device.cells[Cell.ACTING] - SAFE) > 0.003:
            time.sleep(0.01)
        assert f"--connect {device.address}" in run.communicate(timeout=60)[0]
    assert run.returncode == 128 + signal.SIGTERM
    assert_safe(device)

    writes = device.cells[Cell.WRITES]
    assert device.address in cli("resume", folder, cwd=tmp_path, code=2).stderr
    cli("resume", folder, "--connect", "tcp://127.0.0.1:1", cwd=tmp_path, code=2)
    assert device.cells[Cell.WRITES] == writes
    with subprocess.Popen([*COMMAND, "resume", folder, "--connect", device.address]) as run:
        try:
            rows = after_more_steps(run, folder, 10)
        finally:
            run.kill()
    time.sleep(3 * WATCHDOG)
    assert_safe(device)

    cli("resume", folder, "--connect", device.address, cwd=tmp_path)
    assert journal(folder)[: len(rows)] == rows
    assert json.loads((folder / "summary.json").read_text())["steps"] == 32
    assert (pd.read_csv(folder / "steps.csv").source != "told").sum() == 32
    assert_true_transitions(folder)


@pytest.mark.parametrize("device", ["pymodbus"], indirect=True)
def test_a_link_that_stays_lost_ends_the_run(device, tmp_path):
    with running(folder := tmp_path / "run", *device.arguments, "system.patience=1") as run:
        after_more_steps(run, folder, 6)
        device.kill()
        printed = run.communicate(timeout=60)[0]
    assert run.returncode == 3 and "gave up on" in printed, printed
    assert "safe_input could not be written" in printed
    assert_safe(device)


def test_the_demo_server_under_a_pid_with_a_page_that_keeps_current(tmp_path):
    port, folder = free_port(), tmp_path / "run"
    arguments = ["-cd", str(EXAMPLES), "-cn", "opcua", f"system.address=opc.tcp://127.0.0.1:{port}"]
    arguments += ["steps=80", "track.steps=20", "fallback=[{kp:2,ti:10,setpoint:0.5,bias:0.6}]"]
    demo = [sys.executable, EXAMPLES / "demo_server.py", "--port", str(port)]
    with subprocess.Popen(demo, stdout=subprocess.PIPE) as server:
        try:
            assert b"A tank runs" in server.stdout.readline()
            with running(folder, *arguments) as run:
                after_more_steps(run, folder, 3)
                printed = cli("report", folder, "--watch", cwd=tmp_path).stdout
                assert run.wait(timeout=60) == 0, run.stdout.read()
        finally:
            server.kill()
    page = (folder / "report" / "index.html").read_text()
    assert "reloads itself" in printed and "100 steps: finished" in page and "refresh" not in page
    assert {"dither", "asked"} <= set(pd.read_csv(folder / "steps.csv").source)
