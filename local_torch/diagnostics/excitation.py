"""Whether the data determine an input's steady-state gains.

A gain's variance is the noise's power at zero frequency, over that of the input's own motion: what
neither the readings nor the other inputs explain. That motion is taken from a vector autoregression
of the readings and the input, with the other inputs given. An input that only follows a controller,
one frequency or another input has none, whatever a model makes of it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from local_torch.checks import Array
from local_torch.learning.learnt import Learnt
from local_torch.thresholds import ROWS_PER_TERM, UNUSUAL

_LEAST_POWER = 0.05  # at zero frequency, over that of white noise of the input's variance
_AGES = [1, 2, 3, 5, 9]  # steps: a PID's, and then some for noise to average out
_PRECISION = 3e-3  # of a signal's deviation; no log is taken to be more exact
_LONGEST = 0.1  # of the log: a trace fades after that, since the rest cannot be measured


@dataclass(frozen=True)
class Excitation:
    """A row has the readings, and the inputs from then on. `depths` counts the rows before it."""

    readings: Array
    inputs: Array
    depths: Array

    @staticmethod
    def of(model: Learnt) -> "Excitation":
        used, problem = model.trusted.used, model.problem
        readings, angles = used.points[:, : problem.output_dim].copy(), list(problem.angles)
        readings[:, angles] = np.unwrap(readings[:, angles], axis=0)
        return Excitation(readings, used.points[:, problem.regressors.size :], used.linked)

    @cached_property
    def lacking(self) -> list[int]:
        """The inputs whose gains cannot be known. One that never moves is not among them."""
        moving = np.flatnonzero((self.inputs != self.inputs[:1]).any(0)).tolist()
        return [index for index in moving if self.power(index) < _LEAST_POWER]

    @property
    def may_follow_readings(self) -> bool:
        """Whether a linear controller may have set the inputs, with no setpoint that moves.

        Its input would not rest while the readings move, nor be much rougher than they are.
        """
        steps, outputs = np.diff(self._table, axis=0), self.readings.shape[1]
        roughness = steps.var(0)  # 2 for white noise
        return any(
            np.mean(steps[:, outputs + j] == 0) < 0.5
            and roughness[outputs + j] < roughness[:outputs].max() + 1
            and self.power(j, given_readings=False) >= _LEAST_POWER
            for j in self.lacking
        )

    def sentence(self, index: int, name: str) -> str:
        """Why, and what to add."""
        if self.power(index, given_readings=False, given_inputs=False) >= _LEAST_POWER:
            cause, remedy = "only moves together with other inputs", f"a step in {name} alone"
            if self.power(index, given_readings=False) >= _LEAST_POWER:
                cause, remedy = "only follows the outputs, as in a closed loop", "a setpoint step"
        else:
            cause, remedy = "only swings to and fro", f"a lasting step in {name} or in its setpoint"
        return f"The gain of {name} cannot be known from this log: it {cause}. Add {remedy}."

    @cached_property
    def _table(self) -> Array:
        table = np.c_[self.readings, self.inputs]
        return (table - table.mean(0)) / np.where(np.ptp(table, axis=0) > 0, table.std(0), 1)

    def power(self, index: int, given_readings: bool = True, given_inputs: bool = True) -> float:
        """Of this input's own motion. Infinite if the rows are too few to tell."""
        table, outputs = self._table, self.readings.shape[1]
        own = [*range(outputs * given_readings), outputs + index]
        others = [j for j in range(outputs, table.shape[1]) if j != own[-1] and given_inputs]
        for ages in (np.array(_AGES[:count]) for count in range(len(_AGES), 1, -1)):
            rows = np.flatnonzero(self.depths >= ages[-1])
            if len(rows) >= ROWS_PER_TERM * table.shape[1] * (len(ages) + 1):
                break
        else:
            return np.inf
        past = table[rows[:, None] - ages][..., own].reshape(len(rows), -1)
        given = table[rows[:, None] - np.r_[0, ages]][..., others].reshape(len(rows), -1)
        terms = np.c_[past, given, table[rows][:, own]]
        terms -= terms.mean(0)
        gram = terms.T @ terms / len(rows) + _PRECISION**2 * np.eye(terms.shape[1])
        first, present = -len(own), slice(-len(own), None)
        weights = np.linalg.solve(gram[:first, :first], gram[:first, present])
        misses = terms[:, present] - terms[:, :first] @ weights
        innovation = terms[:, -1] - terms[:, :-1] @ np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
        weights = weights[: past.shape[1]]
        fading = np.exp(-ages / (_LONGEST * len(rows)))
        lasting = np.tensordot(fading, weights.reshape(len(ages), len(own), len(own)), 1).T
        traces = np.linalg.pinv(np.eye(len(own)) - lasting)
        powers = innovation.var() * traces[:, -1] ** 2
        # By chance, each fitted weight credits the input with a little of what else moves.
        chance = ((misses @ traces.T).var(0) - powers).clip(0) * len(ages) / len(rows)
        # In a loop around an integrator, it is the readings that keep the trace of a move.
        return float(max(powers - UNUSUAL**2 * chance))
