"""Drives a connected plant, whose link may fail and whose operator may take over."""

import time
import warnings

import numpy as np

from local_torch.checks import Array
from local_torch.errors import RiskWarning
from local_torch.experiment import signals
from local_torch.experiment.driver import Driver
from local_torch.systems.connections.link import LinkError
from local_torch.systems.connections.plant import ConnectedPlant

_STEADY = 0.1  # of an input's range. A larger change within a step leaves open what acted.
_RETRY = 0.2  # seconds


class ConnectedDriver(Driver):
    """A transition is told only if its input is known to have acted for one period."""

    _plant: ConnectedPlant

    def start(self, done: int) -> None:
        self._state, self._has_warned = self._measured(self._plant.start(self._seed)), False
        self._begin_anew()

    def _begin_anew(self) -> None:
        """A step is watched first, so that the next input follows on from the present one."""
        self._explorer.reset()
        self._must_watch = True

    def advance(self, step: int) -> None:
        while True:
            signals.raise_if_signalled()
            try:
                if self._must_watch or not self._plant.is_enabled:
                    self._watch()
                elif self._control():
                    return
            except LinkError as error:
                self._recover(error)

    def _watch(self) -> None:
        x, before = self._state, self._plant.sample.inputs
        is_whole, self._must_watch = not self._plant.is_late, False
        if not is_whole:
            x = self._measured(self._plant.refresh())
        self._state, after = self._measured(self._plant.watch()), self._plant.sample.inputs
        if self._is_steady(before, after):
            self._explorer.tell(
                x, np.where(self._problem.settable, (before + after) / 2, before), self._state
            )
        else:
            self._explorer.reset()

    def _is_steady(self, before: Array, after: Array) -> bool:
        is_near = np.abs(after - before) <= 2 * _STEADY * self._problem.inputs.half_width
        return bool(is_near[self._problem.settable].all())

    def _control(self) -> bool:
        """Whether it has taken a step."""
        plant, explorer = self._plant, self._explorer
        for _ in range(2):
            u = explorer.ask(
                self._state, plant.disturbance() if self._problem.disturbances else None
            )
            if not plant.is_late:
                break
            self._note_lateness()
            self._state = self._measured(plant.refresh())
            if not plant.is_enabled:
                explorer.reset()
                return False
        x, self._state = self._state, self._measured(plant.step(u))
        applied = plant.applied(u)
        if not plant.was_whole or not (plant.is_enabled or self._is_steady(u, applied)):
            explorer.reset()
            return False
        explorer.tell(x, applied, self._state)
        if np.isnan(plant.sample.enable):
            raise LinkError("the enable signal has no value")
        return True

    def _note_lateness(self) -> None:
        if self._clock is not None:
            self._clock.overruns += 1
        if not self._has_warned and self._explorer.settings.deadline is None:
            self._has_warned = True
            warnings.warn(
                "an input was not ready within half a period, so the last one acted for longer, "
                "and that time is a gap in the data; set `deadline`, or lengthen the period",
                RiskWarning,
                stacklevel=2,
            )

    def _recover(self, error: LinkError) -> None:
        """A write that was not acknowledged may or may not have acted, so nothing is told."""
        plant, ends = self._plant, time.monotonic() + self._plant.patience
        self._begin_anew()
        self.episode_ends["lost link"] += 1
        warnings.warn(
            f"the link to {plant.address} has failed ({error}); trying again",
            RiskWarning,
            stacklevel=2,
        )
        while time.monotonic() < ends:
            signals.raise_if_signalled()
            try:
                self._state = self._measured(plant.reconnect())
                return
            except LinkError as again:
                error = again
                time.sleep(_RETRY)
        raise LinkLost(
            f"the link to {plant.address} has not come back in {plant.patience:g} s ({error})"
        )


class LinkLost(Exception):
    pass
