"""How the built-in kernels' correlation falls with distance, measured in lengthscales."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from local_torch.checks import Array

# Below this, exp() is lost in rounding anyway, and underflow is many times slower.
_LOWEST_EXPONENT = -50.0


@dataclass(frozen=True)
class Profile:
    """Both take the rational quadratic's `alpha` as well; the other kernels ignore it."""

    # From `-distance**2 / 2`, which it may overwrite, to the correlation and its derivative.
    with_slope: Callable[[Array, Any], tuple[Array, Array]]
    # From `distance**2` and a library with its own derivatives, torch or CasADi.
    symbolic: Callable[[Any, Any, Any], Any]


def _se(exponent: Array, _: Any = None) -> tuple[Array, Array]:
    value = np.exp(np.maximum(exponent, _LOWEST_EXPONENT, out=exponent), out=exponent)
    return value, value


def _matern52(exponent: Array, _: Any) -> tuple[Array, Array]:
    root = np.sqrt(np.clip(-10 * exponent, 0, _LOWEST_EXPONENT**2))
    decay = np.exp(-root)
    first_terms = (1 + root) * decay
    return first_terms + root * root * decay / 3, first_terms * (5 / 3)


def _matern52_symbolic(squared: Any, _: Any, library: Any) -> Any:
    root = library.sqrt(5 * squared + 1e-30)
    return (1 + root + root * root / 3) * library.exp(-root)


def _rq(exponent: Array, alpha: Any) -> tuple[Array, Array]:
    base = np.divide(alpha, np.subtract(alpha, exponent, out=exponent), out=exponent)
    log_value = np.log(base)
    value = _se(np.multiply(log_value, alpha, out=log_value))[0]
    return value, np.multiply(base, value, out=base)


_PROFILES = {
    "se": Profile(_se, lambda squared, _, library: library.exp(-squared / 2)),
    "matern52": Profile(_matern52, _matern52_symbolic),
    "rq": Profile(_rq, lambda squared, alpha, _: (1 + squared / (2 * alpha)) ** -alpha),
}


def profile_of(kernel_name: str) -> Profile:
    return _PROFILES[kernel_name.removesuffix("_linear")]
