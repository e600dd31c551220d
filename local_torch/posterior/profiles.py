"""How the stock kernels' correlation falls with the distance r, measured in lengthscales."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.gp.evaluation import LOWEST_EXPONENT

# Nearer than this, the derivatives of a square root are lost in rounding, and a series is used.
_NEAR = 1e-5


@dataclass(frozen=True)
class Profile:
    """A correlation in two forms. Both take `alpha`, which only the rational quadratic uses."""

    # From `e = -r**2 / 2`, which it may overwrite, to the correlation and its derivative in e.
    with_slope: Callable[[Array, Any], tuple[Array, Array]]
    # From `r**2` and a library with its own derivatives, which has exp, sqrt and where.
    symbolic: Callable[[Any, Any, Any], Any]


def _se(exponent: Array, _: Any = None) -> tuple[Array, Array]:
    value = np.exp(np.maximum(exponent, LOWEST_EXPONENT, out=exponent), out=exponent)
    return value, value


def _root_and_decay(exponent: Array, twice_nu: int) -> tuple[Array, Array]:
    """`s = sqrt(2 nu) r`, and `exp(-s)`."""
    root = np.sqrt(np.clip(-2 * twice_nu * exponent, 0, LOWEST_EXPONENT**2))
    return root, np.exp(-root)


def _matern12(exponent: Array, _: Any) -> tuple[Array, Array]:
    root, decay = _root_and_decay(exponent, 1)
    return decay, decay / np.where(root > _NEAR / 10, root, np.inf)  # flat on top of its kink


def _matern32(exponent: Array, _: Any) -> tuple[Array, Array]:
    root, decay = _root_and_decay(exponent, 3)
    return (1 + root) * decay, 3 * decay


def _matern52(exponent: Array, _: Any) -> tuple[Array, Array]:
    root, decay = _root_and_decay(exponent, 5)
    first_terms = (1 + root) * decay
    return first_terms + root * root * decay / 3, first_terms * (5 / 3)


def _matern_symbolic(twice_nu: int, polynomial: Callable[[Any], Any], curvature: float) -> Any:
    near = (_NEAR if curvature else _NEAR / 10) ** 2

    def symbolic(squared: Any, _: Any, library: Any) -> Any:
        scaled = twice_nu * squared
        root = library.sqrt(library.where(scaled > near, scaled, near))
        far = polynomial(root) * library.exp(-root)
        return library.where(scaled > near, far, 1 - curvature * scaled)

    return symbolic


def _rq(exponent: Array, alpha: Any) -> tuple[Array, Array]:
    base = np.divide(alpha, np.subtract(alpha, exponent, out=exponent), out=exponent)
    log_value = np.log(base)
    value = _se(np.multiply(log_value, alpha, out=log_value))[0]
    return value, np.multiply(base, value, out=base)


PROFILES = {
    "se": Profile(_se, lambda squared, _, library: library.exp(-squared / 2)),
    "matern12": Profile(_matern12, _matern_symbolic(1, lambda s: 1, 0)),
    "matern32": Profile(_matern32, _matern_symbolic(3, lambda s: 1 + s, 1 / 2)),
    "matern52": Profile(_matern52, _matern_symbolic(5, lambda s: 1 + s + s * s / 3, 1 / 6)),
    "rq": Profile(_rq, lambda squared, alpha, _: (1 + squared / (2 * alpha)) ** -alpha),
}
