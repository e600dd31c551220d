"""What linear models say of a log's lags and timing, before any GP is trained."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from local_torch.learning.orders import Order, Orders
from local_torch.logs.log import Log

_LAGS = (1, 2, 3, 4, 5, 6, 8, 10)


class Timing:
    """`log` is aligned: see `Choice.aligned`. Lags plus delay stay within `reach`."""

    def __init__(
        self, log: Log, angles: Sequence[int], reach: int, counts: Sequence[int] = _LAGS
    ) -> None:
        self._log, self._angles, self._reach, self._counts = log, angles, reach, counts

    @cached_property
    def with_next_inputs(self) -> "Timing":
        """Only the best number of lags is searched again."""
        counts = [order.lags for order in self._found[:1]]
        return Timing(self._log.with_next_inputs(), self._angles, self._reach, counts)

    @cached_property
    def _found(self) -> list[Order]:
        """The best first. There is none if the readings are too few."""
        if not len((log := self._log).x):
            return []
        orders = Orders(log.x, log.x_next, log.u, log.depths, self._reach, self._angles)
        return sorted(orders.best_for_each(self._counts), key=lambda order: order.criterion)

    @property
    def lags(self) -> int:
        """The fewest that suffice."""
        return self._found[0].per_input[0] if self._found else 1

    @property
    def unexplained(self) -> float:
        return float(self._found[0].variances.prod()) if self._found else np.inf

    def delays(self, lags: int) -> Sequence[int]:
        """For a window of so many lags. More than suffice reach further back, not further on."""
        fitting = [order for order in self._found if order.lags <= lags] or self._found
        return fitting[0].per_input[1] if fitting else [0] * self._log.u.shape[1]
