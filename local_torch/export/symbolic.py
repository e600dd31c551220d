"""The model as a CasADi function: (x, u) -> (mean, std), on column vectors."""

from pathlib import Path
from typing import Any

from local_torch.errors import LocalTorchError
from local_torch.export.prior import PRIOR_AS_ARGUMENT, affine_prior, describe_affine
from local_torch.gp.features import Features
from local_torch.gp.profiles import profile_of
from local_torch.model.model import Model
from local_torch.posterior.covariance import AnalyticCovariance
from local_torch.posterior.factors import FoldedFactor


def export_casadi(model: Model, path: Path) -> str:
    """Write the function, and return a sentence on how it includes the prior model."""
    try:
        import casadi
    except ImportError:
        raise LocalTorchError(
            "the CasADi export needs the extra: pip install '.[casadi]' in the checkout"
        ) from None
    x = casadi.MX.sym("x", model.problem.state_dim)
    u = casadi.MX.sym("u", model.problem.input_dim)
    point, arguments = casadi.vertcat(x, u), {"x": x, "u": u}
    if (affine := affine_prior(model)) is not None:
        prior, note = casadi.DM(affine[0]) @ point + affine[1], describe_affine(model)
    else:
        prior = arguments["prior"] = casadi.MX.sym("prior", model.problem.state_dim)
        note = PRIOR_AS_ARGUMENT
    features = _features(casadi, model.posterior.features, point)
    moments = [_moments(casadi, model, state, features) for state in range(model.problem.state_dim)]
    residual, std = (casadi.vertcat(*parts) for parts in zip(*moments, strict=True))
    function = casadi.Function(
        "model", list(arguments.values()), [prior + residual, std], list(arguments), ["mean", "std"]
    )
    path.touch()  # CasADi does not report a file that it cannot open
    function.save(str(path))
    return note


def _features(casadi: Any, features: Features, point: Any) -> Any:
    offsets = casadi.vertsplit(point - features.centre)
    rows = [
        casadi.sin(row) if index in features.angles else row for index, row in enumerate(offsets)
    ]
    rows += [casadi.cos(offsets[index]) - 1 for index in features.angles]
    return casadi.vertcat(*rows) * features.gain


def _moments(casadi: Any, model: Model, state: int, features: Any) -> tuple[Any, Any]:
    kernel, factor = model.posterior.covariance, model.posterior.factor
    if not isinstance(kernel, AnalyticCovariance):
        raise LocalTorchError("the CasADi export knows only the built-in kernels; use torch")
    support = casadi.DM(factor.support)
    offsets = support - casadi.repmat(features.T, len(factor.support), 1)
    squared_distance = offsets**2 @ casadi.DM(kernel.precision[state])
    variance = float(kernel.signal[state])
    cross = variance * profile_of(kernel.name).symbolic(
        squared_distance, float(kernel.alpha[state]), casadi
    )
    if kernel.linear is not None and kernel.constant is not None:
        weighted, constant = features * kernel.linear[state], float(kernel.constant[state])
        cross += support @ weighted + constant
        variance += casadi.dot(weighted, features) + constant
    whitened = shrunk = casadi.sparsify(casadi.DM(factor.whitener[state])) @ cross
    if isinstance(factor, FoldedFactor):
        shrunk = whitened - casadi.DM(factor.remaining[state]) @ whitened
    variance = casadi.fmax(variance - casadi.dot(whitened, shrunk), 1e-300)
    return casadi.dot(cross, casadi.DM(model.posterior.alpha[state])), casadi.sqrt(variance)
