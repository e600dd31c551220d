"""Logs of random linear plants, as plants leave them: in manual, in closed loop, or ill excited."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

Rng = np.random.Generator
ROWS = 300


@dataclass(frozen=True)
class Generated:
    rows: np.ndarray  # the output, and then the inputs
    gains: np.ndarray


@dataclass(frozen=True)
class _Plant:
    gain: float
    lag: float  # the slower one
    numerator: np.ndarray
    denominator: np.ndarray
    noise: float

    @staticmethod
    def drawn(rng: Rng) -> "_Plant":
        gain, lag = rng.choice([-1, 1]) * rng.uniform(0.5, 3), rng.uniform(4, 12)
        denominator = np.poly(np.exp([-1 / lag, -rng.uniform(2, 4) / lag][: rng.integers(1, 3)]))
        numerator = np.r_[np.zeros(1 + rng.integers(3)), denominator.sum()]
        return _Plant(gain, lag, numerator, denominator, abs(gain) * rng.uniform(0.003, 0.02))

    def logged(
        self, rng: Rng, inputs: np.ndarray, gains: np.ndarray, noise: float = 0
    ) -> Generated:
        y = lfilter(self.numerator, self.denominator, inputs @ gains)
        rows = np.c_[y, inputs][-ROWS:]
        std = np.r_[self.noise, [noise] * len(gains)]
        return Generated(rows + std * rng.standard_normal(rows.shape), gains)


def _steps(rng: Rng, shortest: int, longest: int) -> np.ndarray:
    holds = rng.integers(shortest, longest + 1, 2 * ROWS)
    return rng.uniform(-1, 1, len(holds)).repeat(holds)[: 2 * ROWS]


def _open_loop(signal: Callable[[Rng], np.ndarray]) -> Callable[[Rng], Generated]:
    def generated(rng: Rng) -> Generated:
        plant = _Plant.drawn(rng)
        return plant.logged(rng, signal(rng)[:, None], np.array([plant.gain]))

    return generated


def _two_inputs(own_share: float) -> Callable[[Rng], Generated]:
    def generated(rng: Rng) -> Generated:
        plant, a = _Plant.drawn(rng), _steps(rng, 3, 25)
        b = 0.8 * (1 - own_share) * a + own_share * _steps(rng, 3, 25)
        gains = plant.gain * np.array([1, rng.uniform(-0.8, 0.8)])
        return plant.logged(rng, np.c_[a, b], gains, rng.uniform(0, 0.02))

    return generated


def _closed_loop(setpoint: float, load: float, integral: float = 1) -> Callable[[Rng], Generated]:
    """With steps of these sizes, in units of the gain. The load is added to the output."""

    def generated(rng: Rng) -> Generated:
        plant, rows, total = _Plant.drawn(rng), [], 0.0
        aims = setpoint * plant.gain * _steps(rng, 40, 80)
        loads = load * plant.gain * _steps(rng, 60, 120) + rng.normal(0, plant.noise, 2 * ROWS)
        kp, state = rng.uniform(0.5, 1.2) / plant.gain, np.zeros(3)
        b, a = np.pad(plant.numerator[1:], (0, 5 - len(plant.numerator))), plant.denominator
        x = 0.0
        for aim, added in zip(aims, loads, strict=True):
            u = kp * (aim - x - added) + total
            total += integral * kp / plant.lag * (aim - x - added)
            rows.append([x + added, u])
            [x], state = lfilter(plant.gain * b, a, [u], zi=state)
        return Generated(np.round(rows[-ROWS:], 4), np.array([plant.gain]))

    return generated


_TIMES = np.arange(2 * ROWS)
ORDINARY = {
    "random steps": _open_loop(lambda rng: _steps(rng, 3, 25)),
    "white noise": _open_loop(lambda rng: _steps(rng, 1, 1)),
    "smooth noise": _open_loop(lambda rng: lfilter([0.1], np.poly([0.85] * 2), _steps(rng, 1, 1))),
    "step test": _open_loop(lambda rng: np.abs(_TIMES - 380) < rng.uniform(50, 70)),
    "two inputs": _two_inputs(1),
}
AWKWARD = {
    "PI, loads": _closed_loop(0, 0.5),
    "P, loads": _closed_loop(0, 0.5, integral=0),
    "PI, setpoint steps": _closed_loop(0.5, 0),
    "PI, both": _closed_loop(0.5, 0.2),
    "one frequency": _open_loop(lambda rng: np.sin(rng.uniform(0.08, 0.5) * _TIMES)),
    "inputs together": _two_inputs(0),
    "nearly together": _two_inputs(0.1),
}


def generated(kind: str, seed: int) -> Generated:
    return (ORDINARY | AWKWARD)[kind](np.random.default_rng([seed, *kind.encode()]))
