"""What linear models make of a model's data: the best structure, and how sure that is."""

from dataclasses import dataclass

import numpy as np

from local_torch.estimation.health import Health
from local_torch.learning.data import LATEST
from local_torch.learning.fit import ENDS_BADLY, Cause
from local_torch.learning.learnt import Learnt
from local_torch.learning.orders import Order, Orders
from local_torch.thresholds import CLEARLY, PROOF

MOST_LAGS, LONGEST_DELAY = 4, 24
_VISIBLE = 10.0  # an output's variance over that of its innovations


@dataclass(frozen=True)
class Proposal:
    best: Order | None  # None while the data are too few
    gain: float  # in nats, over the structure in use
    is_proven: bool  # whether every input has shown its effect, and every limited output has moved
    plausible_lags: tuple[int, ...] = ()
    in_use: Order | None = None  # the best with the lags in use
    share: float = 0.0  # the most that `best` explains of what the structure in use leaves

    @property
    def span(self) -> int:
        return 0 if self.best is None else self.best.lags - 1 + int(self.best.delays.max())

    @staticmethod
    def of(learnt: Learnt, opens_all: bool = False, steps: int | None = None) -> "Proposal":
        """From the first `steps`, or all. What the user has fixed stays, unless it `opens_all`."""
        if not len(learnt):
            return Proposal(None, 0.0, False)
        problem, regressors = learnt.problem, learnt.problem.regressors
        searched = ("lags", "delay") if opens_all else problem.searched
        counts = range(1, max(MOST_LAGS, regressors.lags + opens_all) + 1)
        counts = counts if "lags" in searched else range(regressors.lags, regressors.lags + 1)
        delays = None if "delay" in searched else regressors.delays
        latest = max(LONGEST_DELAY * (delays is None), regressors.delays.max())
        orders = _orders_of(learnt, counts[-1] + latest, steps or len(learnt))
        if not (found := orders.best_for_each(counts, delays)):
            return Proposal(None, 0.0, False)
        best = min(found, key=lambda order: order.criterion)
        present = orders.best_for_each([regressors.lags], regressors.delays)
        gain = present[0].criterion - best.criterion if present else 0.0
        share = float(1 - (best.variances / present[0].variances).min()) if present else 0.0
        acts = best.evidence > PROOF
        has_moved = acts.any(1) | (orders.variances > _VISIBLE * best.variances)
        bounds = problem.output_bounds
        is_limited = bounds.weights[bounds.sides > 0, : problem.output_dim].any(0)
        # A dead time just beyond the reach shows as one at its end.
        is_cut_off = delays is None and 0 < best.delays.max() == orders.reach - best.lags
        is_proven = acts[:, problem.adjustable].any(0).all() and has_moved[is_limited].all()
        plausible = tuple(o.lags for o in found if o.criterion <= best.criterion + CLEARLY)
        in_use = next((order for order in found if order.lags == regressors.lags), None)
        return Proposal(best, gain, bool(is_proven and not is_cut_off), plausible, in_use, share)


def _orders_of(learnt: Learnt, reach: int, steps: int) -> Orders:
    """A reading that is false counts as missing."""
    problem, data, fit = learnt.problem, learnt.judged, learnt.fit
    causes = fit.causes_up_to(len(data))
    is_false = np.isin(causes, ENDS_BADLY)[:, None] | (data.health >= Health.STUCK)
    readings, ends = learnt.readings.values.copy(), learnt.readings.ends
    readings[learnt.readings.is_missing(fit.holds)] = np.nan
    readings[ends] = np.where(is_false, np.nan, readings[ends])
    counted = ~data.skipped & ~data.loaded & ~np.isin(causes, [Cause.STOP, Cause.LOAD])
    counted &= (data.steps >= fit.first) & (data.steps < steps)
    counted &= np.cumsum(counted[::-1])[::-1] <= LATEST
    inputs = data.points[:, problem.regressors.size :]
    parts = readings[ends - 1], readings[ends], inputs, data.depths
    return Orders(*parts, reach, problem.angles, counted)
