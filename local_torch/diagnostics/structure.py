"""What the search for the lags and the dead times has found, and how surely, in words."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from local_torch.checks import Array
from local_torch.diagnostics.residuals import pattern_in
from local_torch.learning.learnt import Learnt
from local_torch.learning.proposal import LONGEST_DELAY, MOST_LAGS, Proposal
from local_torch.numerics.threads import single_thread
from local_torch.thresholds import PROOF


@dataclass(frozen=True)
class Structure:
    model: Learnt
    every: int = 1  # periods per step

    @cached_property
    @single_thread()
    def _proposal(self) -> Proposal:
        return Proposal.of(self.model)

    def sentence(self) -> str:
        """Empty where the user has given both."""
        problem = self.model.problem
        if not problem.searched:
            return ""
        parts = [f"A step of this model is {self.every} periods."] * (self.every > 1)
        if self._proposal.best is None:
            return " ".join([*parts, "The data are too few to tell the lags and the dead time."])
        if "lags" in problem.searched:
            parts.append(self._of_lags())
        if "delay" in problem.searched:
            parts += self._of_delays()
        return " ".join(parts)

    def _of_lags(self) -> str:
        lags, plausible = self.model.problem.lags, self._proposal.plausible_lags
        found = f"It has found {lags} lag{'s' * (lags > 1)}"
        if plausible == (lags,):
            return f"{found}, and the data speak against any other number up to {MOST_LAGS}."
        if lags in plausible:
            return f"{found}; the data also allow {_either(set(plausible) - {lags})}."
        return f"{found}; a linear model would take {_either(set(plausible))}."

    def _of_delays(self) -> list[str]:
        problem, order = self.model.problem, self._proposal.in_use
        if order is None:
            return ["The data are too few to tell the dead time."]
        outputs, inputs = np.split(np.array(problem.labels), [problem.output_dim])
        sentences = []
        for index, name in enumerate(inputs):
            parts = []
            for output in np.flatnonzero(order.evidence[:, index] > PROOF):
                delay = problem.regressors.delays[output, index]
                ends = delay, order.earliest[output, index], order.latest[output, index]
                doubt = f"{min(ends)} to {max(ends)} are plausible" if np.ptp(ends) else "surely"
                parts.append(f"{delay} step{'s' * int(delay != 1)} to {outputs[output]} ({doubt})")
            sentences.append(
                f"The dead time from {name} is {', and '.join(parts)}."
                if parts
                else f"No dead time from {name} can be told yet."
            )
        return sentences

    def doubts(self, points: Array) -> list[str]:
        return self._unexplained() + self._without_effect(points)

    def _unexplained(self) -> list[str]:
        model = self.model
        if len(model.problem.searched) < 2 or model.fit.causes is None:
            return []
        if (past := pattern_in(model)) is None:
            return []
        return [
            f"The past still explains {past.share:.0%} of the errors in "
            f"{model.problem.labels[past.output]}. Explore further, or lengthen the period if the "
            f"plant may need over {MOST_LAGS} lags or {LONGEST_DELAY} steps of dead time."
        ]

    def _without_effect(self, points: Array) -> list[str]:
        """Such an input may have a longer dead time than was tried."""
        problem, dynamics = self.model.problem, self.model.dynamics
        if "delay" not in problem.searched or (order := self._proposal.best) is None:
            return []
        doubts, noise = [], np.hypot(dynamics.noise_std, dynamics.sensor_std)
        for index in np.flatnonzero(problem.adjustable & (order.evidence <= PROOF).all(0)):
            # An effect such as that of a square shows in the GPs alone.
            is_input = problem.regressors.quantity == problem.output_dim + index
            others = np.where(is_input, points[::-1], points)
            effects = (dynamics.step(others) - dynamics.step(points))[:, : problem.output_dim]
            if (effects.std(0) <= noise).all():
                doubts.append(
                    f"No effect of {problem.labels[problem.output_dim + index]} has shown. Explore "
                    f"further, or lengthen the period if it acts over {LONGEST_DELAY} steps late."
                )
        return doubts


def _either(counts: set[int]) -> str:
    return " or ".join(map(str, sorted(counts)))
