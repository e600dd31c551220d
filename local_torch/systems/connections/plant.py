"""A real plant behind a link: what all protocols share."""

import time
import warnings
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from local_torch.checks import Array, as_vector, between, flag
from local_torch.errors import LocalTorchError, RiskWarning
from local_torch.problem import Problem
from local_torch.problem.regions import Box
from local_torch.systems.connections.link import Link, LinkError
from local_torch.systems.connections.signals import Signal, signals_of
from local_torch.systems.pacing import Clock
from local_torch.systems.plant import Plant

_TIMEOUT_SHARE, _TIMEOUTS = 0.25, (0.1, 5.0)  # of the period; in seconds
_LATE, _TOO_LATE = 0.5, 0.8  # of the period, for a write to begin and to end
_UNKNOWN = (-1e30, 1e30)
_LAST_TRIES = 3
_ROUNDING = 1e-6
_LONGEST_HELD = 10  # steps, of a disturbance without a reading


@dataclass(frozen=True)
class Sample:
    """NaN where the device gave nothing."""

    outputs: Array
    inputs: Array  # as read back, and then the disturbances
    enable: float


class ConnectedPlant(Plant):
    """See docs/connections.md. It connects in `start`, and writes nothing before `step`."""

    signal_keys: tuple[str, ...] = ()  # the protocol's own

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
        self.address, keys = address, self.signal_keys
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
        self.link = self._link(
            list(dict.fromkeys([*self.polled, *self._inputs, *self._heartbeat])), options
        )
        self.problem = self._run_problem = self._problem_of(named)
        self.patience = between("system.patience", patience, 0)
        self._timeout = None if timeout is None else between("system.timeout", timeout, 0)
        self._clock = None if period is None else Clock(between("system.period", period, 0))
        self._has_started, self._is_busy, self._beat, self._unread = False, False, 0, 0
        self.was_whole = True

    @abstractmethod
    def _link(self, signals: list[Signal], options: dict[str, Any]) -> Link: ...

    def _problem_of(self, named: list[Signal]) -> Problem:
        """What is not given gets a stand-in, so that a plant can be checked before it is known."""
        outputs, inputs, acting = self._outputs, self._inputs, named[len(self._outputs) :]
        own = [s.span("region") or (s.span("limits") if s in acting else None) for s in named]
        ranges = [s.span("limits") or s.span("region") for s in acting]
        self._without_region = [s.name for s, span in zip(named, own, strict=True) if span is None]
        self._without_limits = [s.name for s in inputs if s.span("limits") is None]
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

    def prepare(self, problem: Problem, clock: Clock | None) -> None:
        """For a run, whose problem may differ from the plant's own. Refuses one that is unsafe."""
        self._run_problem, self._clock = problem, clock or self._clock
        problems = [
            (
                self._without_limits and problem.inputs is self._limits,
                "limits",
                self._without_limits,
            ),
            (problem.safe_input is None, "safe_input", [signal.name for signal in self._inputs]),
            (
                self._without_region and problem.region is self._region,
                "region",
                self._without_region,
            ),
        ]
        for is_lacking, key, names in problems:
            if is_lacking:
                raise LocalTorchError(f"nothing is written until {', '.join(names)} has its {key}")
        if tuple(problem.disturbances) != tuple(self.problem.disturbances):
            raise LocalTorchError("name a connected plant's disturbances in system.disturbances")
        if self._clock is None:
            raise LocalTorchError("a connected plant needs `period`, its seconds per step")
        usual = float(np.clip(_TIMEOUT_SHARE * self._clock.period, *_TIMEOUTS))
        self.link.timeout = self._timeout or usual

    def start(self, seed: int) -> Array:
        self.prepare(self._run_problem, self._clock)
        outputs, inputs = (np.full(len(s), np.nan) for s in (self._outputs, self.problem.inputs))
        self.sample = Sample(outputs, inputs, 1)
        try:
            self.link.open()
            self._check_types()
            self.refresh()
        except LinkError as error:
            raise LocalTorchError(f"cannot reach {self.address}: {error}") from None
        for signal, value in zip(self._disturbances, self.disturbance(), strict=True):
            if np.isnan(value):
                raise LocalTorchError(f"the disturbance {signal.name} has no reading")
        self._has_started = True
        return self.sample.outputs

    def _check_types(self) -> None:
        problem = self._run_problem
        for index, signal in enumerate(self._inputs):
            if (holds := self.link.raw_range(signal)) is None:
                continue
            ends = sorted(
                round(signal.to_raw(end[index]))
                for end in (problem.inputs.low, problem.inputs.high)
            )
            if ends[0] < holds[0] or ends[1] > holds[1]:
                raise LocalTorchError(
                    f"the limits of {signal.name} need the raw values {ends[0]} to {ends[1]}, "
                    f"and its type holds {holds[0]} to {holds[1]}"
                )
            if ends[1] - ends[0] < 8 and index not in problem.levels:
                raise LocalTorchError(
                    f"{signal.name} holds only the whole numbers {ends[0]} to {ends[1]}; give its "
                    "levels, or its scale"
                )

    def step(self, u: Array) -> Array:
        """A time-out of the reading gives NaN. One of the writing raises `LinkError`."""
        problem, clock = self._run_problem, self._paced
        self._write(problem.admissible(as_vector("u", u, problem.input_dim), None), beats=True)
        self.was_whole = clock.used < _TOO_LATE
        clock.within_step()
        try:
            self._read()
        except LinkError:
            unknown = np.r_[np.full(len(self._inputs), np.nan), self.disturbance()]
            self.sample = replace(self.sample, outputs=np.nan * self.sample.outputs, inputs=unknown)
        return self.sample.outputs

    def watch(self) -> Array:
        """One period in which only the heartbeat is written."""
        self._write(None, beats=True)
        self._paced.within_step()
        self._read()
        return self.sample.outputs

    @property
    def is_enabled(self) -> bool:
        """Unless the operator is known to have taken over."""
        return bool(self.sample.enable)

    @property
    def is_late(self) -> bool:
        """Whether the period since the last reading is too far gone for an input to fill it."""
        return self._paced.used > _LATE

    def refresh(self) -> Array:
        """Read now, and count the next period from here."""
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
        try:
            return self.refresh()
        finally:
            if self.is_enabled:
                self._write(self._run_problem.safe_input, beats=False)
                self.sample.inputs[: len(self._inputs)] = self._run_problem.safe_input[
                    : len(self._inputs)
                ]

    def applied(self, u: Array) -> Array:
        """As read back at the end of the step, where that was possible."""
        read = np.r_[self.sample.inputs[: len(self._inputs)], u[len(self._inputs) :]]
        is_other = np.abs(read - u) > _ROUNDING * np.maximum(
            np.abs(u), self._run_problem.inputs.half_width
        )
        return np.where(is_other, read, u)

    def disturbance(self) -> Array:
        return self.sample.inputs[len(self._inputs) :]

    def close(self) -> None:
        started, self._has_started, failure = self._has_started, False, None
        for _ in range(_LAST_TRIES * started):
            try:
                if self._is_busy:  # a request was interrupted, or has failed
                    self.link.drop()
                self._write(self._run_problem.safe_input, beats=False)
                failure = None
                break
            except LocalTorchError as error:
                failure, self._is_busy = error, True
                time.sleep(self.link.timeout)
        self.link.close()
        if failure is not None:
            warnings.warn(
                f"safe_input could not be written to {self.address} ({failure}); unless the device "
                "falls back by itself, the last input still acts",
                RiskWarning,
                stacklevel=2,
            )

    @property
    def _paced(self) -> Clock:
        if self._clock is None or not hasattr(self, "sample"):
            raise LocalTorchError("start the plant first")
        return self._clock

    def _write(self, inputs: Array | None, beats: bool) -> None:
        """The heartbeat goes first, or a watchdog that has tripped would undo the inputs."""
        self._beat ^= beats
        values: dict[Signal, float] = dict.fromkeys(self._heartbeat * beats, self._beat)
        values |= {} if inputs is None else dict(zip(self._inputs, inputs.tolist(), strict=False))
        self._is_busy = True
        self.link.open()
        self.link.write({signal: signal.to_raw(value) for signal, value in values.items()})
        self._is_busy = False

    def values(self) -> Array:
        """Of the `polled` signals, now."""
        self._is_busy = True
        raw = self.link.read(self.polled)
        self._is_busy = False
        return np.array(
            [signal.from_raw(value) for signal, value in zip(self.polled, raw, strict=True)]
        )

    def _read(self) -> None:
        count, last = len(self._outputs), self.sample.inputs
        outputs, inputs, enable = np.split(self.values(), [count, count + len(last)])
        is_held = np.isnan(inputs) & ~self._run_problem.settable
        self._unread = (self._unread + 1) * is_held.any()
        if self._unread == _LONGEST_HELD:
            name = self.polled[count + is_held.argmax()].name
            message = f"the disturbance {name} has no reading, so its last value stands in"
            warnings.warn(message, RiskWarning, stacklevel=2)
        self.sample = Sample(outputs, np.where(is_held, last, inputs), next(iter(enable), 1))
        if np.isnan(self.sample.enable):
            raise LinkError("the enable signal has no value")
