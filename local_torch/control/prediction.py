"""Where inputs will take the plant, with the uncertainty of that prediction."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from local_torch.checks import Array
from local_torch.control.forecast import Outlook, filled
from local_torch.dynamics.dynamics import Dynamics
from local_torch.dynamics.propagation import Gains, Linearised
from local_torch.problem.regions import Box
from local_torch.problem.schedules import after

# From a step and the model's states there, (batch, states), to the inputs wanted.
InputRule = Callable[[int, Array], Array]


@dataclass(frozen=True)
class Prediction:
    means: Array  # (batch, steps + 1, states)
    inputs: Array  # (batch, steps, inputs)
    covariances: Array  # (batch, steps + 1, states, states)
    allowances: Array  # like the means: for changes of the disturbances
    pushes: Array | None  # see `Outlook`
    backup_states: Array | None = None  # (batch, memory): at the end, if that controller has acted

    @property
    def variances(self) -> Array:
        return np.einsum("...ii->...i", self.covariances)


@dataclass(frozen=True)
class Predictor:
    """Predicts from a belief about the state, with the inputs as they will really act."""

    dynamics: Dynamics
    state: Array
    covariance: Array | None = None  # of the state, unless it is known exactly
    previous_input: Array | None = None
    outlook: Outlook | None = None
    locked: Array | None = None  # under `min_hold`: see `Levels.locked_after`
    on_the_way: Array | None = None  # the points that the plant visits before it reaches `state`
    backup_state: Array | None = None  # of a backup controller with memory
    # Those until the next plan takes effect. The later ones are planned again, on more data.
    cautious_steps: int | None = None
    allowed: Box | None = None  # the inputs that a plan may use, if not all
    elapsed: int = 0  # the steps of the problem's schedules before `state`

    @property
    def forecast(self) -> Array | None:
        return None if self.outlook is None else self.outlook.forecast

    def predict(self, plans: Array, gains: Gains | None = None, jointly: bool = True) -> Prediction:
        means = self.dynamics.mean_paths(self.state, plans)
        return self.along(means, plans, gains, jointly)

    @np.errstate(all="ignore")
    def paths(
        self,
        rule: InputRule,
        steps: int,
        batch: int = 1,
        follow: Callable[[Array], None] | None = None,
    ) -> tuple[Array, Array]:
        """The means and the admissible inputs in closed loop. `follow` is told each step's."""
        problem, previous, locked = self.dynamics.problem, self.previous_input, self.locked
        means, inputs = [np.tile(self.state, (batch, 1))], []
        for step in range(steps):
            wanted = rule(step, means[-1])
            if self.forecast is not None:
                wanted = filled(problem, wanted[:, None], after(self.forecast, step))[:, 0]
            previous, locked = problem.actuators.admissible_step(
                wanted, previous, locked, self.elapsed + step
            )
            inputs.append(previous)
            if follow is not None:
                follow(previous)
            means.append(self.dynamics.step(np.concatenate([means[-1], previous], axis=-1)))
        return np.stack(means, axis=1), np.stack(inputs, axis=1)

    @np.errstate(all="ignore")
    def along(
        self,
        means: Array,
        inputs: Array,
        gains: Gains | None = None,
        jointly: bool = True,
        memory: int = 0,
    ) -> Prediction:
        """See `Linearised.along`. Unless `jointly`, it measures surprise, and has no caution."""
        dynamics, states, pushes = self.dynamics, means.shape[-1], None
        parts = dynamics.prior, dynamics.posterior, means, inputs, self.covariance, gains, jointly
        linear = Linearised.along(*parts, memory, self.cautious_steps if jointly else 0)
        allowances = np.zeros_like(means)
        if self.outlook is not None:
            allowances, pushes = self.outlook.allowances(dynamics.problem, linear.slopes)
        covariances = linear.covariances[..., :states, :states]
        return Prediction(means, inputs, covariances, allowances, pushes)

    def after(self, prediction: Prediction) -> "Predictor":
        """A predictor whose belief is the end of the prediction's first path."""
        outlook, steps = self.outlook, prediction.inputs.shape[1]
        if outlook is not None and prediction.pushes is not None:
            outlook = outlook.after(steps, prediction.pushes[0])
        ends = (p[0, -1] for p in (prediction.means, prediction.covariances, prediction.inputs))
        state, covariance, last_input = ends
        visited = np.c_[prediction.means[0, :-1], prediction.inputs[0]]
        previous, locked = self.previous_input, self.locked
        for inputs in prediction.inputs[0]:
            previous, locked = self.dynamics.problem.actuators.admissible_step(
                inputs, previous, locked
            )
        memory = (
            self.backup_state if prediction.backup_states is None else prediction.backup_states[0]
        )
        cautious_steps = self.cautious_steps and max(self.cautious_steps - steps, 0)
        parts = last_input, outlook, locked, visited, memory, cautious_steps
        return Predictor(self.dynamics, state, covariance, *parts, elapsed=self.elapsed + steps)

    def admissible(self, plans: Array) -> Array:
        """Plans, (..., steps, inputs), as they will act: with the disturbances as forecast."""
        problem = self.dynamics.problem
        if self.allowed is not None:
            plans = np.clip(plans, self.allowed.low, self.allowed.high)
        plans = filled(problem, plans, self.forecast)
        return problem.actuators.admissible_plans(
            plans, self.previous_input, self.locked, self.elapsed
        )

    def on_levels(self, plans: Array) -> Array:
        """See `Levels.following`. Inputs that share a constraint take turns."""
        problem = self.dynamics.problem
        if problem.input_bounds is None:
            return problem.levels.following(plans)

        def nearest(wanted: Array, step: int) -> Array:
            return problem.actuators.admissible_step(wanted, None, None, self.elapsed + step)[0]

        return problem.levels.following(filled(problem, plans, self.forecast), nearest)
