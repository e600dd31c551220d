"""Maximum a posteriori hyperparameters for one ExactGP, from a warm start."""

from dataclasses import dataclass

import numpy as np
from linear_operator.utils.errors import NanError, NotPSDError
from scipy.optimize import Bounds, minimize

from local_torch.checks import Array
from local_torch.gp.evidence import analytic_loss, autograd_loss
from local_torch.gp.residual import ResidualGP

# Relative to the targets' mean square. Lower, and float64 cannot factor the kernel matrix.
NOISE_FLOOR = 1e-8


@dataclass(frozen=True)
class _LogNormal:
    median: float
    spread: float
    low: float
    high: float
    spread_above: float | None = None  # if it differs above the median


# Weak priors on unit-free values: the first fits have five points.
_LIKELIHOOD_PRIORS = {
    "raw_noise": _LogNormal(1e-2, 3.0, NOISE_FLOOR, 10.0),
    "raw_discount": _LogNormal(1e-3, 3.0, 1e-12, 1e3),
}
# Alone, a stationary kernel must carry the linear trends too, which takes long lengthscales.
_STATIONARY_PRIORS = {
    "raw_outputscale": _LogNormal(0.5, 2.5, 1e-8, 1e3),
    "raw_lengthscale": _LogNormal(5.0, 1.5, 0.02, 1e3),
}
# Beside a linear term it may be tiny, and a huge variance would only make it too smooth.
_WITH_LINEAR_PRIORS = {
    "raw_outputscale": _LogNormal(0.5, 2.5, 1e-8, 1e3, spread_above=0.7),
    "raw_alpha": _LogNormal(1.0, 1.5, 0.3, 200.0),
    "raw_lengthscale": _LogNormal(2.0, 1.5, 0.02, 1e3),
    "raw_variance": _LogNormal(0.1, 3.0, 1e-10, 1e3),
    "raw_constant": _LogNormal(0.1, 3.0, 1e-10, 1e3),
}
_SHORT_LENGTHSCALE = 0.45
_UNKNOWN_PARAMETER_SPREAD = 5.0
_EVALUATIONS = 60
_GRADIENT_TOLERANCE = 0.1  # nats per unit of a log parameter


class FitFailed(Exception):
    pass


class Fitter:
    """Fits GPs that share the structure of `example`."""

    def __init__(self, example: ResidualGP, built_in_kernel: str | None) -> None:
        self.roles = example.roles()
        self._built_in_kernel = built_in_kernel
        self._mean = example.read()
        self._spread = np.full_like(self._mean, _UNKNOWN_PARAMETER_SPREAD)
        self._spread_above = self._spread.copy()
        self._low, self._high = self._mean - 30, self._mean + 30
        priors = dict(_LIKELIHOOD_PRIORS)
        if built_in_kernel:
            priors |= _WITH_LINEAR_PRIORS if "raw_variance" in self.roles else _STATIONARY_PRIORS
        for role, prior in priors.items():
            where = self.roles == role
            self._mean[where], self._spread[where] = np.log(prior.median), prior.spread
            self._spread_above[where] = prior.spread_above or prior.spread
            self._low[where], self._high[where] = np.log(prior.low), np.log(prior.high)

    def initial(self, noise: float | None) -> Array:
        """The priors' medians, with the noise variance if it is known."""
        return np.clip(self._mean, *self._bounds(noise))

    def _bounds(self, noise: float | None) -> tuple[Array, Array]:
        low, high = self._low.copy(), self._high.copy()
        if noise is not None:
            where = self.roles == "raw_noise"
            low[where] = high[where] = np.log(max(noise, NOISE_FLOOR))
        return low, high

    def fit(self, gp: ResidualGP, warm_start: Array, noise: float | None, restart: bool) -> None:
        """Train `gp` in place. A restart also tries a fresh start, to leave a poor optimum."""
        name = self._built_in_kernel
        evidence = analytic_loss(gp, name) if name else autograd_loss(gp)
        low, high = self._bounds(noise)
        best_value, best = np.inf, warm_start
        cause = "the marginal likelihood is not finite"

        def objective(vector: Array) -> tuple[float, Array]:
            nonlocal best_value, best, cause
            try:
                value, gradient = evidence(vector)
            except (np.linalg.LinAlgError, NotPSDError, NanError) as error:
                value, gradient, cause = np.nan, vector, str(error)
            if not (np.isfinite(value) and np.isfinite(gradient).all()):
                # A finite wall, so that the line search backs off instead of giving up.
                return min(best_value, 1e9) / scale + 10, np.zeros_like(vector)
            spread = np.where(vector > self._mean, self._spread_above, self._spread)
            deviation = (vector - self._mean) / spread
            value += deviation @ deviation / 2
            if value < best_value:
                best_value, best = value, vector.copy()
            return value / scale, (gradient + deviation / spread) / scale

        # L-BFGS-B's first step is the raw gradient, which grows with the data.
        scale = max(len(gp.train_targets) / 10, 5.0)
        options = {"maxfun": _EVALUATIONS, "gtol": _GRADIENT_TOLERANCE / scale, "ftol": 1e-5}
        for start in [warm_start, self._fresh_start()] if restart else [warm_start]:
            minimize(
                objective,
                np.clip(start, low, high),
                jac=True,
                method="L-BFGS-B",
                bounds=Bounds(low, high),
                options=options | {"maxcor": 20},
            )
        if not np.isfinite(best_value):
            raise FitFailed(cause)
        gp.write(best)

    def _fresh_start(self) -> Array:
        # Short lengthscales: from long ones, fine structure looks like noise for ever.
        return np.where(self.roles == "raw_lengthscale", np.log(_SHORT_LENGTHSCALE), self._mean)
