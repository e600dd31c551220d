"""The model as a CasADi function: (x, u) -> (mean, std), on column vectors."""

from pathlib import Path
from typing import Any

from local_torch.errors import LocalTorchError
from local_torch.export.prior import PRIOR_AS_ARGUMENT, affine_prior, describe_affine
from local_torch.loading import import_extra
from local_torch.model.model import Model
from local_torch.posterior.covariance import AnalyticCovariance, correlation
from local_torch.posterior.factors import FoldedFactor
from local_torch.posterior.posterior import Posterior


def export_casadi(model: Model, path: Path, whole_state: bool = False) -> str:
    """Write the function, and return a sentence on how it includes the prior model."""
    casadi = import_extra("casadi", "casadi")
    if model.posterior.spread is not None:
        raise LocalTorchError("the CasADi export cannot hold a prior from learn_prior; use torch")
    regressors = model.problem.regressors
    is_at_rest = model.problem.hides_past and not whole_state
    x = casadi.MX.sym("x", regressors.outputs if is_at_rest else regressors.size)
    u = casadi.MX.sym("u", model.problem.input_dim)
    point, arguments = casadi.vertcat(x, u), {"x": x, "u": u}
    if is_at_rest:
        point = point[regressors.quantity.tolist()]
    if (affine := affine_prior(model.dynamics)) is not None:
        prior, note = casadi.DM(affine[0]) @ point + affine[1], describe_affine(model.dynamics)
    else:
        prior = arguments["prior"] = casadi.MX.sym("prior", model.problem.output_dim)
        note = PRIOR_AS_ARGUMENT
    features = model.posterior.features.symbolic(point.T, casadi)
    posterior, outputs = model.posterior, range(model.problem.output_dim)
    mean = prior + casadi.vertcat(*(_moments(casadi, posterior, d, features)[0] for d in outputs))
    bands = posterior.for_bands
    variance = casadi.vertcat(*(_moments(casadi, bands, d, features)[1] for d in outputs))
    if extrapolation := model.posterior.extrapolation:
        variance += extrapolation.variance(features, mean.T).T
    if (stops := extrapolation.proven_stops) is not None:
        mean = casadi.fmin(casadi.fmax(mean, stops.bounds[0]), stops.bounds[1])
    mean = casadi.vertcat(mean, *(point[index] for index in regressors.shifted))
    std = casadi.vertcat(casadi.sqrt(variance), casadi.DM.zeros(len(regressors.shifted)))
    results = [mean[: x.numel()], std[: x.numel()]]
    if model.every > 1:
        results = [x + (results[0] - x) / model.every, results[1] / model.every]
    function = casadi.Function(
        "model", list(arguments.values()), results, list(arguments), ["mean", "std"]
    )
    path.touch()  # CasADi does not report a file that it cannot open
    function.save(str(path))
    return note


def _moments(casadi: Any, posterior: Posterior, output: int, features: Any) -> tuple[Any, Any]:
    """The posterior mean and variance of one output's GP at a row of features."""
    covariance, factor, trend = posterior.covariance, posterior.factor, posterior.trend
    if not isinstance(covariance, AnalyticCovariance) or posterior.compiled_mean is None:
        raise LocalTorchError(
            "the CasADi export knows only the built-in kernels and sums of stock ones, with a "
            "constant or linear mean; use torch"
        )
    support, affine = casadi.DM(factor.support), covariance.kernel.affine[output]
    squares = (support - casadi.repmat(features, len(factor.support), 1)) ** 2
    weighted = features.T * affine[:-1]
    cross, variance = support @ weighted + affine[-1], features @ weighted + affine[-1]
    for profile, *term in zip(*covariance.kernel[:4], strict=True):
        precision, alpha, signal = (part[output] for part in term)
        cross += correlation(profile, squares @ precision, float(alpha), casadi) * signal
        variance += signal
    whitened = shrunk = casadi.sparsify(casadi.DM(factor.whitener[output])) @ cross
    if isinstance(factor, FoldedFactor):
        shrunk = whitened - casadi.DM(factor.remaining[output]) @ whitened
    mean = casadi.dot(cross, casadi.DM(posterior.alpha[output]))
    if trend is not None and trend.affine is not None:
        mean += features @ trend.affine[output, :-1] + trend.affine[output, -1]
    return mean, casadi.fmax(variance - casadi.dot(whitened, shrunk), 1e-300)
