"""The built-in kernels, and how a user's choice becomes one kernel to copy.

The kernels' priors are weak and unit-free. They matter because the first fits have five points.
"""

import copy
from typing import Any

from gpytorch.kernels import (
    ConstantKernel,
    Kernel,
    LinearKernel,
    MaternKernel,
    RBFKernel,
    RQKernel,
    ScaleKernel,
)

from local_torch import compiled, registry
from local_torch.errors import LocalTorchError
from local_torch.gp.priors import LogNormal, LogScale, believe


def _scaled(
    kind: type[Kernel], ard_num_dims: int, shortest: float = 0.02, **options: Any
) -> Kernel:
    base = kind(
        ard_num_dims=ard_num_dims, lengthscale_constraint=LogScale(shortest, 1e3), **options
    )
    return ScaleKernel(base, outputscale_constraint=LogScale(1e-8, 1e3))


def _alone(kernel: Kernel) -> Kernel:
    # A stationary kernel must carry the linear trends too, which takes long lengthscales.
    beliefs = {
        "raw_outputscale": LogNormal(0.5, 2.5),
        "base_kernel.raw_lengthscale": LogNormal(5.0, 1.5),
    }
    believe(kernel, beliefs)
    return kernel


def _plus_linear(stationary: Kernel, ard_num_dims: int) -> Kernel:
    slopes = LinearKernel(ard_num_dims=ard_num_dims, variance_constraint=LogScale(1e-10, 1e3))
    # Linear first: added to another term, it makes GPyTorch factor that term needlessly.
    kernel = slopes + stationary + ConstantKernel(constant_constraint=LogScale(1e-10, 1e3))
    beliefs = {
        "kernels.0.raw_variance": LogNormal(0.1, 3.0),
        # Beside a linear term this variance may be tiny; a huge one makes the fit too smooth.
        "kernels.1.raw_outputscale": LogNormal(0.5, 2.5, spread_above=0.7),
        "kernels.1.base_kernel.raw_lengthscale": LogNormal(2.0, 1.5),
        "kernels.2.raw_constant": LogNormal(0.1, 3.0),
    }
    if isinstance(stationary.base_kernel, RQKernel):
        beliefs["kernels.1.base_kernel.raw_alpha"] = LogNormal(1.0, 1.5)
    believe(kernel, beliefs)
    return kernel


def linear(ard_num_dims: int) -> Kernel:
    """An affine model: `k(a, b) = sum(variance * a * b) + constant`."""
    slopes = LinearKernel(ard_num_dims=ard_num_dims, variance_constraint=LogScale(1e-10, 1e3))
    kernel = slopes + ConstantKernel(constant_constraint=LogScale(1e-10, 1e3))
    paths = ["kernels.0.raw_variance", "kernels.1.raw_constant"]
    believe(kernel, dict.fromkeys(paths, LogNormal(0.1, 3.0)))
    return kernel


def se(ard_num_dims: int) -> Kernel:
    """`k = signal exp(-r**2 / 2)`, with the distance r in lengthscales."""
    return _alone(_scaled(RBFKernel, ard_num_dims))


def matern52(ard_num_dims: int) -> Kernel:
    """`k = signal (1 + s + s**2 / 3) exp(-s)`, with `s = sqrt(5) r` and r in lengthscales."""
    return _alone(_scaled(MaternKernel, ard_num_dims, nu=2.5))


def se_linear(ard_num_dims: int) -> Kernel:
    return _plus_linear(_scaled(RBFKernel, ard_num_dims), ard_num_dims)


def smooth(ard_num_dims: int) -> Kernel:
    """`se_linear` with long lengthscales: on real logs, worse over one step, better over many."""
    return _plus_linear(_scaled(RBFKernel, ard_num_dims, shortest=4.0), ard_num_dims)


def matern52_linear(ard_num_dims: int) -> Kernel:
    return _plus_linear(_scaled(MaternKernel, ard_num_dims, nu=2.5), ard_num_dims)


def rq_linear(ard_num_dims: int) -> Kernel:
    """`linear` plus `signal (1 + r**2 / (2 alpha)) ** -alpha`, with r in lengthscales.

    The second term is a mixture of SE kernels of different widths, and tends to SE as alpha grows.
    """
    stationary = _scaled(RQKernel, ard_num_dims, alpha_constraint=LogScale(0.3, 200.0))
    return _plus_linear(stationary, ard_num_dims)


def profile_of(kernel: Any) -> int | None:
    """Its code in `compiled.py`, if it has one. By exact type: a subclass may compute anything."""
    if type(kernel) is MaternKernel:
        return {0.5: compiled.MATERN12, 1.5: compiled.MATERN32, 2.5: compiled.MATERN52}[kernel.nu]
    return {RBFKernel: compiled.SE, RQKernel: compiled.RQ}.get(type(kernel))


def chosen_kernel(choice: Any, features: int) -> Kernel:
    """A new kernel from a name, a class, a factory or an instance. A user's gets a scale."""
    if isinstance(choice, Kernel):
        kernel = copy.deepcopy(choice)
    elif isinstance(choice, registry.Named):
        kernel = choice.build("kernel", ard_num_dims=features)
        if registry.is_built_in("kernel", choice.name):
            return kernel
    else:
        kernel = choice(ard_num_dims=features)
    if not isinstance(kernel, Kernel) or kernel.batch_shape:
        raise LocalTorchError(f"kernel must be a GPyTorch kernel without batches, got {kernel!r}")
    if isinstance(kernel, ScaleKernel):
        return kernel
    return ScaleKernel(kernel, outputscale_constraint=LogScale())
