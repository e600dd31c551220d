"""One way to model a log, and the model that it gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from local_torch import registry
from local_torch.experiment.fitting.vetting import explorer_around
from local_torch.explorer import Explorer
from local_torch.logs.log import Log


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

    def __str__(self) -> str:
        alignment = "led to its own row" if self.own_input else "acts from its row on"
        return (
            f"lags {self.lags}, delay {self.delay}, each input {alignment}, "
            f"kernel {self.kernel_name}, sensor_std {self.sensor_std}, "
            f"max_points {self.max_points}, robust {self.robust}"
        ) + ", outputs not coupled" * (not self.coupled)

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

    def explorer(
        self,
        log: Log,
        angles: Sequence[int],
        settings: dict[str, Any],
    ) -> Explorer:
        """One that has learnt from `log`, and whose region is the box around it."""
        options = {"angles": angles, "lags": self.lags, "delay": self.delay}
        names = ["kernel", "sensor_std", "max_points", "robust", "coupled"]
        chosen = {name: getattr(self, name) for name in names}
        return explorer_around(self.aligned(log), options, settings | chosen)
