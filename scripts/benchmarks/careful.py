"""LocAL in plain BoTorch as a careful user would write it, with our budgets and refit schedule."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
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
from textbook import TextbookLocal
from torch import Tensor

import local_torch as lt
from local_torch.acquisition import target
from local_torch.control import mpc
from local_torch.learning.refits import Refits
from local_torch.numerics import search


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


class CarefulLocal(TextbookLocal):
    """All states are in one batched GP, which is refitted from its last hyperparameters."""

    def __init__(self, like: lt.Explorer, seed: int) -> None:
        super().__init__(like, seed)
        self.refits, self.fitted_on = Refits(like.settings), 0
        self.hyperparameters: dict[str, Tensor] = {}

    def fit(self) -> None:
        points = torch.tensor(np.array(self.points))
        targets = torch.tensor(np.array(self.next_states)) - self.prior(points)
        scaling = Normalize(points.shape[-1], bounds=self.region)
        with warnings.catch_warnings(action="ignore"):
            gp = SingleTaskGP(points, targets, input_transform=scaling)
            for name, value in self.hyperparameters.items():
                gp.get_parameter(name).data = value.clone()
            if len(points) >= self.refits.scheduled(self.fitted_on):
                evidence = ExactMarginalLogLikelihood(gp.likelihood, gp)
                options = {"maxiter": search._EVALUATIONS, "ftol": 1e-5, "factr": None}
                fit_gpytorch_mll_scipy(evidence, options=options)
                self.fitted_on = len(points)
        self.hyperparameters = {name: value.detach() for name, value in gp.named_parameters()}
        self.gps = [gp.eval().requires_grad_(False)]

    def step(self, points: Tensor) -> Tensor:
        with settings.skip_posterior_variances():
            return super().step(points)

    def find_target(self) -> Tensor:
        return optimize_acqf(
            VarianceRatio(self.gps[0], self.reference),
            self.region,
            q=1,
            num_restarts=self.starts,
            raw_samples=target.CANDIDATES,
            gen_candidates=partial(climb, target._EVALUATIONS),
        )[0][0]

    def best_plan(self, reward: Callable[[Tensor], Tensor]) -> Tensor:
        plans = self.drawn_plans(mpc._SAMPLES)
        plans[: mpc._SAMPLES // 4, : len(self.rest)] = self.rest
        with torch.no_grad():
            starts = plans[reward(plans).topk(self.starts).indices]
        bounds = {"lower_bounds": self.low, "upper_bounds": self.high}
        return climb(mpc._EVALUATIONS, starts, reward, **bounds)[0][0]
