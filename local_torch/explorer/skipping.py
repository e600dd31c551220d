"""Which of a controller's steps are left out of learning."""

from dataclasses import dataclass

from local_torch.checks import Array
from local_torch.estimation.belief import Belief
from local_torch.model.model import Model
from local_torch.settings import Settings
from local_torch.thresholds import FEWEST_SCREENED

# A controller's step is learnt if the model's variance there is this share of the noise's.
_NOVEL = 0.1
_YOUNG = 2 * FEWEST_SCREENED  # transitions, below which a model cannot say where it is unsure


@dataclass(frozen=True)
class Skipping:
    settings: Settings
    is_tracking: bool
    learns: bool
    warmup: int

    def is_under_load(self, known: Model, belief: Belief) -> bool:
        """Whether the steps from here on are offset instead of learnt."""
        is_selective = self.is_tracking and self.learns and self.settings.memory is None
        return is_selective and belief.is_under_load and known.learnt.count >= _YOUNG

    def skips(
        self, known: Model, belief: Belief, variance: Array | None, step: int, risk: float
    ) -> bool:
        """Whether a step is left out of learning, given the model's `variance` at its point.

        Steps at a setpoint teach nothing new, and would crowd out the others and bias the model.
        But where its plan's `risk` shows that a margin holds the plant back, only learning can free
        it, until that margin is the process noise's.
        """
        if not self.is_tracking or step < self.warmup:
            return False
        if not self.learns:
            return True
        if self.is_under_load(known, belief):
            # It is not learnt either way, but a fit looks for a change if it is not skipped.
            return not belief.is_surprised
        if self.settings.memory is not None or known.learnt.count < _YOUNG or variance is None:
            return False
        posterior, is_held_back = (
            known.dynamics.posterior,
            risk > _NOVEL * (1 - self.settings.safety),
        )
        noise = posterior.noise if is_held_back else posterior.observation_noise
        return bool((variance < _NOVEL * noise).all())
