"""The simulated process behind every server, in real time. They share a file of doubles.

It outlives a server, as a tank outlives its gateway, and it has the device's watchdog.
"""

import math
import random
import sys
import time
from enum import IntEnum

import numpy as np

SAFE, WATCHDOG, NOISE, FIRST = 0.4, 0.7, 0.005, 0.4


class Cell(IntEnum):
    """The servers in C and JavaScript know these by their numbers."""

    READING = 0
    COMMANDED = 1
    ACTING = 2
    HEARTBEAT = 3
    ENABLE = 4
    MANUAL = 5
    FAULT = 6  # of the sensor: 1 for a bad status, and 2 for a stale value
    WRITES = 7
    LOWEST = 8
    HIGHEST = 9
    LEVEL = 10


def cells_in(path: str) -> np.ndarray:
    return np.memmap(path, float, "r+", shape=len(Cell))


def rate(level: float, valve: float) -> float:
    return 0.6 * (1.1 * valve - math.sqrt(max(level, 0)))


def run(cells: np.ndarray) -> None:
    """It rests at its first level until the first heartbeat."""
    level, beat, beaten, then = FIRST, 0.0, math.inf, time.monotonic()
    cells[Cell.COMMANDED] = cells[Cell.ACTING] = math.sqrt(FIRST) / 1.1
    while True:
        now = time.monotonic()
        level, then = level + rate(level, cells[Cell.ACTING]) * (now - then), now
        if beat != (beat := cells[Cell.HEARTBEAT]):
            beaten = now
        if now - beaten > WATCHDOG:
            cells[Cell.COMMANDED] = SAFE
        cells[Cell.ACTING] = cells[Cell.COMMANDED if cells[Cell.ENABLE] else Cell.MANUAL]
        cells[Cell.LEVEL], cells[Cell.READING] = level, level + random.gauss(0, NOISE)
        cells[Cell.LOWEST], cells[Cell.HIGHEST] = (
            min(cells[Cell.LOWEST], level),
            max(cells[Cell.HIGHEST], level),
        )
        time.sleep(0.002)


if __name__ == "__main__":
    run(cells_in(sys.argv[1]))
