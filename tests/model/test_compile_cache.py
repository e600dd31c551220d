"""Numba's cache only saves time, so no state of it may stop a start."""

import runpy

import numba
import pytest

SOURCE = """
from numba import types
from local_torch.compiled import _compiled

@_compiled()
def half(x):
    return x / 2

@_compiled(types.float64)
def quarter(x):
    return half(half(x))
"""


def in_the_way(path):
    path.unlink()
    path.mkdir()


@pytest.mark.parametrize(
    ("files", "damage", "is_mended"),
    [
        ("*.nbi", lambda path: path.write_bytes(b""), True),
        ("*.nbc", lambda path: path.write_bytes(path.read_bytes()[:100]), True),
        ("*.nbc", in_the_way, False),
    ],
    ids=["empty index", "cut data", "failed write"],
)
def test_a_damaged_cache_stops_no_start(tmp_path, monkeypatch, files, damage, is_mended):
    def start():
        quarter = runpy.run_path(str(source), run_name="__main__")["quarter"]
        assert quarter(8.0) == 2
        return bool(quarter.stats.cache_hits)

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (source := tmp_path / "loops.py").write_text(SOURCE)
    assert [start(), start()] == [False, True]
    for path in list(tmp_path.rglob(files)):
        damage(path)
    assert [start(), start(), start()] == [False, False, is_mended]
