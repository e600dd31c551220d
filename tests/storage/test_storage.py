import dataclasses
import errno
import os
import shutil

import gpytorch
import numpy as np
import pytest
import torch
from helpers import ROOT, drive, samples

import local_torch as lt
from local_torch.storage import files


@pytest.mark.parametrize(
    ("strategy", "settings"),
    [
        ("local", {}),
        ("local", {"max_points": 12, "kernel": "se"}),
        ("local", {}),
        (lt.Lookahead("information"), {}),
        (lt.Aprbs(2, 9), {}),
    ],
)
@pytest.mark.parametrize("source", ["file", "folder"])
def test_a_loaded_explorer_continues_with_the_same_inputs(tmp_path, strategy, settings, source):
    plant = lt.system("pendulum")
    with lt.Explorer(plant.problem, strategy, 3, folder=tmp_path / "live", **settings) as explorer:
        x, _ = drive(explorer, plant, plant.start(0), 19)
        explorer.ask(x)
        explorer.save(tmp_path / "file")
        shutil.copytree(tmp_path / "live", tmp_path / "folder")  # as a kill would leave it
        drive(explorer, plant, x, 14)
    with lt.Explorer.load(tmp_path / source) as loaded:
        for x, u, x_next in zip(*(part[19:] for part in explorer.transitions), strict=True):
            np.testing.assert_array_equal(loaded.ask(x), u)
            loaded.tell(x, u, x_next)
    assert [p.obtained for p in loaded.plans] == [p.obtained for p in explorer.plans]


def test_every_kind_of_call_survives_a_kill(tmp_path):
    plant = lt.system("pendulum")
    explorer = lt.Explorer(plant.problem, folder=tmp_path / "live")
    explorer.tell_many(*samples(plant, 20))
    x, _ = drive(explorer, plant, plant.start(0), 2)
    explorer.ask(x)
    explorer.ask(x + 2)
    explorer.tell(x, [1.0], x)
    explorer.reset()
    explorer.tell(x, [2.0], x)
    x, _ = drive(explorer, plant, x, 2)
    shutil.copytree(tmp_path / "live", tmp_path / "killed")
    with (tmp_path / "killed" / files.JOURNAL).open("a") as journal:
        journal.write("26,asked,0.1,0.")
    loaded = lt.Explorer.load(tmp_path / "killed")
    np.testing.assert_array_equal(loaded.ask(x), explorer.ask(x))
    loaded.tell(x, [0.0], x)
    assert len(lt.Explorer.load(tmp_path / "killed").model) == 27


def test_ones_own_code_is_passed_again(tmp_path):
    plant, kernel = lt.system("surface"), gpytorch.kernels.RQKernel(ard_num_dims=4)
    explorer = lt.Explorer(plant.problem, kernel=kernel)
    explorer.tell_many(*samples(plant, 10))
    explorer.save(path := tmp_path / "rig.ckpt")
    for given, cause in [
        ({"kernel": kernel}, "prior=..."),
        ({"prior": plant.problem.prior}, "kernel=..."),
        ({"prior": lambda x, u: x, "kernel": kernel}, "prior given is not the one"),
        ({"prior": plant.problem.prior, "kernel": "se"}, "kernel given is not the one"),
    ]:
        with pytest.raises(lt.LocalTorchError, match=cause):
            lt.Explorer.load(path, **given)
    loaded = lt.Explorer.load(path, plant.problem.prior, kernel=kernel)
    np.testing.assert_array_equal(loaded.ask([0, 0]), explorer.ask([0, 0]))


class Booby:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_unusable_files_get_a_clear_message_and_run_no_code(tmp_path):
    lt.Explorer(lt.system("toy").problem).save(path := tmp_path / "a.ckpt")
    whole, content = path.read_bytes(), torch.load(path)
    for write, cause in [
        (lambda: path.write_bytes(whole[: len(whole) // 2]), "truncated"),
        (lambda: path.write_bytes(b""), "truncated"),
        (lambda: path.write_bytes(whole.replace(b"sobol", b"sobel")), "damaged"),
        (lambda: path.write_text("a,b\n1,2\n"), "not a local_torch checkpoint"),
        (lambda: torch.save({"weight": torch.ones(1)}, path), "not a local_torch checkpoint"),
        (lambda: torch.save(content | {"x": Booby(tmp_path / "ran")}, path), "not a local_torch"),
        (lambda: torch.save(content | {"format": 99}, path), "upgrade"),
        (lambda: torch.save(content | {"progress": {}}, path), "damaged"),
        (path.unlink, "cannot read"),
    ]:
        write()
        with pytest.raises(lt.LocalTorchError, match=cause):
            lt.Explorer.load(path)
    assert not (tmp_path / "ran").exists()


def test_a_failed_write_loses_nothing(tmp_path, monkeypatch):
    explorer = lt.Explorer(lt.system("toy").problem, folder=tmp_path)
    explorer.tell([0], [1], [1])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def full(_):
        raise OSError("no space left")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        for call in [lambda: explorer.tell([1], [1], [2]), explorer.close]:
            with pytest.raises(OSError, match="no space"):
                call()
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    explorer.tell([1], [1], [2])
    assert len(lt.Explorer.load(tmp_path).model) == 2


def test_a_failed_write_names_its_file(tmp_path, monkeypatch):
    def too_large(_):
        raise OSError(errno.EFBIG, "File too large")

    explorer = lt.Explorer(lt.system("toy").problem, folder=tmp_path)
    monkeypatch.setattr(os, "fsync", too_large)
    with pytest.raises(OSError, match=r"cannot write .*steps\.csv: File too large"):
        explorer.tell([0], [1], [1])
    with pytest.raises(OSError, match=r"cannot write .*explorer\.ckpt: File too large"):
        explorer.close()


def test_stored_data_are_never_overwritten(tmp_path):
    problem = lt.system("toy").problem
    first = lt.run("toy", "random", steps=3, folder=tmp_path).explorer
    with pytest.raises(lt.LocalTorchError, match="never overwritten"):
        lt.run("toy", "random", steps=3, folder=tmp_path)
    with pytest.raises(lt.LocalTorchError, match="never overwritten"):
        lt.Explorer(problem, folder=tmp_path)
    with pytest.raises(lt.LocalTorchError, match="another seed"):
        lt.run("toy", "random", steps=3, seed=1, folder=tmp_path, resume=True)
    lt.Explorer.load(tmp_path).tell([0], [0], [0])
    with pytest.raises(lt.LocalTorchError, match="something else has written"):
        first.tell([1], [1], [1])


@pytest.mark.parametrize("repeatable", [True, False])
def test_a_failed_run_closes_the_plant_and_resumes(tmp_path, repeatable):
    class Rig(lt.Plant):
        problem = dataclasses.replace(lt.system("toy").problem)

        def __init__(self, lifetime):
            self.lifetime, self.steps_taken, self.closed = lifetime, 0, False
            self.repeatable = repeatable

        def start(self, seed):
            self.x = 0.5
            return self.x

        def step(self, u):
            if self.steps_taken == self.lifetime:
                raise ConnectionError("cable")
            self.steps_taken += 1
            self.x = 0.8 * self.x + u[0]
            return self.x

        def close(self):
            self.closed = True

    with pytest.raises(ConnectionError):
        lt.run(broken := Rig(12), steps=20, folder=tmp_path)
    assert broken.closed and "cable" in (tmp_path / files.TRACEBACK).read_text()
    result = lt.run(mended := Rig(99), steps=20, folder=tmp_path, resume=True)
    assert result.steps == 20 and result.rmse is None
    # A real rig is never made to repeat its past.
    assert mended.steps_taken == (20 if repeatable else 8)
    assert not (tmp_path / files.TRACEBACK).exists()


def test_a_run_stored_in_format_1_opens_whole(tmp_path, command):
    folder = shutil.copytree(ROOT / "tests" / "data" / "format_1", tmp_path / "run")
    stored = files.read_document(folder / files.SUMMARY)
    explorer = lt.Explorer.load(folder)
    assert len(explorer.transitions[0]) == stored["steps"] == 18
    assert explorer.model.estimated_error == pytest.approx(stored["estimated_error"], rel=1e-6)
    assert explorer.ask(explorer.transitions[2][-1]).shape == (1,)
    assert f"{stored['rmse']:.3g}" in command("report", folder)
