"""The rows that a fit learns from, and those that test it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from local_torch.checks import between, flag, whole
from local_torch.errors import LocalTorchError
from local_torch.experiment.fitting.free_run import predicted_rows
from local_torch.experiment.fitting.gaps import check_readings, holds_in, without_held_values
from local_torch.experiment.fitting.thinning import Thinning
from local_torch.experiment.fitting.trials import Wishes
from local_torch.experiment.fitting.vetting import problem_around, without_sentinels
from local_torch.logs.log import Log, joined
from local_torch.logs.sources import as_log
from local_torch.settings import Settings

_FEWEST_TRANSITIONS = 16


@dataclass(frozen=True)
class Parts:
    everything: Log  # what the stored model learns
    training: Log
    tested: Log
    tested_rows: Log  # the same, with a transition per row

    @staticmethod
    def of(data: Any, test: Any, columns: tuple[Any, ...], holdout: float, robust: bool) -> "Parts":
        """`columns` are the outputs, the inputs and the time."""
        logs = _logs(data, columns)
        everything = joined(logs)
        if test is None:
            share = 1 - between("holdout", holdout, 0, 1)
            training = joined([log[: int(share * len(log.x))] for log in logs], spaced_as=logs)
        else:
            tests = _logs(test, columns)
            joined([logs[0], tests[0]])  # refuses another period
            training, tested = everything, joined(tests)
        check_readings(everything, "the log")
        if robust and len(training.x):
            holds = holds_in(training)
            everything = without_held_values(everything, holds)
            training = everything.at_rows(training.rows)
            if test is not None:
                tested = without_held_values(tested, holds)
        if test is None:
            tested = everything[~np.isin(everything.rows, training.rows)]
        tested = without_sentinels(tested) if robust else tested
        return Parts(everything, training, tested, tested)

    def with_next_inputs(self) -> "Parts":
        return Parts(*(log.with_next_inputs() for log in vars(self).values()))

    def thinned(self, thinning: Thinning) -> "Parts":
        everything, training, tested = map(
            thinning.of, [self.everything, self.training, self.tested]
        )
        return Parts(everything, training, tested, self.tested_rows)

    def checked(self, wishes: Wishes) -> Wishes:
        """With plain values, if these rows can serve them."""
        training = self.training
        if len(training.x) < _FEWEST_TRANSITIONS:
            raise LocalTorchError(
                f"a fit needs {_FEWEST_TRANSITIONS} transitions besides those of the test, "
                f"and there are {len(training.x)}"
                + f", of {training.every} rows each"
                * (training.every > 1)
            )
        check_readings(training, "the rows to learn from")
        lags = 1 if wishes.lags is None else wishes.lags
        delay = 0 if wishes.delay is None else wishes.delay
        problem = problem_around(training, lags, delay, angles=wishes.angles)
        settings = Settings.from_keywords(wishes.settings)
        settings.check_against(problem)
        if wishes.own_input is not None:
            flag("own_input", wishes.own_input)
        start = problem.regressors.span + 1 if wishes.start is None else wishes.start
        check_length(self.tested, whole("start", start, 1))
        plain = {"sensor_std": settings.sensor_std} if "sensor_std" in wishes.settings else {}
        delay = None if wishes.delay is None else problem.delay
        return replace(wishes, delay=delay, settings=wishes.settings | plain)


def check_length(tested: Log, start: int) -> None:
    if not (predicted := predicted_rows(tested, start)).any():
        raise LocalTorchError(
            f"the test is too short: its free run is given {start} rows, and needs one more "
            "without a break; give a longer test or holdout, or a smaller start"
        )
    check_readings(tested[predicted], "the test; give a longer test or holdout")


def _logs(data: Any, columns: tuple[Any, ...]) -> list[Log]:
    is_several = isinstance(data, list | tuple) and not all(map(_is_row, data))
    return [as_log(source, *columns) for source in (data if is_several else [data])]


def _is_row(entry: Any) -> bool:
    return isinstance(entry, list | tuple | np.ndarray) and np.ndim(entry) == 1
