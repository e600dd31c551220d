"""One way to model a log."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from local_torch import registry
from local_torch.checks import plain
from local_torch.fitting.rows import Rows, problem_around
from local_torch.logs.log import Log
from local_torch.problem import Problem


@dataclass(frozen=True)
class Wishes:
    """What the user has fixed. None leaves it to be chosen."""

    lags: int | None = None
    delay: Any = None
    own_input: bool | None = None
    start: int | None = None
    angles: Sequence[int] = ()
    settings: dict[str, Any] = field(default_factory=dict)
    known: dict[str, Any] = field(default_factory=dict)  # the problem's `prior` and `signs`


@dataclass(frozen=True)
class Choice:
    lags: int
    delay: Any
    own_input: bool  # whether a row's input is the one that led to that row's reading
    kernel: Any
    sensor_std: Any
    max_points: int
    robust: bool = False
    coupled: bool = True
    learn_stops: bool = False

    def __str__(self) -> str:
        alignment = "led to its own row" if self.own_input else "acts from its row on"
        extras = ", outputs not coupled" * (not self.coupled) + ", stops learnt" * self.learn_stops
        return (
            f"lags {self.lags}, delay {self.delay}, each input {alignment}, "
            f"kernel {self.kernel_name}, sensor_std {self.sensor_std}, "
            f"max_points {self.max_points}, robust {self.robust}{extras}"
        )

    @property
    def kernel_name(self) -> str:
        return self.kernel if isinstance(self.kernel, str) else registry.label(self.kernel)

    @property
    def readings(self) -> int:
        """How many a free run needs to begin."""
        return self.lags + int(np.max(self.delay))

    def aligned(self, log: Log) -> Log:
        """With the input that acts during each transition."""
        return log.with_next_inputs() if self.own_input else log

    def lesson(self, log: Log, rows: Rows, wishes: Wishes) -> tuple[Log, Problem, dict[str, Any]]:
        """`log`, aligned, with the problem around the clean `rows` and the settings."""
        log = self.aligned(log)
        options: dict[str, Any] = {"angles": wishes.angles, "intermittent": log.intermittent}
        problem = problem_around(rows.clean, self.lags, self.delay, **options, **wishes.known)
        names = ["kernel", "sensor_std", "max_points", "robust", "coupled", "learn_stops"]
        return log, problem, wishes.settings | {name: getattr(self, name) for name in names}

    def to_dict(self) -> dict[str, Any]:
        return plain(vars(self) | {"kernel": self.kernel_name})
