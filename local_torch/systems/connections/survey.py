"""A look at a connected plant's signals, which writes nothing."""

import time
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.errors import LocalTorchError
from local_torch.systems.connections.link import LinkError
from local_torch.systems.connections.plant import ConnectedPlant, shortest_period

_READS, _PER_PERIOD = 60, 4
_INTERVALS = (0.02, 0.5)  # seconds


def survey(
    plant: ConnectedPlant, period: float | None
) -> tuple[str, list[dict[str, Any]], list[str]]:
    """A heading, a row per signal, and what the user should know."""
    interval, rows, waits = float(np.clip((period or 0.4) / _PER_PERIOD, *_INTERVALS)), [], []
    try:
        plant.link.open()
    except LinkError as error:
        raise LocalTorchError(f"cannot reach {plant.address}: {error}") from None
    began = time.monotonic()
    for _ in range(_READS):
        asked = time.monotonic()
        try:
            rows.append(plant.values(plant.polled))
            waits.append(time.monotonic() - asked)
        except LinkError:
            rows.append(np.full(len(plant.polled), np.nan))
        time.sleep(max(asked + interval - time.monotonic(), 0))
    seconds = time.monotonic() - began
    table: list[dict[str, Any]] = [
        {"signal": signal.name, "role": signal.role} | _figures(values, seconds)
        for signal, values in zip(plant.polled, np.transpose(rows), strict=True)
    ]
    notes = [f"{_READS - len(waits)} of the reads timed out."] * (len(waits) < _READS)
    for signal, row in zip(plant.polled, table, strict=True):
        low, high = signal.span("limits") or (-np.inf, np.inf)
        if row["value"] is None:
            notes.append(f"{signal.name} gave no good value.")
        elif not low <= row["value"] <= high:
            notes.append(f"{signal.name} is outside its limits; check its type, scale and offset.")
        elif signal.role == "output" and period and row["updates_per_s"] * period < 0.9:
            notes.append(f"{signal.name} changed less often than once per period.")
    wait = ""
    if waits:
        read = float(np.median(waits))
        wait = f" A read took {1000 * read:.1f} ms, so for this link {shortest_period(2 * read)}."
    return f"{plant.address}: {_READS} reads in {seconds:.1f} s, and no write.{wait}", table, notes


def _figures(values: Array, seconds: float) -> dict[str, Any]:
    """The noise comes from second differences of the updates, so that a trend does not count."""
    good = values[~np.isnan(values)]
    updates = good[np.diff(good, prepend=np.nan) != 0]
    bends = np.diff(updates, 2)
    return {
        "value": float(good[-1]) if len(good) else None,
        "noise": float(np.sqrt(np.mean(bends**2) / 6)) if len(bends) else None,
        "updates_per_s": max(len(updates) - 1, 0) / seconds,
    }
