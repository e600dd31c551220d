"""The lags and the dead times that a plant needs, as linear models tell them.

Each output y gets a model of its own, with the other outputs and the inputs in z:

    y[t + 1] - sum_k a_k y[t - k] = b' z[t] + w[t] + v[t + 1] - sum_k a_k v[t - k]

w is the process noise and v the sensor's, as in the GPs. Without v, sensor noise would pass for a
need of ever more lags. A missing reading has a v of any size. The right side's noise has a banded
covariance, so its likelihood is exact and quick, and Gauss-Newton steps maximise it. Candidates
are compared on the same rows, by Schwarz's criterion.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from operator import itemgetter

import numpy as np
from scipy.linalg.lapack import dpbtrf, dtbtrs

from local_torch.checks import Array
from local_torch.thresholds import CLEARLY, ROWS_PER_TERM

_NOISE_RATIOS = 10.0 ** np.array([-6, -4, -3, -2, -1, 0, 3])  # of the variances of w and v
_UNKNOWN = 1e4  # the variance of a missing reading, in that of the noise
_FIRST_POLE = 0.8
_STEPS, _SETTLED = 12, 0.1  # of Gauss-Newton at most; the gain in nats at which they end
_RIDGE, _EXACT = 1e-11, 1e-8  # shares of a column's variance
_PATIENCE = 3  # numbers of lags that are tried beyond the best
_ABSENT = -1  # the dead time of an input that does not act on an output


@dataclass(frozen=True)
class Order:
    """The tables are (outputs, inputs)."""

    lags: int
    delays: Array
    earliest: Array  # of the dead times that the data leave plausible
    latest: Array
    evidence: Array  # in nats, that the input acts on the output at all
    variances: Array  # (outputs,): of the innovations
    criterion: float  # in nats; the less the better

    @property
    def per_input(self) -> tuple[int, tuple[int, ...]]:
        """The lags, and one delay per input, that cover the same inputs."""
        return self.lags + int(np.ptp(self.delays, axis=0).max()), (*self.delays.min(0).tolist(),)


class Orders:
    """The search on one set of transitions.

    Args:
        readings, following: (rows, outputs), before and after each. NaN is a missing reading.
        inputs: (rows, inputs).
        depths: (rows,), how many rows of its stretch come just before each.
        reach: the most that lags plus delay may be. Short data allow less.
        counted: (rows,), those whose next reading is to be explained; by default all.
    """

    def __init__(
        self,
        readings: Array,
        following: Array,
        inputs: Array,
        depths: Array,
        reach: int,
        angles: Sequence[int] = (),
        counted: Array | None = None,
    ) -> None:
        counted = np.ones(len(depths), dtype=bool) if counted is None else counted
        longest = np.median(depths[counted]) * 2 if counted.any() else 0
        self.reach = int(max(min(reach, longest // ROWS_PER_TERM + 1), 1))
        rows = np.flatnonzero(counted & (depths >= self.reach - 1))
        starts = np.flatnonzero(depths == 0)
        table = np.insert(following, starts, readings[starts], axis=0)
        self._is_missing, self._table = np.isnan(table), _bridged(table, angles)
        self._ends = rows + np.cumsum(depths == 0)[rows]  # each row's next reading in the table
        self._inputs = _standard(inputs)[rows[:, None] - np.arange(self.reach)]
        self._angles = np.isin(range(table.shape[1]), angles)
        self.rows = int((~self._is_missing[self._ends]).sum(0).min())
        self.variances = self._table[self._ends].var(0) if len(rows) else table[0] * 0
        self.best_with = cache(self._best_with)

    def best_for_each(self, lags: Iterable[int], delays: Array | None = None) -> list[Order]:
        """For rising `lags`, as far as the data can tell them and more lags may still pay.

        `delays`, (outputs, inputs), fixes the dead times.
        """
        fixed = None if delays is None else (*map(tuple, delays.tolist()),)
        longest = 0 if delays is None else delays.max()
        terms = self._table.shape[1] + self._inputs.shape[2]
        found: list[Order] = []
        for count in lags:
            if count + longest > self.reach or 2 * (count * terms + 1) > self.rows:
                break
            found.append(self.best_with(count, fixed))
            if np.argmin([order.criterion for order in found]) < len(found) - _PATIENCE:
                break
        return found

    def _best_with(self, lags: int, fixed: tuple[tuple[int, ...], ...] | None = None) -> Order:
        outputs, found = range(self._table.shape[1]), []
        for output in outputs:
            # The other outputs' steps are terms that an output may or may not need.
            depths = {1, lags} if len(outputs) > 1 else {1}
            models = [self._output_model(output, lags, depth) for depth in sorted(depths)]
            tried = [model.searched(fixed[output] if fixed else None) for model in models]
            found.append(min(tried, key=lambda outcome: outcome[-1]))
        delays, earliest, latest, evidence, variances, criteria = map(
            np.array, zip(*found, strict=True)
        )
        # Where an input does not act, any dead time will do, and one that is in use costs least.
        acts = delays != _ABSENT
        usual = np.where(acts, delays, self.reach).min(0) * acts.any(0)
        delays, earliest, latest = np.where(acts, [delays, earliest, latest], usual)
        return Order(lags, delays, earliest, latest, evidence, variances, float(criteria.sum()))

    def _output_model(self, output: int, lags: int, others_lags: int) -> "_OutputModel":
        slots = self._ends[:, None] - np.arange(1 + lags)
        table, level = self._table, self._table[slots[:, 1]]
        others = np.delete(table, output, axis=1)[slots[:, 1 : 1 + others_lags]]
        # These take up a curvature, which would also pass for a need of lags.
        bends = [np.sin(level[:, self._angles]), np.cos(level[:, self._angles])]
        if self.rows > 20 * (table.shape[1] + self._inputs.shape[2]):
            bends += [_standard(level[:, ~self._angles]) ** power for power in (2, 3)]
        given = _standard(np.hstack([others.reshape(len(slots), -1), *bends]))
        given = np.c_[np.ones(len(slots)), given]
        own = table[:, output] - level[:, output].mean()
        return _OutputModel(own, self._is_missing[:, output], slots, given, self._inputs)


@dataclass(frozen=True)
class _Linearised:
    """A model after a Gauss-Newton step, with the noise under which that was taken."""

    poles: Array  # the a_k
    factor: Array  # the Cholesky factor of the noise's covariance, as a band
    columns: Array  # (rows, lags + 1): the smoothed readings, and the target that goes with them
    readings: Array  # with new guesses for those that are missing
    variance: float
    nats: float


class _OutputModel:
    def __init__(
        self, readings: Array, is_missing: Array, slots: Array, given: Array, inputs: Array
    ) -> None:
        self._readings, self._is_missing, self._slots = readings, is_missing, slots
        self._given, self._inputs, self._lags = given, inputs, slots.shape[1] - 1
        self._count = max(int((~is_missing[slots[:, 0]]).sum()), 1)
        self._price = np.log(self._count) / 2  # of a term
        self._floor = _EXACT * np.var(readings[slots[:, 0]] - readings[slots[:, 1]]) + 1e-300
        # Per band below the diagonal: the rows that share readings, and which ones.
        self._shared = []
        for below in range(min(self._lags, len(slots) - 1) + 1):
            later, earlier = slots[below:], slots[: len(slots) - below]
            self._shared.append((later[:, 0] - earlier[:, 0]).clip(max=self._lags + 1))
        self._fits: dict[tuple[int, ...], _Linearised] = {}

    def searched(self, fixed: tuple[int, ...] | None) -> tuple[Array, ...]:
        """This output's part of an `Order`."""
        width, choices = self._inputs.shape[2], range(self._inputs.shape[1] - self._lags + 1)
        lagging = -np.poly([_FIRST_POLE] * self._lags)[1:]
        delays = fixed or (0,) * width
        starts = [self._start(lagging, _NOISE_RATIOS[1]), self._start(0 * lagging, 1.0)]
        for start in starts:
            self._fit(delays if fixed else self._scanned(start, delays, choices), start)
        delays = min(self._fits, key=self._cost)
        earliest, latest, evidence = [], [], []
        if not fixed:
            delays = self._descended(delays, choices)
        for index, delay in enumerate(delays):
            others = [d for d in self._fits if _with(d, index, delay) == delays]
            acting = min((d for d in others if d[index] != _ABSENT), key=self._cost, default=delays)
            without = self._fit(_with(delays, index, _ABSENT), self._fits[delays])
            evidence.append(self._cost(without) - self._cost(acting))
            least = self._cost(acting) + CLEARLY
            near = [d[index] for d in others if d[index] != _ABSENT and self._cost(d) <= least]
            earliest.append(min(near, default=0))
            latest.append(max(near, default=0))
        kept = tuple(np.where(np.array(evidence) > CLEARLY, delays, _ABSENT).tolist())
        variance = self._fits[self._fit(kept, self._fits[delays])].variance
        parts = fixed or kept, earliest, latest, evidence, variance, self._cost(kept)
        return (*map(np.array, parts),)

    def _cost(self, delays: tuple[int, ...]) -> float:
        """A dead time is a term too, unless there is none."""
        acting = sum(self._lags + (delay > 0) for delay in delays if delay != _ABSENT)
        terms = self._given.shape[1] + self._lags + acting
        # With few rows to spare, a term gains more by chance.
        price = self._price * self._count / max(self._count - terms, 1)
        return self._fits[delays].nats + price * terms

    def _descended(self, delays: tuple[int, ...], choices: range) -> tuple[int, ...]:
        """Until neither a scan nor a neighbouring dead time is better."""
        while True:
            fit = self._fits[delays]
            self._fit(self._scanned(fit, delays, choices), fit)
            for index, delay in enumerate(delays):
                for other in {0, *range(delay - 2, delay + 3)}.intersection(choices):
                    self._fit(_with(delays, index, other), fit)
            if (best := min(self._fits, key=self._cost)) == delays:
                return delays
            delays = best

    def _scanned(
        self, fit: _Linearised, delays: tuple[int, ...], choices: range
    ) -> tuple[int, ...]:
        """The best of all dead times under the noise of `fit`, one input after the other."""
        width, first = self._inputs.shape[2], self._given.shape[1] + self._lags + 1
        table = np.c_[self._given, fit.columns, self._inputs.reshape(len(self._given), -1)]
        gram = _gram(_whitened(fit.factor, table))
        for index in [*range(width), *range(width - 1)]:
            tried = np.array([_with(delays, index, delay) for delay in choices])
            ages = (tried[..., None] + np.arange(self._lags)) * width + np.arange(width)[:, None]
            kept = np.tile(np.arange(first), (len(tried), 1))
            order = np.c_[kept[:, :-1], first + ages.reshape(len(tried), -1), kept[:, -1]]
            left = np.linalg.cholesky(gram[order[..., None], order[:, None]])[:, -1, -1]
            delays = (*tried[left.argmin()].tolist(),)
        return delays

    def _start(self, poles: Array, ratio: float) -> _Linearised:
        rows = self._readings[self._slots]
        factor = self._factor(self._band(poles), ratio)
        return _Linearised(poles, factor, np.roll(rows, -1, axis=1), self._readings, np.inf, np.inf)

    def _fit(self, delays: tuple[int, ...], start: _Linearised) -> tuple[int, ...]:
        """Keeps the best model for these dead times, and returns them."""
        known = self._fits.get(delays)
        if known is not None and np.isfinite(start.nats):
            return delays
        acting = [self._inputs[:, d : d + self._lags, i] for i, d in enumerate(delays) if d >= 0]
        given = np.hstack([self._given, *acting])
        best = fit = self._stepped(start, given)
        for _ in range(_STEPS):
            before, fit = fit, self._stepped(fit, given)
            best = min(best, fit, key=lambda fit: fit.nats)
            if abs(before.nats - fit.nats) < _SETTLED:
                break
        if known is None or best.nats < known.nats:
            self._fits[delays] = best
        return delays

    def _stepped(self, last: _Linearised, given: Array) -> _Linearised:
        gram = _gram(_whitened(last.factor, np.c_[given, last.columns]))
        weights = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
        poles, rows = weights[-self._lags :], last.readings[self._slots]
        misses = rows[:, 0] - rows[:, 1:] @ poles - given @ weights[: -self._lags]
        shared = self._band(poles)

        def scored(ratio: float) -> tuple[float, float, float, Array, Array]:
            factor = self._factor(shared, ratio)
            innovations = _whitened(factor, misses[:, None])
            size = max(np.square(innovations).sum() / self._count, self._floor / max(ratio, 1))
            spread = np.log(factor[0]).sum() - (len(misses) - self._count) * _log_unknown(ratio)
            variance = size * np.exp(2 * spread / self._count)
            return self._count * np.log(variance) / 2, variance, ratio, factor, innovations

        nats, variance, ratio, factor, innovations = min(
            map(scored, _NOISE_RATIOS), key=itemgetter(0)
        )
        pulls = dtbtrs(factor, innovations, uplo="L", trans="T")[0] * np.r_[1, -poles]
        noise = np.bincount(self._slots.ravel(), pulls.ravel(), len(last.readings))
        noise *= self._variances(ratio)
        smoothed = (last.readings - noise)[self._slots[:, 1:]]
        target = misses + given @ weights[: -self._lags] + smoothed @ poles
        readings = last.readings - noise * self._is_missing
        target = target - (noise * self._is_missing)[self._slots] @ np.r_[1, -poles]
        return _Linearised(poles, factor, np.c_[smoothed, target], readings, variance, nats)

    def _variances(self, ratio: float) -> Array:
        return np.where(self._is_missing, _UNKNOWN * max(ratio, 1), 1.0)

    def _band(self, poles: Array) -> Array:
        """(2, bands, rows): the covariance that the true readings give, and the missing ones."""
        lags, effects = self._lags, np.r_[1, -poles, np.zeros(self._lags + 1)]
        # Rows whose next readings lie so far apart share the earlier row's first few readings.
        products = effects[: lags + 1] * effects[np.add.outer(range(lags + 2), range(lags + 1))]
        band = np.zeros((2, len(self._shared), len(self._slots)))
        is_missing = self._is_missing[self._slots]
        for below, apart in enumerate(self._shared):
            band[1, below, : len(apart)] = np.vecdot(products[apart], is_missing[: len(apart)])
            band[0, below, : len(apart)] = products.sum(1)[apart]
        return band

    def _factor(self, band: Array, ratio: float) -> Array:
        covariance = band[0] + (_UNKNOWN * max(ratio, 1) - 1) * band[1]
        covariance[0] += ratio + _RIDGE * covariance[0]
        return dpbtrf(covariance, lower=1)[0]


def _log_unknown(ratio: float) -> float:
    return np.log(_UNKNOWN * max(ratio, 1)) / 2


def _with(delays: tuple[int, ...], index: int, delay: int) -> tuple[int, ...]:
    return (*delays[:index], delay, *delays[index + 1 :])


def _whitened(factor: Array, columns: Array) -> Array:
    return dtbtrs(factor, columns, uplo="L")[0]


def _gram(columns: Array) -> Array:
    gram = columns.T @ columns
    return gram + np.diag(_RIDGE * gram.diagonal() + 1e-300)


def _bridged(table: Array, angles: Sequence[int]) -> Array:
    """With angles unwrapped, and straight lines across the missing readings."""
    bridged = np.zeros_like(table)
    for output, column in enumerate(table.T):
        if len(read := np.flatnonzero(~np.isnan(column))):
            values = np.unwrap(column[read]) if output in angles else column[read]
            bridged[:, output] = np.interp(np.arange(len(table)), read, values)
    return bridged


def _standard(columns: Array) -> Array:
    centred, spread = columns - columns.mean(0), columns.std(0)
    return centred / np.where(spread > 1e-12 * np.abs(columns).max(0), spread, np.inf)
