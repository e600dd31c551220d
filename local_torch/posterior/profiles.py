"""How the stock kernels' correlation falls with the distance r, measured in lengthscales."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from local_torch import compiled

# Nearer than this, the derivatives of a square root are lost in rounding, and a series is used.
_NEAR = 1e-5


@dataclass(frozen=True)
class Profile:
    """A correlation in two forms. Both take `alpha`, which only the rational quadratic uses."""

    code: int  # of the compiled form
    # From `r**2` and a library with its own derivatives, which has exp, sqrt and where.
    symbolic: Callable[[Any, Any, Any], Any]


def _matern_symbolic(twice_nu: int, polynomial: Callable[[Any], Any], curvature: float) -> Any:
    near = (_NEAR if curvature else _NEAR / 10) ** 2

    def symbolic(squared: Any, _: Any, library: Any) -> Any:
        scaled = twice_nu * squared
        root = library.sqrt(library.where(scaled > near, scaled, near))
        far = polynomial(root) * library.exp(-root)
        return library.where(scaled > near, far, 1 - curvature * scaled)

    return symbolic


PROFILES = {
    "se": Profile(compiled.SE, lambda squared, _, library: library.exp(-squared / 2)),
    "matern12": Profile(compiled.MATERN12, _matern_symbolic(1, lambda s: 1, 0)),
    "matern32": Profile(compiled.MATERN32, _matern_symbolic(3, lambda s: 1 + s, 1 / 2)),
    "matern52": Profile(compiled.MATERN52, _matern_symbolic(5, lambda s: 1 + s + s * s / 3, 1 / 6)),
    "rq": Profile(compiled.RQ, lambda squared, alpha, _: (1 + squared / (2 * alpha)) ** -alpha),
}
