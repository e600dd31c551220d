"""The built-in GPyTorch kernels, and how a user's choice becomes one kernel to copy."""

import copy
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import (
    ConstantKernel,
    Kernel,
    LinearKernel,
    MaternKernel,
    RBFKernel,
    RQKernel,
    ScaleKernel,
)

from local_torch import registry
from local_torch.errors import LocalTorchError


def on_log_scale() -> Positive:
    """Makes a raw parameter the logarithm of its value."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


def _scaled(base: Kernel) -> Kernel:
    return ScaleKernel(base, outputscale_constraint=on_log_scale())


def _plus_linear(stationary: Kernel, ard_num_dims: int) -> Kernel:
    linear = LinearKernel(ard_num_dims=ard_num_dims, variance_constraint=on_log_scale())
    # Linear first: added to another term, it makes GPyTorch factor that term needlessly.
    return linear + stationary + ConstantKernel(constant_constraint=on_log_scale())


def se(ard_num_dims: int) -> Kernel:
    return _scaled(RBFKernel(ard_num_dims=ard_num_dims, lengthscale_constraint=on_log_scale()))


def matern52(ard_num_dims: int) -> Kernel:
    return _scaled(
        MaternKernel(nu=2.5, ard_num_dims=ard_num_dims, lengthscale_constraint=on_log_scale())
    )


def se_linear(ard_num_dims: int) -> Kernel:
    return _plus_linear(se(ard_num_dims), ard_num_dims)


def matern52_linear(ard_num_dims: int) -> Kernel:
    return _plus_linear(matern52(ard_num_dims), ard_num_dims)


def rq_linear(ard_num_dims: int) -> Kernel:
    """A mixture of SE kernels whose range of widths is learnt: SE itself, if the data say so."""
    base = RQKernel(
        ard_num_dims=ard_num_dims,
        lengthscale_constraint=on_log_scale(),
        alpha_constraint=on_log_scale(),
    )
    return _plus_linear(_scaled(base), ard_num_dims)


@dataclass(frozen=True)
class KernelChoice:
    """A kernel for each GP to copy. `built_in` is its name if the analytic formulas apply."""

    template: Kernel
    built_in: str | None

    @classmethod
    def of(cls, choice: Any, features: int) -> "KernelChoice":
        if isinstance(choice, registry.Named) and registry.is_built_in("kernel", choice.name):
            return cls(choice.build("kernel", ard_num_dims=features).double(), choice.name)
        # Some kernels draw their first values, or their features, from the global generator.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            try:
                return cls(_users_kernel(choice, features), None)
            except LocalTorchError:
                raise
            except Exception as error:
                raise LocalTorchError(
                    f"the kernel does not work on {features} features (states, inputs, and one "
                    f"more per angle): {type(error).__name__}: {error}"
                ) from error


def _users_kernel(choice: Any, features: int) -> Kernel:
    if isinstance(choice, Kernel):
        kernel = copy.deepcopy(choice)
    elif isinstance(choice, registry.Named):
        kernel = choice.build("kernel", ard_num_dims=features)
    else:
        kernel = choice(ard_num_dims=features)
    if not isinstance(kernel, Kernel) or kernel.batch_shape:
        raise LocalTorchError(f"kernel must be a GPyTorch kernel without batches, got {kernel!r}")
    kernel = (kernel if isinstance(kernel, ScaleKernel) else _scaled(kernel)).double()
    kernel(torch.eye(2, features, dtype=torch.float64)).to_dense()
    return kernel
