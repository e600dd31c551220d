"""What linear models say of a log's lags and timing, before any GP is trained."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.signal import lfilter

from local_torch.diagnostics.order import Order, Orders
from local_torch.experiment.fitting.gaps import interpolated, usual_gap
from local_torch.logs.log import Log
from local_torch.problem.regressors import wrap

_LAGS = (1, 2, 3, 4, 5, 6, 8, 10)
_SPARSE = 3  # steps between readings, from which a line through them says nothing of the order


@dataclass(frozen=True)
class Timing:
    """`log` is aligned: see `Choice.aligned`. Lags plus delay stay within `reach`."""

    log: Log
    angles: Sequence[int]
    reach: int

    @cached_property
    def _orders(self) -> Orders:
        log = interpolated(self.log, tuple(self.angles))
        changes = log.x_next - log.x
        changes[:, self.angles] = wrap(changes[:, self.angles])
        return Orders(log.x, changes, log.u, log.depths, self.reach, self.angles)

    @cached_property
    def order(self) -> Order:
        return min(self._orders.best_for_each(_LAGS), key=lambda order: order.criterion)

    @property
    def is_sparse(self) -> bool:
        return usual_gap(self.log) >= _SPARSE

    @property
    def lags(self) -> int:
        """The fewest that suffice."""
        return 1 if self.is_sparse else self.order.lags

    def delays(self, lags: int) -> tuple[int, ...]:
        """For a window of so many lags. More than suffice reach further back, not further on."""
        if self.is_sparse:
            found = self._dead_times
        elif lags < self.order.lags:
            found = self._orders.best_with(lags).delays
        else:
            found = self.order.delays
        return tuple(min(delay, max(self.reach - lags, 0)) for delay in found)

    @cached_property
    def _dead_times(self) -> tuple[int, ...]:
        """Those of first-order lags whose free run fits the readings best, input by input."""
        log, gap = self.log, usual_gap(self.log)
        rows = np.flatnonzero(log.depths >= min(self.reach, np.median(log.depths) // 2))
        poles = np.exp(-1 / np.geomspace(gap / 4, max(len(log.x) / 8, gap), 10))
        lagged = np.array([lfilter([1 - a], [1, -a], log.u - log.u[0], axis=0) for a in poles])
        longest, delays = int(log.depths[rows].min()), np.zeros(log.u.shape[1], dtype=int)

        def nats(delays: Sequence[int]) -> float:
            total = 0.0
            for readings in log.x_next.T:
                read = rows[~np.isnan(readings[rows])]
                late = lagged[:, read[:, None] - delays, range(len(delays))]
                basis = np.linalg.qr(np.dstack([np.ones(late.shape[:2]), late]))[0]
                fitted = np.matvec(basis, np.vecmat(readings[read], basis))
                left = np.square(readings[read] - fitted).sum(1).min()
                total += len(read) * np.log(left + 1e-300) / 2
            return total

        for index in [*range(len(delays)), *range(len(delays) - 1)]:
            tried = np.tile(delays, (longest + 1, 1))
            tried[:, index] = range(longest + 1)
            scores = np.array([nats(candidate) for candidate in tried])
            delays = tried[np.argmax(scores <= scores.min() + np.log(len(rows)))]
        return tuple(delays.tolist())
