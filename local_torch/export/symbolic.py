"""The model as a CasADi function: (x, u) -> (mean, std), on column vectors."""

from pathlib import Path
from types import SimpleNamespace
from typing import Any

from local_torch.errors import LocalTorchError
from local_torch.export.prior import PRIOR_AS_ARGUMENT, affine_prior, describe_affine
from local_torch.gp.features import Features, NarxFeatures
from local_torch.loading import import_extra
from local_torch.model.model import Model
from local_torch.posterior.covariance import AnalyticCovariance, Stationary
from local_torch.posterior.factors import FoldedFactor
from local_torch.posterior.posterior import Posterior
from local_torch.posterior.profiles import PROFILES
from local_torch.posterior.trend import AffineTrend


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
    features = _features(casadi, model.posterior.features, point)
    posterior, outputs = model.posterior, range(model.problem.output_dim)
    mean = prior + casadi.vertcat(*(_moments(casadi, posterior, d, features)[0] for d in outputs))
    std = casadi.vertcat(*(_moments(casadi, posterior.for_bands, d, features)[1] for d in outputs))
    if extrapolation := model.posterior.extrapolation:
        std = casadi.sqrt(std**2 + extrapolation.variance(features.T, mean.T, casadi.DM).T)
    if (stops := extrapolation.proven_stops) is not None:
        mean = casadi.fmin(casadi.fmax(mean, stops.bounds[0]), stops.bounds[1])
    mean = casadi.vertcat(mean, *(point[index] for index in regressors.shifted))
    std = casadi.vertcat(std, casadi.DM.zeros(len(regressors.shifted)))
    results = [mean[: x.numel()], std[: x.numel()]]
    if model.every > 1:
        results = [x + (results[0] - x) / model.every, results[1] / model.every]
    function = casadi.Function(
        "model", list(arguments.values()), results, list(arguments), ["mean", "std"]
    )
    path.touch()  # CasADi does not report a file that it cannot open
    function.save(str(path))
    return note


def _features(casadi: Any, features: Features, point: Any) -> Any:
    if isinstance(features, NarxFeatures):
        past = casadi.vertsplit(casadi.DM(features.past_map.T) @ (point - features.centre))
        past = [
            casadi.atan2(casadi.sin(step), casadi.cos(step)) * gain if is_angle else step * gain
            for step, gain, is_angle in zip(
                past, features.past_gain, features.past_angles, strict=True
            )
        ]
        present = _features(casadi, features.present, point[features.acting.tolist()])
        return casadi.vertcat(present, *past)
    offsets = casadi.vertsplit(point - features.centre)
    rows = [
        casadi.sin(row) if index in features.angles else row for index, row in enumerate(offsets)
    ]
    rows += [casadi.cos(offsets[index]) - 1 for index in features.angles]
    return casadi.vertcat(*rows) * features.gain


def _moments(casadi: Any, posterior: Posterior, state: int, features: Any) -> tuple[Any, Any]:
    """The posterior mean and deviation of one output's GP, as in `Posterior`."""
    kernel, factor, trend = posterior.covariance, posterior.factor, posterior.trend
    if not (isinstance(kernel, AnalyticCovariance) and isinstance(trend, AffineTrend | None)):
        raise LocalTorchError(
            "the CasADi export knows only the built-in kernels and sums of stock ones, with a "
            "constant or linear mean; use torch"
        )
    support = casadi.DM(factor.support)
    squares = (support - casadi.repmat(features.T, len(factor.support), 1)) ** 2
    weighted, constant = features * kernel.affine[state, :-1], float(kernel.affine[state, -1])
    cross = sum((_stationary(casadi, t, state, squares) for t in kernel.terms), support @ weighted)
    cross += constant
    variance = casadi.dot(weighted, features) + constant
    variance += sum(float(term.signal[state]) for term in kernel.terms)
    whitened = shrunk = casadi.sparsify(casadi.DM(factor.whitener[state])) @ cross
    if isinstance(factor, FoldedFactor):
        shrunk = whitened - casadi.DM(factor.remaining[state]) @ whitened
    variance = casadi.fmax(variance - casadi.dot(whitened, shrunk), 1e-300)
    mean = casadi.dot(cross, casadi.DM(posterior.alpha[state]))
    if trend is not None:
        mean += casadi.dot(features, casadi.DM(trend.slopes[state])) + float(trend.offsets[state])
    return mean, casadi.sqrt(variance)


def _stationary(casadi: Any, term: Stationary, state: int, squares: Any) -> Any:
    library = SimpleNamespace(exp=casadi.exp, sqrt=casadi.sqrt, where=casadi.if_else)
    squared_distance = squares @ casadi.DM(term.precision[state])
    correlation = PROFILES[term.name].symbolic(squared_distance, float(term.alpha[state]), library)
    return float(term.signal[state]) * correlation
