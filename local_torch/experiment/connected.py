"""Drives a connected plant, whose link may fail and whose operator may take over."""

import time
import warnings

import numpy as np

from local_torch.checks import Array
from local_torch.errors import RiskWarning
from local_torch.experiment import signals
from local_torch.experiment.driver import Driver
from local_torch.storage.journal import UNASKED
from local_torch.systems.connections.link import LinkError
from local_torch.systems.connections.plant import ConnectedPlant
from local_torch.systems.plant import Plant

_STEADY = 0.1  # of an input's range. A larger change within a step leaves open what acted.
_RETRY = 0.2, 2.0  # seconds between tries, which grow from the first to the second


class ConnectedDriver(Driver):
    """A transition is learnt only if its input is known to have acted for one period."""

    _plant: ConnectedPlant
    foreign_sources = UNASKED  # an operator's too
    interruption = "the run was interrupted"

    def start(self, done: int) -> None:
        self._state = self._measured(self._plant.start(self._seed))
        self._is_paused = False
        self._lost_at: float | None = None  # until the link has carried a whole step again
        self._begin_anew()

    def _begin_anew(self) -> None:
        """A step is watched first, so that the next input follows on from the present one."""
        self._explorer.reset()
        self._must_watch = True

    def advance(self, step: int) -> None:
        while True:
            signals.raise_if_signalled()
            try:
                self._note_pause(step)
                if self._must_watch:
                    self._watch()
                elif self._control():
                    self._lost_at = None
                    return
            except LinkError as error:
                self._recover(error)

    def _note_pause(self, step: int) -> None:
        if self._is_paused == self._plant.is_enabled:
            self._is_paused, self._must_watch = not self._is_paused, True
            self.episode_ends.update(["pause"] * self._is_paused)
            news = "paused: enable is 0" if self._is_paused else "going on: enable is back"
            warnings.warn(f"{news}, after {step} steps, at {time.strftime('%X')}", stacklevel=2)

    def _watch(self) -> None:
        plant, settable = self._plant, self._problem.settable
        x = self._measured(plant.refresh()) if plant.is_late else self._state
        before = plant.sample.inputs
        self._state, after = self._measured(plant.watch()), plant.sample.inputs
        if self._lost_at is not None:
            self._lost_at = None if self._is_paused else self._lost_at + plant.period
        is_near = np.abs(after - before) <= 2 * _STEADY * self._problem.inputs.half_width
        is_known = bool(is_near[settable].all()) and not plant.is_late
        self._must_watch = self._is_paused or not plant.is_enabled or any(np.isnan(after))
        if not self._must_watch:  # the next input follows on from the last one told
            self._tell(x, np.where(settable, after, before), is_known)
        elif is_known:
            self._tell(x, np.where(settable, (before + after) / 2, before), is_known)
        else:
            self._explorer.reset()

    def _control(self) -> bool:
        """Whether it has taken a step."""
        plant, explorer = self._plant, self._explorer
        self._catch_up()
        for _ in range(2):
            u = explorer.ask(
                self._state, plant.disturbance() if self._problem.disturbances else None
            )
            if not self._catch_up():
                break
        x = self._state
        if not self._must_watch:
            # During a gap, the device's watchdog may have moved the input from the last one told.
            elapsed = explorer.loop.progress.elapsed
            u = self._problem.actuators.admissible_step(u, plant.sample.inputs, None, elapsed)[0]
            self._state = self._measured(plant.step(u, elapsed))
        if self._must_watch or not plant.is_enabled:
            explorer.reset()
            return False
        self._tell(x, plant.applied(u), plant.was_on_time)
        return True

    def _tell(self, x: Array, u: Array, is_known: bool) -> None:
        """Of a step that cannot be learnt, the explorer must still know the input."""
        self._explorer.tell(x, u, self._state if is_known else np.nan * self._state)
        if not is_known:
            self._explorer.reset()

    def _catch_up(self) -> bool:
        """Whether the step is late. It then begins anew, which leaves a gap in the data."""
        if is_late := self._plant.is_late:
            if self._clock is not None:
                self._clock.overruns += 1
            self._state = self._measured(self._plant.refresh())
            self._must_watch |= not self._plant.is_enabled
        return is_late

    def _recover(self, error: LinkError) -> None:
        """A write that was not acknowledged may or may not have acted, so nothing is told.

        The patience lasts until a step succeeds: a link may connect, and fail again at once.
        """
        plant, is_again = self._plant, self._lost_at is not None
        self._begin_anew()
        if self._lost_at is None:
            self._lost_at = time.monotonic()
            self.episode_ends["lost link"] += 1
            message = f"the link to {plant.address} has failed ({error}); trying again"
            warnings.warn(message, RiskWarning, stacklevel=2)
        while (waited := time.monotonic() - self._lost_at) < plant.patience:
            signals.raise_if_signalled()
            time.sleep(is_again * min(np.clip(waited / 4, *_RETRY), plant.patience - waited))
            try:
                self._state = self._measured(plant.reconnect())
                return
            except LinkError as again:
                error, is_again = again, True
        raise LinkLost(f"gave up on {plant.address} after {plant.patience:g} s: {error}")


def driver_for(plant: Plant) -> type[Driver]:
    return ConnectedDriver if isinstance(plant, ConnectedPlant) else Driver


class LinkLost(Exception):
    pass
