"""Public records of real plants, with their standard splits. docs/results.md names the sources."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import loadmat
from scipy.signal import lfilter


@dataclass(frozen=True)
class Record:
    training: pd.DataFrame
    test: pd.DataFrame
    outputs: list[str]
    inputs: list[str]
    start: int = 10  # the rows that a free run is given, as in the published figures


def _split(table: pd.DataFrame, outputs: list[str], inputs: list[str], share: float) -> Record:
    rows = round(share * len(table))
    table = table[[*outputs, *inputs]]
    return Record(table[:rows], table[rows:], outputs, inputs)


def _drives(number: int) -> Callable[[Path], Record]:
    def read(folder: Path) -> Record:
        table = pd.read_csv(folder / "coupled_drives.csv")
        return _split(table, [f"z1{number}"], [f"u1{number}"], 0.8)

    return read


def _tanks(folder: Path) -> Record:
    table = pd.read_csv(folder / "cascaded_tanks.csv")
    parts = [table[[f"y{p}", f"u{p}"]].set_axis(["y", "u"], axis=1) for p in ["Est", "Val"]]
    return Record(*parts, ["y"], ["u"], start=50)


def _silverbox(folder: Path) -> Record:
    millivolts = 1e3 * pd.read_csv(folder / "silverbox.csv")[["V1", "V2"]]
    return replace(_split(millivolts[40_650:127_400], ["V2"], ["V1"], 0.75), start=50)


def _wiener_hammerstein(folder: Path) -> Record:
    content = loadmat(folder / "wiener_hammerstein.mat")
    millivolts = pd.DataFrame({name: 1e3 * content[f"{name}BenchMark"].ravel() for name in "yu"})
    return Record(millivolts[5200:105_200], millivolts[105_200:184_000], ["y"], ["u"], start=50)


def _by_position(file: str, outputs: list[int], inputs: list[int], **options: None) -> Callable:
    """These have no standard split, so the last 30% are the test."""

    def read(folder: Path) -> Record:
        table = pd.read_csv(folder / file, **options).iloc[:, outputs + inputs]
        names = [f"y{i}" for i in range(len(outputs))], [f"u{i}" for i in range(len(inputs))]
        return _split(table.set_axis(names[0] + names[1], axis=1), *names, 0.7)

    return read


def simulated() -> Record:
    """A short stand-in, to check that the benchmark runs."""
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, 40).repeat(3)
    y = lfilter([0, 0.2], [1, -0.8], u) + rng.normal(0, 0.01, len(u))
    return _split(pd.DataFrame({"y": y, "u": u}), ["y"], ["u"], 0.7)


RECORDS: dict[str, Callable[[Path], Record]] = {
    "coupled drives 1": _drives(1),
    "coupled drives 2": _drives(2),
    "cascaded tanks": _tanks,
    "two heaters": _by_position("tclab_two_heaters.txt", [3, 4], [1, 2]),
    "energy balance": _by_position("tclab_energy_balance.txt", [3, 4], [1, 2]),
    "step test": _by_position("tclab_step_no_header.csv", [2], [1], header=None),
    "servo": _by_position("servo.csv", [1], [2]),
    "Silverbox": _silverbox,
    "Wiener-Hammerstein": _wiener_hammerstein,
}
