"""LocAL written the plain way with BoTorch's stock parts, to measure the product against."""

import time
import warnings
from collections.abc import Callable

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from botorch.generation import gen_candidates_scipy
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

import local_torch as lt
from local_torch.acquisition.target import CANDIDATES
from local_torch.checks import Array
from local_torch.explorer.planning.active import PlanRecord

# BoTorch's own limit is 2000, which would make this version slower than anyone would accept.
MAX_ITERATIONS = 50


class DeterminantInformation(AcquisitionFunction):
    def __init__(self, gps: list[SingleTaskGP], reference: Tensor) -> None:
        super().__init__(gps[0])
        self.gps, self.reference = gps, reference

    def forward(self, X: Tensor) -> Tensor:
        points = torch.cat([X, self.reference.expand(len(X), -1, -1)], dim=1)
        total = torch.zeros(len(X), dtype=X.dtype)
        for gp in self.gps:
            joint = gp.posterior(points, observation_noise=True).distribution.covariance_matrix
            total += (joint[:, 0, 0].log() + joint[:, 1:, 1:].logdet() - joint.logdet()) / 2
        return total


class TextbookLocal:
    """Has the explorer's `ask`, `tell` and `plans`, and takes its sizes from an explorer."""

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
        self.points: list[Array] = []
        self.next_states: list[Array] = []
        self.queue: list[Array] = []
        self.rest = torch.empty(0, self.problem.input_dim)
        self.plans: list[PlanRecord] = []

    def ask(self, x: Array) -> Array:
        if len(self.points) < self.warmup:
            return self.first_inputs.ask(x)
        if not self.queue:
            self.plan(x)
        return self.queue.pop(0)

    def tell(self, x: Array, u: Array, x_next: Array) -> None:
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
        self.gps = []
        for column in targets.split(1, dim=-1):
            scaling = Normalize(points.shape[-1], bounds=self.region)
            with warnings.catch_warnings(action="ignore"):
                gp = SingleTaskGP(points, column, input_transform=scaling)
                try:
                    fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
                except ModelFittingError:
                    gp.eval()
            self.gps.append(gp.requires_grad_(False))

    def step(self, points: Tensor) -> Tensor:
        means = [gp.posterior(points).mean for gp in self.gps]
        return self.prior(points) + torch.cat(means, dim=-1)

    def plan(self, x: Array) -> None:
        times = [time.perf_counter()]
        self.fit()
        times.append(time.perf_counter())
        with warnings.catch_warnings(action="ignore"):
            target = self.find_target()
            times.append(time.perf_counter())
            inputs = self.steer(torch.tensor(x), target)
        times.append(time.perf_counter())
        self.queue = list(inputs[: self.inputs_per_plan].numpy())
        self.rest = inputs[self.inputs_per_plan :]
        fit, find, steer = np.diff(times)
        self.plans.append(
            PlanRecord(
                len(self.points),
                "scheduled",
                fit_seconds=fit,
                target_seconds=find,
                mpc_seconds=steer,
            )
        )

    def find_target(self) -> Tensor:
        return optimize_acqf(
            DeterminantInformation(self.gps, self.reference),
            self.region,
            q=1,
            num_restarts=self.starts,
            raw_samples=CANDIDATES,
            options={"maxiter": MAX_ITERATIONS},
            retry_on_optimization_warning=False,
        )[0][0]

    def steer(self, x: Tensor, target: Tensor) -> Tensor:
        width = self.region[1] - self.region[0]
        # The targets are standardised, so every sigma in the paper's Q is 1.
        scales = torch.cat([gp.covar_module.lengthscale.view(-1, len(width)) for gp in self.gps])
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
        starts = self.drawn_plans(self.starts)
        starts[0, : len(self.rest)] = self.rest
        plans, rewards = gen_candidates_scipy(
            starts,
            reward,  # type: ignore[arg-type]
            self.low,
            self.high,
            options={"maxiter": MAX_ITERATIONS},
        )
        return plans[rewards.argmax()].detach()
