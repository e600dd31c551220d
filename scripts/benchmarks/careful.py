"""LocAL in plain BoTorch as a careful user would write it, with our budgets and refit schedule."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.generation import gen_candidates_scipy
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch import settings
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

import local_torch as lt

# The product's own budgets; a test compares them.
CANDIDATES, TARGET_EVALUATIONS, SAMPLES, MPC_EVALUATIONS, FIT_EVALUATIONS = 64, 4, 32, 20, 60
GROWTH, SMALLEST_GAP = 1.2, 3  # of the data, between fits


class VarianceRatio(AcquisitionFunction):
    """The mutual information, with the reference points conditioned on once per plan."""

    def __init__(self, gp: SingleTaskGP, reference: Tensor) -> None:
        super().__init__(gp)
        with torch.no_grad():
            self.informed = gp.condition_on_observations(reference, gp.posterior(reference).mean)

    def forward(self, X: Tensor) -> Tensor:
        before, after = (
            gp.posterior(X, observation_noise=True).variance for gp in (self.model, self.informed)
        )
        return (before / after).log().sum((-1, -2)) / 2


def climb(
    evaluations: int, initial_conditions: Tensor, acquisition_function: Any, **bounds: Any
) -> tuple[Tensor, Tensor]:
    """BoTorch's batched L-BFGS-B, stopped after so many evaluations. Gives the best point seen."""
    seen: list[tuple[Tensor, Tensor]] = []

    def counted(points: Tensor) -> Tensor:
        if len(seen) == evaluations:
            raise StopIteration
        values = acquisition_function(points)
        seen.append((points.detach().clone(), values.detach()))
        return values

    with suppress(StopIteration):
        limits = bounds["lower_bounds"], bounds["upper_bounds"]
        gen_candidates_scipy(initial_conditions, counted, *limits)  # type: ignore[arg-type]
    points, values = (torch.cat(parts) for parts in zip(*seen, strict=True))
    best = values.topk(len(initial_conditions)).indices
    return points[best], values[best]


class CarefulLocal:
    """All states are in one batched GP, which is refitted from its last hyperparameters.

    It has an explorer's `ask`, `tell` and `plans`, and takes its sizes from one.
    """

    def __init__(self, like: lt.Explorer, seed: int) -> None:
        torch.manual_seed(seed)
        self.problem, self.warmup, self.starts = (
            like.problem,
            like.settings.warmup,
            like.settings.starts,
        )
        self.horizon = like.strategy.default_horizon
        self.inputs_per_plan = like.strategy.default_inputs_per_plan
        self.reference = torch.tensor(like.model.reference)
        self.region = torch.tensor(np.array([self.problem.region.low, self.problem.region.high]))
        self.low, self.high = (
            torch.tensor(self.problem.inputs.low),
            torch.tensor(self.problem.inputs.high),
        )
        self.first_inputs = like  # the same warm-up data
        self.points: list[np.ndarray] = []
        self.next_states: list[np.ndarray] = []
        self.queue: list[np.ndarray] = []
        self.rest = torch.empty(0, self.problem.input_dim)
        self.plans: list[SimpleNamespace] = []
        self.fit_due, self.hyperparameters = 0, dict[str, Tensor]()

    def ask(self, x: np.ndarray) -> np.ndarray:
        if len(self.points) < self.warmup:
            return self.first_inputs.ask(x)
        if not self.queue:
            self.plan(x)
        return self.queue.pop(0)

    def tell(self, x: np.ndarray, u: np.ndarray, x_next: np.ndarray) -> None:
        if len(self.points) < self.warmup:
            self.first_inputs.tell(x, u, x_next)
        self.points.append(np.r_[x, u])
        self.next_states.append(x_next)

    def prior(self, points: Tensor) -> Tensor:
        x, u = points.split([self.problem.output_dim, self.problem.input_dim], dim=-1)
        return x if self.problem.prior is None else self.problem.prior(x, u)

    def fit(self) -> None:
        points = torch.tensor(np.array(self.points))
        targets = torch.tensor(np.array(self.next_states)) - self.prior(points)
        scaling = Normalize(points.shape[-1], bounds=self.region)
        gp = SingleTaskGP(points, targets, input_transform=scaling)
        for name, value in self.hyperparameters.items():
            gp.get_parameter(name).data = value.clone()
        if len(points) >= self.fit_due:
            evidence = ExactMarginalLogLikelihood(gp.likelihood, gp)
            options = {"maxiter": FIT_EVALUATIONS, "ftol": 1e-5, "factr": None}
            fit_gpytorch_mll_scipy(evidence, options=options)
            self.fit_due = max(math.ceil(GROWTH * len(points)), len(points) + SMALLEST_GAP)
        self.hyperparameters = {name: value.detach() for name, value in gp.named_parameters()}
        self.gp = gp.eval().requires_grad_(False)

    def step(self, points: Tensor) -> Tensor:
        with settings.skip_posterior_variances():
            return self.prior(points) + self.gp.posterior(points).mean

    def plan(self, x: np.ndarray) -> None:
        times = [time.perf_counter()]
        self.fit()
        times.append(time.perf_counter())
        target = self.find_target()
        times.append(time.perf_counter())
        inputs = self.steer(torch.tensor(x), target)
        times.append(time.perf_counter())
        self.queue = list(inputs[: self.inputs_per_plan].numpy())
        self.rest = inputs[self.inputs_per_plan :]
        fit, find, steer = np.diff(times)
        self.plans.append(
            SimpleNamespace(
                reason="scheduled", fit_seconds=fit, target_seconds=find, mpc_seconds=steer
            )
        )

    def find_target(self) -> Tensor:
        return optimize_acqf(
            VarianceRatio(self.gp, self.reference),
            self.region,
            q=1,
            num_restarts=self.starts,
            raw_samples=CANDIDATES,
            gen_candidates=partial(climb, TARGET_EVALUATIONS),
        )[0][0]

    def steer(self, x: Tensor, target: Tensor) -> Tensor:
        width = self.region[1] - self.region[0]
        # The targets are standardised, so every sigma in the paper's Q is 1.
        scales = self.gp.covar_module.lengthscale.view(-1, len(width))
        weights = (scales * width).pow(-2).sum(0)

        def reward(plans: Tensor) -> Tensor:
            state, cost = x.expand(len(plans), -1), torch.zeros(len(plans), dtype=x.dtype)
            for inputs in plans.unbind(1):
                point = torch.cat([state, inputs], dim=-1)
                cost = cost + (weights * (point - target) ** 2).sum(-1)
                state = self.step(point)
            return -cost

        return self.best_plan(reward)

    def drawn_plans(self, count: int) -> Tensor:
        shape = (count, self.horizon, self.problem.input_dim)
        return self.low + (self.high - self.low) * torch.rand(shape, dtype=torch.float64)

    def best_plan(self, reward: Callable[[Tensor], Tensor]) -> Tensor:
        plans = self.drawn_plans(SAMPLES)
        plans[: SAMPLES // 4, : len(self.rest)] = self.rest
        with torch.no_grad():
            starts = plans[reward(plans).topk(self.starts).indices]
        bounds = {"lower_bounds": self.low, "upper_bounds": self.high}
        return climb(MPC_EVALUATIONS, starts, reward, **bounds)[0][0]
