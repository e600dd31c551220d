"""The rows that a fit learns from, and those that test it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from local_torch.checks import between, flag, whole
from local_torch.errors import LocalTorchError
from local_torch.fitting.choice import Wishes
from local_torch.fitting.rows import Rows, problem_around
from local_torch.fitting.thinning import Thinning
from local_torch.fitting.wraps import turns_of, unwrapped
from local_torch.logs.log import Log, joined
from local_torch.logs.sources import as_log
from local_torch.settings import Settings

_FEWEST_TRANSITIONS = 16


@dataclass(frozen=True)
class Parts:
    everything: Rows  # what the stored model learns; `training` itself, unless rows are held out
    training: Rows
    tested: Rows
    turns: dict[int, float]  # of the outputs that were unwrapped

    @staticmethod
    def of(
        data: Any, test: Any, columns: tuple[Any, ...], holdout: float, angles: Sequence[int]
    ) -> "Parts":
        """`columns` are the outputs, the inputs and the time."""
        logs = _logs(data, columns)
        turns = turns_of(joined(logs), angles)
        logs = [unwrapped(log, turns) for log in logs]
        everything = Rows.on_trust(joined(logs))
        _check_readings(everything.told, "the log")
        if test is not None:
            tests = _logs(test, columns)
            joined([logs[0], tests[0]])  # refuses another period
            tested = Rows.on_trust(joined([unwrapped(log, turns) for log in tests]))
            return Parts(everything, everything, tested, turns)
        share = 1 - between("holdout", holdout, 0, 1)
        firsts = [log[: int(share * len(log.x))] for log in logs]
        training = Rows.on_trust(joined(firsts, spaced_as=logs))
        return Parts(everything, training, everything.without(training), turns)

    def judged(self, angles: Sequence[int]) -> "Parts":
        """The test has no say in what is believed of the training rows."""
        training = Rows.judged(self.training.told, angles)
        if self.everything is self.training:
            everything, tested = training, Rows.judged(self.tested.told, angles, is_test=True)
        else:
            everything = Rows.judged(self.everything.told, angles)
            tested = everything.without(training)
        is_left = not np.isnan(tested.believed.x_next).all(0).any()
        return Parts(everything, training, tested if is_left else self.tested, self.turns)

    def thinned(self, thinning: Thinning) -> "Parts":
        every = self.everything, self.training, self.tested
        everything, training, tested = (rows.thinned(thinning) for rows in every)
        return Parts(everything, training, tested, self.turns)

    def checked(self, wishes: Wishes) -> Wishes:
        """With plain values, if these rows can serve them."""
        training = self.training.told
        if len(training.x) < _FEWEST_TRANSITIONS:
            raise LocalTorchError(
                f"a fit needs {_FEWEST_TRANSITIONS} transitions besides those of the test, "
                f"and there are {len(training.x)}"
                + f", of {training.every} rows each"
                * (training.every > 1)
            )
        _check_readings(training, "the rows to learn from")
        lags = 1 if wishes.lags is None else wishes.lags
        delay = 0 if wishes.delay is None else wishes.delay
        problem = problem_around(training, lags, delay, angles=wishes.angles, **wishes.known)
        settings = Settings.from_keywords(wishes.settings)
        settings.check_against(problem)
        if wishes.own_input is not None:
            flag("own_input", wishes.own_input)
        start = problem.regressors.span + 1 if wishes.start is None else wishes.start
        check_length(self.tested.believed, whole("start", start, 1))
        plain = {"sensor_std": settings.sensor_std} if "sensor_std" in wishes.settings else {}
        delay = None if wishes.delay is None else problem.delay
        return replace(wishes, delay=delay, settings=wishes.settings | plain)


def check_length(tested: Log, start: int) -> None:
    if not (is_predicted := tested.depths >= start - 1).any():
        raise LocalTorchError(
            f"the test is too short: its free run is given {start} rows, and needs one more "
            "without a break; give a longer test or holdout, or a smaller start"
        )
    _check_readings(tested[is_predicted], "the test; give a longer test or holdout")


def _check_readings(log: Log, where: str) -> None:
    for output in np.flatnonzero(np.isnan(log.x_next).all(0)):
        raise LocalTorchError(f"{log.names[output]!r} has no reading in {where}")


def _logs(data: Any, columns: tuple[Any, ...]) -> list[Log]:
    is_several = isinstance(data, list | tuple) and not all(map(_is_row, data))
    return [as_log(source, *columns) for source in (data if is_several else [data])]


def _is_row(entry: Any) -> bool:
    return isinstance(entry, list | tuple | np.ndarray) and np.ndim(entry) == 1
