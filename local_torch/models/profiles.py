"""How the built-in kernels' correlation falls with distance, measured in lengthscales."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from local_torch.checks import Array

# The rational quadratic's shape. Larger is closer to SE; 4 also needs only two squarings.
RQ_ALPHA = 4.0
# Below this, exp() is lost in rounding anyway, and underflow is many times slower.
_LOWEST_EXPONENT = -50.0


@dataclass(frozen=True)
class Profile:
    # From `-distance**2 / 2`, which it may overwrite, to the correlation and its derivative.
    with_slope: Callable[[Array], tuple[Array, Array]]
    # From `distance**2` and a library with its own derivatives, torch or CasADi.
    symbolic: Callable[[Any, Any], Any]


def _se(exponent: Array) -> tuple[Array, Array]:
    value = np.exp(np.maximum(exponent, _LOWEST_EXPONENT, out=exponent), out=exponent)
    return value, value


def _matern52(exponent: Array) -> tuple[Array, Array]:
    root = np.sqrt(np.clip(-10 * exponent, 0, _LOWEST_EXPONENT**2))
    decay = np.exp(-root)
    first_terms = (1 + root) * decay
    return first_terms + root * root * decay / 3, first_terms * (5 / 3)


def _matern52_symbolic(squared: Any, library: Any) -> Any:
    root = library.sqrt(5 * squared + 1e-30)
    return (1 + root + root * root / 3) * library.exp(-root)


def _rq(exponent: Array) -> tuple[Array, Array]:
    base = np.divide(RQ_ALPHA, np.subtract(RQ_ALPHA, exponent, out=exponent), out=exponent)
    value = base * base
    value *= value
    return value, np.multiply(base, value, out=base)


_PROFILES = {
    "se": Profile(_se, lambda squared, library: library.exp(-squared / 2)),
    "matern52": Profile(_matern52, _matern52_symbolic),
    "rq": Profile(_rq, lambda squared, _: (1 + squared / (2 * RQ_ALPHA)) ** -RQ_ALPHA),
}


def profile_of(kernel_name: str) -> Profile:
    return _PROFILES[kernel_name.removesuffix("_linear")]
