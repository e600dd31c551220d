"""A plant is closed, to the end, on real signals; and storage on other systems, by stand-ins."""

import contextlib
import errno
import fcntl
import os
import signal
import stat
import subprocess
import sys
import time

import pytest
from helpers import COMMAND

import local_torch as lt
from local_torch.experiment.folder import RunFolder
from local_torch.storage import files

RIG = """
import os, pathlib, time
import local_torch as lt

class Rig(lt.Plant):
    problem = lt.Problem(lt.Box([-1, -1], [1, 1]), lt.Box([-1], [1]))

    def start(self, seed):
        self.seed = seed
        return [0.0]

    def step(self, u):
        pathlib.Path(f"moving{self.seed}").touch()
        if self.seed == 1 and pathlib.Path("crash").exists():
            os._exit(7)
        time.sleep(0.01)
        return u

    def close(self):
        pathlib.Path(f"closing{self.seed}").touch()
        time.sleep(0.5 + 0.3 * self.seed)
        pathlib.Path(f"closed{self.seed}").touch()
"""
RUN = [*COMMAND, "~system", "+system._target_=rig.Rig", "strategy=random", "steps=100000"]
RUN += ["score_every=100000", "plots=false"]
SWEEP = [*RUN, "-m", "seed=0,1,2", "hydra.launcher.n_jobs=2", "hydra.sweep.dir=s"]
SCRIPT = "import rig, local_torch as lt; lt.run(rig.Rig(), 'random', steps={}, score_every=10**5)"


def wait_for(folder, *names):
    deadline = time.monotonic() + 120
    while not all((folder / name).exists() for name in names):
        assert time.monotonic() < deadline, names
        time.sleep(0.02)


@pytest.fixture
def start(tmp_path):
    (tmp_path / "rig.py").write_text(RIG)
    processes = []

    def as_at_a_terminal():
        for number in (signal.SIGINT, signal.SIGHUP):
            signal.signal(number, signal.SIG_DFL)

    def run(arguments):
        options = {"cwd": tmp_path, "process_group": 0, "preexec_fn": as_at_a_terminal}
        processes.append(subprocess.Popen(arguments, **options))
        return processes[-1]

    yield run
    for process in processes:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@pytest.mark.slow
def test_a_run_closes_on_a_hangup_however_often_that_comes(start, tmp_path):
    process = start([*RUN, "hydra.run.dir=r"])
    wait_for(tmp_path, "moving0")
    process.send_signal(signal.SIGHUP)
    wait_for(tmp_path, "closing0")
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        process.send_signal(number)
    assert process.wait(60) == 128 + signal.SIGHUP and (tmp_path / "closed0").exists()
    assert RunFolder(tmp_path / "r").summary()["message"] == "interrupted"


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "moment"), [(10**5, "moving0"), (2, "closing0")])
def test_a_python_program_closes_and_then_ends_by_its_signal(start, tmp_path, steps, moment):
    process = start([sys.executable, "-c", SCRIPT.format(steps) + "; import time; time.sleep(60)"])
    wait_for(tmp_path, moment)
    process.send_signal(signal.SIGTERM)
    assert process.wait(50) == -signal.SIGTERM and (tmp_path / "closed0").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("send", "number"),
    [(os.kill, signal.SIGTERM), (os.killpg, signal.SIGINT), (os.killpg, signal.SIGHUP)],
)
def test_a_sweep_lets_every_plant_close_and_opens_no_other(start, tmp_path, send, number):
    process = start(SWEEP)
    wait_for(tmp_path, "moving0", "moving1")
    send(process.pid, number)
    assert process.wait(60) == 128 + number
    assert sorted(path.name for path in tmp_path.glob("closed*")) == ["closed0", "closed1"]
    assert not (tmp_path / "moving2").exists()


@pytest.mark.slow
def test_a_job_that_crashes_leaves_the_others_running_until_they_close(start, tmp_path):
    process = start(SWEEP)
    wait_for(tmp_path, "moving0", "moving1")
    (tmp_path / "crash").touch()
    wait_for(tmp_path, "moving2")
    assert not (tmp_path / "closing0").exists()
    process.terminate()
    assert process.wait(60) == 128 + signal.SIGTERM and (tmp_path / "closed0").exists()


FORKING = """
import os, signal, threading

signal.signal(signal.SIGHUP, signal.SIG_IGN)
early = []
# Registered first, so that it runs in the child before anything of ours does.
os.register_at_fork(after_in_child=lambda: [os.kill(os.getpid(), number) for number in early])

from local_torch.experiment import signals

def state():
    return [*map(signal.getsignal, signals.STOPS), signal.pthread_sigmask(signal.SIG_BLOCK, [])]

def fork():
    if not (child := os.fork()):
        os._exit(int(state() != usual))
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))

usual = state()
with signals.unwinding(then_die=True):
    ours = state()
    fork()
    (thread := threading.Thread(target=fork)).start()
    thread.join()
    early.append(signal.SIGTERM)
    fork()
    print(state() == ours != usual)
"""


def test_a_forked_child_has_the_programs_handlers_from_its_first_moment():
    printed = subprocess.check_output([sys.executable, "-c", FORKING], text=True, timeout=120)
    assert printed.split() == ["0", "0", str(-signal.SIGTERM), "True"]


def test_a_programs_own_handlers_are_left_alone():
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]

    class HungUp(lt.System):
        problem = lt.system("toy").problem

        def dynamics(self, x, u):
            signal.raise_signal(signal.SIGHUP)
            return 0.5 * x + u

    try:
        assert lt.run(HungUp(), steps=3).steps == 3
        assert handlers == [signal.getsignal(number) for number in signal.valid_signals()]
    finally:
        signal.signal(signal.SIGHUP, before)


def test_a_folder_that_cannot_be_synced_ends_no_run(monkeypatch, tmp_path):
    refused, fsync = [], os.fsync

    def as_on_a_share(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            refused.append(descriptor)
            raise OSError(errno.EINVAL, "Invalid argument")
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", as_on_a_share)
    assert lt.run("toy", steps=3, folder=tmp_path).status == "finished" and refused


@pytest.mark.parametrize("is_supported", [True, False])
def test_macos_gets_a_full_sync(monkeypatch, tmp_path, is_supported):
    explorer, calls = lt.Explorer(lt.system("toy").problem, folder=tmp_path), []

    def control(_, request):
        calls.append(request)
        if not is_supported:
            raise OSError(errno.ENOTSUP, "Not supported")

    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "darwin")
        patch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
        patch.setattr(fcntl, "fcntl", control)
        patch.setattr(os, "fsync", lambda _: calls.append("fsync"))
        explorer.tell([0], [0], [0])
    assert calls == ([51] if is_supported else [51, "fsync"])


@pytest.fixture
def viewer(monkeypatch):
    """Holds files as on Windows: by name, for so many attempts."""
    held, replace = {}, os.replace

    def unless_held(source, target):
        if held.get(target.name, 0) > 0:
            held[target.name] -= 1
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", unless_held)
    monkeypatch.setattr(files, "_PAUSES", [0] * len(files._PAUSES))
    return held


def test_a_file_that_is_held_briefly_is_waited_for(viewer, tmp_path):
    viewer.update({"summary.json": 3, "explorer.ckpt": 3, "scores.csv": 3})
    assert lt.run("toy", steps=3, folder=tmp_path).status == "finished"
    assert not any(viewer.values()) and not list(tmp_path.glob("*.new.*"))


def test_a_table_that_stays_open_is_written_beside(viewer, tmp_path):
    viewer["scores.csv"] = 1000
    with pytest.warns(UserWarning, match="its new content is in scores.new.csv"):
        result = lt.run("toy", steps=3, folder=tmp_path)
    assert RunFolder(tmp_path).scores() == result.scores


def test_any_other_file_that_stays_open_is_named(viewer, tmp_path):
    viewer["model.ckpt"] = 1000
    with pytest.raises(lt.LocalTorchError, match=r"model.ckpt .*another program has it open"):
        lt.Explorer(lt.system("toy").problem).save(tmp_path / "model.ckpt")
