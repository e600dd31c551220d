"""Keeps the steps of a run to a period."""

import time

_TOLERANCE = 0.02  # of the period: so late is not yet an overrun


class Clock:
    def __init__(self, period: float) -> None:
        self.period = period
        self._due: float | None = None
        self._is_kept_by_plant = False
        self.overruns = 0

    def before_step(self) -> None:
        if not self._is_kept_by_plant:
            self._wait()

    def within_step(self) -> None:
        """Between a plant's writing and its reading."""
        self._is_kept_by_plant = True
        self._wait()

    def restart(self) -> None:
        """A period begins now."""
        self._due = time.monotonic() + self.period

    @property
    def used(self) -> float:
        """The share of the present period that has passed."""
        return 0.0 if self._due is None else 1 - (self._due - time.monotonic()) / self.period

    def _wait(self) -> None:
        """After an overrun the clock starts anew: catching up would make short steps."""
        now = time.monotonic()
        if self._due is None:
            self._due = now
        elif now > self._due + _TOLERANCE * self.period:
            self.overruns, self._due = self.overruns + 1, now
        time.sleep(max(self._due - now, 0))
        self._due += self.period
