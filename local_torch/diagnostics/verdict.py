"""A verdict on a model, from a test on its latest transitions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.diagnostics.error_estimate import expected_squares, variance_over_region
from local_torch.diagnostics.findings import Finding, findings, with_unknown_gains
from local_torch.diagnostics.held_out import FEWEST_NEAR, HeldOut
from local_torch.diagnostics.process import process_text
from local_torch.diagnostics.steady_state import SteadyState, contradictions
from local_torch.diagnostics.structure import Structure
from local_torch.errors import LocalTorchError
from local_torch.gp.features import NEAR
from local_torch.learning.learnt import Learnt
from local_torch.numerics.threads import single_thread
from local_torch.thresholds import FEWEST_TESTABLE
from local_torch.wording import as_text

_LEAST_COVERAGE, _LEAST_IN_FORECASTS = 0.75, 0.5  # the errors of a forecast go together
_FEWEST_READINGS = 3
_BEATEN = 1.25  # a baseline must win by more than chance
_ROUGH = 0.2  # an error above this share of a step's usual change


class Printed(str):
    """Text that has been printed, and that a prompt need not show again."""

    def __repr__(self) -> str:
        return ""


@dataclass(frozen=True)
class Verdict:
    model: Learnt
    held_out: HeldOut | None
    findings: list[Finding]
    points: Array  # of the region
    std: Array  # (points, outputs): the model's deviation at these points
    every: int = 1  # periods per step of the model

    @staticmethod
    @single_thread()
    def of(model: Learnt, every: int = 1) -> "Verdict":
        points, variance = variance_over_region(model)
        found = with_unknown_gains(model, findings(model))
        return Verdict(model, HeldOut.of(model), found, points, np.sqrt(variance), every)

    @cached_property
    @single_thread()
    def steady_state(self) -> SteadyState | None:
        return None if self.held_out is None else SteadyState.of(self.model)

    @cached_property
    @single_thread()
    def estimates(self) -> Array:
        """(outputs,): the expected RMSE over the region."""
        return np.sqrt(expected_squares(self.model, self.std**2))

    @cached_property
    def structure(self) -> Structure:
        return Structure(self.model, self.every)

    @property
    def unsureness(self) -> Array:
        """Per point: the largest deviation among the outputs, in half widths of the region."""
        return (self.std / self.model.fit.point_scale[: self.std.shape[1]]).max(1)

    @single_thread()
    def doubts(self, counts_roughness: bool = True) -> list[str]:
        """Each reason not to rely on the model, besides the findings."""
        model, test = self.model, self.held_out
        if test is None:
            return [f"A test takes at least {FEWEST_TESTABLE} trusted transitions."]
        used, outputs, doubts = model.trusted.used, model.problem.output_dim, []
        doubts += self.structure.doubts(self.points) + contradictions(model)
        if (model.dynamics.posterior.features.remoteness(used.points) < NEAR).sum() < FEWEST_NEAR:
            doubts.append("Hardly any of its data lie in the region, so it can only guess there.")
        changes = model.problem.difference(
            model.dynamics.step(self.points), self.points[:, : model.problem.regressors.size]
        )
        usual = np.sqrt(np.mean(changes[:, :outputs] ** 2, axis=0))
        counts, in_forecasts = test.counts, test.forecast_coverage
        for output, name in enumerate(model.problem.labels[:outputs]):
            ours, share = test.rmse("model")[output], test.coverage[output]
            if (count := counts[output]) < min(_FEWEST_READINGS, test.is_near.sum()):
                doubts.append(f"Only {count} of the held-out readings of {name} are there.")
                continue
            if share < min(_LEAST_COVERAGE, 1 - 2.5 / count):
                doubts.append(f"Its 95% bands hold only {share:.0%} of the held-out {name}.")
            elif in_forecasts is not None and (share := in_forecasts[output]) < _LEAST_IN_FORECASTS:
                doubts.append(f"Over several steps its bands hold only {share:.0%} of {name}.")
            rival = min(test.baselines, key=lambda key: test.rmse(key)[output])
            theirs = test.rmse(rival)[output]
            if ours > _BEATEN * theirs + 1e-6 * model.fit.point_scale[output]:
                doubts.append(
                    f"On {name} the baseline '{rival}' wins: {theirs:.3g} against {ours:.3g}."
                )
            floor = max(
                np.hypot(model.dynamics.noise_std, model.dynamics.sensor_std)[output],
                _ROUGH * usual[output],
            )
            if counts_roughness and (estimate := self.estimates[output]) > floor:
                doubts.append(
                    f"It is still rough on {name}: it expects an error of {estimate:.3g}, where a "
                    f"step changes that by {usual[output]:.3g}. Explore further."
                )
        return doubts

    @property
    def is_sound(self) -> bool:
        return all(finding.is_mended for finding in self.findings) and not self.doubts()

    def refuse_if_refuted(self, purpose: str) -> None:
        """A model that is only rough knows that, and its uncertainty can be designed for."""
        faults = [finding.message for finding in self.findings if not finding.is_mended]
        if reasons := faults + self.doubts(counts_roughness=False):
            raise LocalTorchError(
                f"this model is not fit to {purpose} with, so it needs more or better data. "
                + " ".join(reasons)
            )

    def headline(self, other_doubts: int = 0) -> str:
        if self.held_out is None:
            return "Too early to judge."
        if other_doubts or not self.is_sound:
            return "Do not rely on this model yet."
        if self.steady_state is not None and self.steady_state.shortfall is not None:
            return "This model holds over short spans, but its steady-state gains are not known."
        if self.steady_state is not None and self.steady_state.may_be_singular:
            fault = (
                "gains may be singular" if self.std.shape[1] > 1 else "gain may have either sign"
            )
            return f"This model holds over short spans, but its steady-state {fault}."
        is_aside = any(finding.kind not in ("missing", "oversampled") for finding in self.findings)
        aside = ", with some data set aside" if is_aside else ""
        return f"No fault was found with this model in its region{aside}."

    def least_sure(self) -> str:
        problem = self.model.problem
        worst = self.points[self.unsureness.argmax(), problem.regressors.acting]
        place = ", ".join(f"{n} = {v:.3g}" for n, v in zip(problem.labels, worst, strict=True))
        ratio = self.unsureness.max() / max(np.median(self.unsureness), 1e-300)
        return f"It is least sure near {place}, with {ratio:.2g} times its usual deviation."

    def gains(self) -> tuple[str, list[dict[str, Any]]]:
        """A sentence, and a row per output and input. A model in doubt has no gains to quote."""
        if (steady := self.steady_state) is None:
            return "The model has no operating point in its region." * bool(self.held_out), []
        if (rows := steady.rows()) and not self.is_sound:
            return "Steady-state gains are given once the model is sound.", []
        return steady.sentence(), rows

    @property
    def process_point(self) -> Array | None:
        """Where a process model is taken, if the verdict can vouch for one."""
        steady = self.steady_state
        return steady.point if steady and not steady.shortfall and self.is_sound else None

    def rows(self) -> list[dict[str, Any]]:
        """One per output, in its own units."""
        model, columns = self.model, {"estimated_error": self.estimates}
        columns |= {
            "process_noise": model.dynamics.noise_std,
            "sensor_noise": model.dynamics.sensor_std,
        }
        if (test := self.held_out) is not None:
            columns |= {"held_out_error": test.rmse("model"), "in_95%_band": test.coverage}
            columns |= {f"{name}_baseline": test.rmse(name) for name in test.baselines}
        return [
            {"output": name} | {key: float(values[output]) for key, values in columns.items()}
            for output, name in enumerate(model.problem.labels[: model.problem.output_dim])
        ]

    def basis(self) -> str:
        text = (
            f"It has learnt from {len(self.model.trusted.used)} of {len(self.model)} transitions."
        )
        if (test := self.held_out) is None:
            return text
        return (
            f"{text} The held-out error is that of one step, noise included, on "
            f"{test.is_near.sum()} of the latest, predicted from the earlier ones with the same "
            "hyperparameters."
        )

    def text(self, period: float | None = None) -> str:
        rows = self.rows()
        lines = [
            self.headline(),
            *self.doubts(),
            *(f"{f.kind}: {f.message}" for f in self.findings),
        ]
        lines += ["", found] if (found := self.structure.sentence()) else []
        lines += ["", as_text(rows, list(rows[0])), "", self.basis(), self.least_sure()]
        sentence, gains = self.gains()
        if (point := self.process_point) is not None:
            lines += ["", process_text(self.model, point, self.every, period)]
        lines += ["", sentence] if sentence else []
        lines += ["", as_text(gains, list(gains[0]))] if gains else []
        return "\n".join(lines)
