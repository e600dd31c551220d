"""A real plant behind a link: what all protocols share."""

import time
import warnings
from collections import deque
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from local_torch.checks import Array, as_vector, between, flag
from local_torch.errors import LocalTorchError, RiskWarning
from local_torch.problem import Problem
from local_torch.problem.regions import Box
from local_torch.systems.connections.link import OPENING, Link, LinkError
from local_torch.systems.connections.lock import locked
from local_torch.systems.connections.signals import Signal, signals_of
from local_torch.systems.connections.whole import Unwrapped, check_input, check_reading
from local_torch.systems.connections.writing import Writing
from local_torch.systems.pacing import Clock
from local_torch.systems.plant import Plant

# The share of the period by which a step may be late, and so the time for which an answer is
# awaited. Choosing an input gets half of it.
_SLACK = 0.2
_TIMEOUT = 0.25  # of the period
_SHORTEST_TIMEOUT = 0.1  # seconds
_TIMED = 5  # requests, whose median is the link's own time
_NO_ENABLE = "the enable signal has no value"
_UNKNOWN = (-1e30, 1e30)
_LAST_TRIES = 3
_LONGEST_HELD = 10  # steps, of a disturbance without a reading


@dataclass(frozen=True)
class Sample:
    """NaN where nothing is known."""

    outputs: Array
    inputs: Array  # as read back or else as written, and then the disturbances
    enable: float


def shortest_period(seconds: float) -> str:
    """For a link that takes so long to read and write. It has room for the link to vary."""
    return f"the shortest period that works is {float(f'{seconds / (1 - 2 * _SLACK):.2g}'):g} s"


class ConnectedPlant(Plant):
    """See docs/connections.md. It connects in `start`, and writes nothing before `step`."""

    link_type: type[Link]

    def __init__(
        self,
        address: str,
        outputs: dict[str, Any],
        inputs: dict[str, Any],
        disturbances: dict[str, Any] | None = None,
        heartbeat: Any = None,
        enable: Any = None,
        period: float | None = None,
        timeout: float | None = None,
        patience: float = 60,
        **options: Any,
    ) -> None:
        if not isinstance(address, str) or "@" in address or "password" in options:
            raise LocalTorchError(
                "system.address must be text without a user or a password, since the config is "
                "stored; a password comes from the environment, as LOCAL_TORCH_PASSWORD"
            )
        self.address, keys = address, self.link_type.signal_keys
        self._outputs, self._inputs = (
            signals_of("output", outputs, keys),
            signals_of("input", inputs, keys),
        )
        self._disturbances = signals_of("disturbance", disturbances, keys)
        self._heartbeat, self._enable = (
            [] if given is None else [Signal.of(role, role, given, keys)]
            for role, given in [("heartbeat", heartbeat), ("enable", enable)]
        )
        named = [*self._outputs, *self._inputs, *self._disturbances]
        self.names = [signal.name for signal in named]
        for name in {name for name in self.names if self.names.count(name) > 1}:
            raise LocalTorchError(f"two signals are named {name!r}")
        read_back = [
            Signal.of(s.name, "readback", s.options["readback"], keys)
            if "readback" in s.options
            else s
            for s in self._inputs
        ]
        self.polled = [*self._outputs, *read_back, *self._disturbances, *self._enable]
        signals = list(dict.fromkeys([*self.polled, *self._inputs, *self._heartbeat]))
        self.link = self.link_type(address, signals, options)
        self.problem = self._run_problem = self._problem_of(named)
        self.patience = between("system.patience", patience, 0)
        self._timeout = None if timeout is None else between("system.timeout", timeout, 0)
        self._clock = None if period is None else Clock(between("system.period", period, 0))
        self._has_started, self._beat = False, 0
        self._lock: ExitStack | None = None
        self._setpoints: list[Array] = []  # of the run; NaN for a free output
        self._elapsed: int | None = None  # the step of the problem's schedules, if a run says
        self._was_broken = False  # a constraint, by a write
        self.was_on_time = True  # the last step's input and its reading

    def _problem_of(self, named: list[Signal]) -> Problem:
        """What is not given gets a stand-in, so that a plant can be checked before it is known."""
        outputs, inputs, acting = self._outputs, self._inputs, named[len(self._outputs) :]
        own = [s.span("region") or (s.span("limits") if s in acting else None) for s in named]
        ranges = [s.span("limits") or s.span("region") for s in acting]
        self._without_region = [s for s, span in zip(named, own, strict=True) if span is None]
        limits = [s.span("limits") or (-np.inf, np.inf) for s in outputs]
        safe = [s.options.get("safe_input") for s in inputs]
        self._limits = Box(*np.transpose([span or _UNKNOWN for span in ranges]))
        self._region = Box(*np.transpose([span or _UNKNOWN for span in own]))
        return Problem(
            self._region,
            self._limits,
            angles=[
                i for i, s in enumerate(outputs) if flag("angle", s.options.get("angle", False))
            ],
            limits=Box(*np.transpose(limits)) if np.isfinite(limits).any() else None,
            disturbances=range(len(inputs), len(acting)),
            levels={i: s.options["levels"] for i, s in enumerate(inputs) if "levels" in s.options},
            safe_input=None if None in safe else safe,
            intermittent=range(len(outputs)),
        )

    def check_run(self, problem: Problem, clock: Clock | None, setpoints: list[Array]) -> None:
        """The run's problem may differ from the plant's own."""
        self._run_problem, self._clock, self._setpoints = problem, clock or self._clock, setpoints
        without_limits = [signal for signal in self._inputs if signal.span("limits") is None]
        lacking = {
            "limits": without_limits if problem.inputs is self._limits else [],
            "safe_input": self._inputs if problem.safe_input is None else [],
            "region": self._without_region if problem.region is self._region else [],
        }
        for key, signals in lacking.items():
            if names := ", ".join(signal.name for signal in signals):
                raise LocalTorchError(f"nothing is written until {names} has its {key}")
        if tuple(problem.disturbances) != tuple(self.problem.disturbances):
            raise LocalTorchError("name a connected plant's disturbances in system.disturbances")
        if self._clock is None:
            raise LocalTorchError("a connected plant needs `period`, its seconds per step")

    @property
    def period(self) -> float:
        assert self._clock is not None  # `check_run` has refused that
        return self._clock.period

    def claim_for_run(self, problem: Problem, clock: Clock | None, folder: Path | None) -> float:
        """Keeps other runs off the device until `close`."""
        self.check_run(problem, clock, self._setpoints)
        if self._lock is None:
            self._lock = locked(self.address, self.link.identities(), folder)
        return _SLACK / 2 * self.period

    def start(self, seed: int) -> Array:
        self.claim_for_run(self._run_problem, self._clock, None)
        self.connect(self.patience)
        self._has_started = True
        return self.sample.outputs

    def connect(self, patience: float = 0) -> None:
        """Read, and refuse a device that does not fit the run. Nothing is written."""
        outputs, inputs = (np.full(len(s), np.nan) for s in (self._outputs, self.problem.inputs))
        self.sample, self._reads = Sample(outputs, inputs, 1), deque[float](maxlen=_TIMED)
        self._commanded = inputs.copy()  # which a `readback` may lag behind
        bounds = self._run_problem.input_bounds
        self._writing = None if bounds is None else Writing(self._run_problem, bounds, self._near)
        self._unread = np.full(len(self._disturbances), _LONGEST_HELD)  # no value to hold yet
        self._was_read, period = np.zeros(len(outputs), bool), self.period
        timeout = self._timeout or float(np.clip(_TIMEOUT * period, _SHORTEST_TIMEOUT, OPENING))
        self.link.timeout = self._timeout or max(timeout, Link.timeout)  # to time a slow link too
        try:
            self.link.open()
            self._check_types()
            for _ in range(_TIMED):
                self.refresh()
            self._writes = self._reads.copy()  # until there are some
            if slowness := self._slowness():
                raise LocalTorchError(slowness)
            self.link.timeout = self._timeout or max(timeout, 2 * median(self._reads) * period)
            self.link.open()
            self._await_outputs(patience)
        except LinkError as error:
            raise LocalTorchError(f"cannot reach {self.address}: {error}") from None
        self._require_disturbances()

    def _await_outputs(self, patience: float) -> None:
        """An analyser may give a value only now and then."""
        ends = time.monotonic() + patience
        while not self._was_read.all():
            if time.monotonic() >= ends:
                name = self._outputs[self._was_read.argmin()].name
                raise LocalTorchError(f"the output {name} has no reading")
            time.sleep(self.link.timeout)
            self.refresh()

    def _check_types(self) -> None:
        """Of the signals that hold whole numbers."""
        problem, count = self._run_problem, len(self._outputs)
        ranges = np.c_[problem.inputs.low, problem.inputs.high]
        self._counts = {
            signal: check_input(signal, holds, ranges[index], index in problem.levels)
            for index, signal in enumerate(self._inputs)
            if (holds := self.link.raw_range(signal))
        }
        bounds = problem.bounds
        alone = bounds[~bounds.is_function & (np.count_nonzero(bounds.weights, axis=1) == 1)]
        self._unwrapped: dict[Signal, Unwrapped] = {}
        for index, signal in enumerate(self.polled[: len(problem.region)]):
            holds = self.link.raw_range(signal)
            if holds is None or index in problem.angles or signal in self._counts:
                continue
            region = [problem.region.low[index], problem.region.high[index]]
            needs = {"region": region}
            if index < count:
                own = alone[alone.weights[:, index] != 0]
                needs["limits"] = np.unique(own.schedule / own.weights[:, index]).tolist()
                needs["setpoint"] = [row[index] for row in self._setpoints]
            elif signal.role == "readback":
                needs = {"limits": ranges[index - count].tolist()}
            check_reading(signal, holds, needs)
            self._unwrapped[signal] = Unwrapped(signal, holds, region)

    def _slowness(self) -> str | None:
        share, period = median(self._reads) + median(self._writes), self.period
        if share <= 1 - _SLACK:
            return None
        return (
            f"reading and writing take {1000 * share * period:.0f} ms, too long for a period of "
            f"{period:g} s; {shortest_period(share * period)}"
        )

    def step(self, u: Array, elapsed: int | None = None) -> Array:
        """A time-out of the reading gives NaN. One of the writing raises `LinkError`.

        Without `elapsed`, the step of the problem's schedules, they count at their loosest.
        """
        problem, clock, self._elapsed = self._run_problem, self._paced, elapsed
        wanted = problem.actuators.admissible(as_vector("u", u, problem.input_dim), None)
        self._require_disturbances()
        began = clock.used
        is_fresh = self._has_enable and began <= 2 * median(self._reads)  # as any answer could be
        if not (is_fresh or self._read_enable()):
            raise LinkError(_NO_ENABLE)
        is_ours = self.is_enabled
        self._write(self._to_write(wanted, problem.settable & is_ours), beats=True)
        written, usual = clock.used, median(self._reads) + median(self._writes)
        self._writes.append(written - began)
        self.was_on_time = is_ours and written < min(usual + _SLACK, 1)
        if not self.was_on_time and (slowness := self._slowness()):
            raise LinkError(slowness)
        clock.within_step()
        try:
            self._read()
        except LinkError:
            self.sample = replace(self.sample, outputs=np.nan * self.sample.outputs)
        self.was_on_time &= not self.is_late
        return self.sample.outputs

    def watch(self) -> Array:
        """One period in which the inputs are left alone. One that cannot be read is made safe."""
        self._require_disturbances()
        is_unknown = np.isnan(self.sample.inputs) & self._run_problem.settable & self.is_enabled
        unknown = self._to_write(self._run_problem.safe_input, is_unknown)
        self._write(unknown, beats=True)
        for signal in unknown:
            message = f"the input {signal.name} cannot be read, so it starts from its safe_input"
            warnings.warn(message, RiskWarning, stacklevel=2)
        self._paced.within_step()
        self._read()
        return self.sample.outputs

    def _require_disturbances(self) -> None:
        """The last value stands in only briefly, or the model would learn from a false one."""
        for signal, unread in zip(self._disturbances, self._unread, strict=True):
            if unread >= _LONGEST_HELD:
                raise LinkError(f"the disturbance {signal.name} has no reading")

    @property
    def is_enabled(self) -> bool:
        """As last known."""
        return bool(self.sample.enable)

    @property
    def is_late(self) -> bool:
        """Whether the period since the last reading is too far gone for an input to fill it."""
        return self._paced.used > median(self._reads) + _SLACK

    def refresh(self) -> Array:
        """Read now, and count the next period from here."""
        self.link.open()
        self._paced.restart()
        self._read()
        return self.sample.outputs

    def reconnect(self) -> Array:
        """One try. Unless the operator has taken over, the plant then gets its safe input."""
        self.link.drop()
        try:
            self.link.open()
        except LocalTorchError as error:  # a device that is starting may lack its signals
            raise LinkError(str(error)) from None
        self._read_enable()
        self._make_safe()
        return self.refresh()

    def applied(self, u: Array) -> Array:
        """As read back at the end of the step, where that was possible."""
        read = np.r_[self.sample.inputs[: len(self._inputs)], u[len(self._inputs) :]]
        size = np.maximum(np.abs(u), self._run_problem.inputs.half_width)
        is_other = np.abs(read - u) > np.finfo(np.float32).resolution * size  # a PLC's rounding
        if self._writing is not None and is_other.any():  # a mixture might break a constraint
            is_other = ~np.isnan(read)
        return np.where(is_other, read, u)

    def disturbance(self) -> Array:
        return self.sample.inputs[len(self._inputs) :]

    def close(self) -> None:
        started, self._has_started = self._has_started, False
        with self._lock or ExitStack():
            self._lock, message = None, self._leave() if started else None
            self.link.close()
        if message is not None:
            warnings.warn(message, RiskWarning, stacklevel=2)

    def _leave(self) -> str | None:
        """Make the plant safe, or say why not."""
        for tries_left in reversed(range(_LAST_TRIES)):
            try:
                with suppress(*[LinkError] * (not tries_left)):  # then by what was last known
                    self._read_enable()
                self._make_safe()
                if self.is_enabled:
                    return None
                break
            except LocalTorchError as error:
                failure = error
                self.link.drop()
                time.sleep(self.link.timeout * bool(tries_left))
        if not self.is_enabled:
            return f"the operator has {self.address}, so safe_input was not written"
        return (
            f"safe_input could not be written to {self.address} ({failure}); unless the device "
            "falls back by itself, the last input still acts"
        )

    def _make_safe(self) -> None:
        """Unless the operator has the plant. One input's failure must not cost the others."""
        problem, failures = self._run_problem, list[str]()
        if self._writing is not None and self.is_enabled:
            with suppress(LinkError):  # a write without an answer may have acted, or a watchdog
                found, last = self.values(self._inputs), self._commanded[: len(self._inputs)]
                last[:] = np.where(np.isnan(found), last, found)
        is_due = problem.settable & self.is_enabled
        try:
            safe = self._to_write(problem.safe_input, is_due, lasts=True)
        except LocalTorchError:  # a constraint's function that fails must not keep the plant on
            self._writing = None
            safe = self._to_write(problem.safe_input, is_due)
        for signal, value in safe.items():
            if failures and self._would_break(signal, value):
                failures.append(f"without that, {signal.name} would break a constraint")
                continue
            self.link.open()
            try:
                self._write({signal: value}, beats=False)
            except LinkError as error:
                failures.append(str(error))
        if failures:
            raise LinkError("; ".join(failures))

    def _would_break(self, signal: Signal, value: float) -> bool:
        if (writing := self._writing) is None:
            return False
        inputs = np.tile(self._commanded, (2, 1))
        inputs[1, self._inputs.index(signal)] = value
        now, then = writing.violation(inputs, writing.ends_at(self._elapsed))
        return bool((then > now).any())

    def _to_write(self, wanted: Array, is_due: Array, lasts: bool = False) -> dict[Signal, float]:
        """The inputs that are due, rounded and ordered so that they keep the constraints."""
        order = np.flatnonzero(is_due).tolist()
        if order and (writing := self._writing) is not None:
            ends = (writing.lasting_ends if lasts else writing.ends_at)(self._elapsed)
            wanted = writing.rounded(np.where(is_due, wanted, self.sample.inputs), is_due, ends)
            order = writing.order(self._commanded, wanted, order, ends)
            broken = writing.bounds.labels[writing.violation(wanted, ends) > 0]
            if len(broken) and not (self._was_broken or lasts):  # nothing may delay a safe input
                self._was_broken = True
                message = f"no inputs that the signals can hold keep {' and '.join(broken)} exactly"
                warnings.warn(f"{message}, so the nearest are written", RiskWarning, stacklevel=2)
        return {self._inputs[index]: float(wanted[index]) for index in order}

    def _near(self, index: int, value: float) -> list[float]:
        """The nearest value that an input's signal can hold, and its neighbours."""
        signal = self._inputs[index]
        raw = signal.to_raw(value)
        if signal not in self._counts:
            return list(map(signal.from_raw, self.link.near(signal, raw)))
        first, last = self._counts[signal]
        return [signal.from_raw(min(max(round(raw) + by, first), last)) for by in (0, -1, 1)]

    @property
    def _paced(self) -> Clock:
        if self._clock is None or not hasattr(self, "sample"):
            raise LocalTorchError("start the plant first")
        return self._clock

    def _write(self, inputs: dict[Signal, float], beats: bool) -> None:
        """The heartbeat goes first, or a watchdog that has tripped would undo the inputs."""
        self._beat ^= beats
        raw = {signal: signal.to_raw(self._beat) for signal in self._heartbeat * beats}
        known = self.sample.inputs.copy()
        for signal, value in inputs.items():
            raw[signal] = signal.to_raw(value)
            if signal in self._counts:
                raw[signal] = int(np.clip(round(raw[signal]), *self._counts[signal]))
            known[self._inputs.index(signal)] = signal.from_raw(raw[signal])
        self.link.open()
        self.link.write(raw)
        self.sample = replace(self.sample, inputs=known)
        places = list(map(self._inputs.index, inputs))
        self._commanded[places] = known[places]

    def values(self, signals: list[Signal]) -> Array:
        """As the device has them now."""
        self.link.open()
        raw = self.link.read(signals)
        return np.array([s.from_raw(value) for s, value in zip(signals, raw, strict=True)])

    def _read_enable(self) -> bool:
        return not self._enable or self._note_enable(self.values(self._enable)[0])

    def _note_enable(self, value: float) -> bool:
        """Whether it has a value."""
        self._has_enable = not np.isnan(value)
        if self._has_enable:
            self.sample = replace(self.sample, enable=value)
        return self._has_enable

    def _read(self) -> None:
        self._has_enable = False
        values = self.values(self.polled)
        self._reads.append(self._paced.used)
        for index, signal in enumerate(self.polled):
            if signal in self._unwrapped:
                values[index] = self._unwrapped[signal].believed(values[index])
        count, last, settable = len(self._outputs), self.sample.inputs, self._run_problem.settable
        outputs, inputs, enable = np.split(values, [count, count + len(last)])
        self._was_read |= ~np.isnan(outputs)
        self._unread = (self._unread + 1) * np.isnan(inputs[len(self._inputs) :])
        if not self._note_enable(next(iter(enable), 1)):
            raise LinkError(_NO_ENABLE)
        last = np.where(settable & (not self.is_enabled), np.nan, last)  # the operator may move it
        inputs = np.where(np.isnan(inputs), last, inputs)
        self.sample = replace(self.sample, outputs=outputs, inputs=inputs)
        may_lag = np.array([s.role == "readback" for s in self.polled[count : count + len(last)]])
        is_kept = may_lag & self.is_enabled & ~np.isnan(self._commanded)
        self._commanded = np.where(is_kept, self._commanded, inputs)
