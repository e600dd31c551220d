"""What the page of a single run, ask/tell folder or fit says."""

import csv
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from local_torch import registry
from local_torch.diagnostics.held_out import FORECAST_STEPS
from local_torch.diagnostics.process import process_table
from local_torch.diagnostics.verdict import Verdict
from local_torch.errors import LocalTorchError
from local_torch.experiment.folder import RunFolder
from local_torch.experiment.stored import Stored
from local_torch.experiment.tracking import all_tracking_of, limit_figures, tracking_figures
from local_torch.explorer import Explorer
from local_torch.explorer.stretches import goal_of
from local_torch.problem.constraints import is_own_code
from local_torch.reporting import run_figures
from local_torch.reporting.figures import Drawing
from local_torch.reporting.signals import signals
from local_torch.reporting.tables import Row
from local_torch.storage import files
from local_torch.wording import LOG_TIMES, events, step_text

_WITH_FOREIGN_CODE = ("fmu", "gymnasium")


class SingleReport:
    """Nothing is written to the run, and no plant of the user's is opened: it may be in use.

    `given` holds the model's code that no file can, or the run's own `explorer`.
    """

    def __init__(self, root: Path, given: dict[str, Any]) -> None:
        self._root, self._missing = root, []
        self._summary = RunFolder(root).summary() if (root / files.SUMMARY).exists() else {}
        self._config = RunFolder(root).config() if (root / files.CONFIG).exists() else {}
        explorer, self._unseen = given.get("explorer"), 0  # constraints that are the user's code
        if explorer is None:
            stored, given = Stored.at(root), _built_in_prior(self._config) | given
            self._missing, names = stored.missing(given), self._summary.get("names")
            explorer = stored.data_only(names) if self._missing else stored.explorer(given, names)
            setup, progress = stored.content["setup"], explorer.loop.progress
            period, price = setup["period"], stored.content["price"]
            self._unseen = sum(map(is_own_code, setup["problem"]["constraints"]))
            if price is not None and not goal_of(explorer.strategy):  # which is a stand-in
                span = {"first": progress.switched_at, "end": len(progress.history)}
                progress.tracked = [*progress.tracked, span | {"options": {"price": price}}]
        else:
            period = explorer.loop.setup.period
        self._explorer: Explorer = explorer
        self._period: float | None = period or self._config.get("period")
        self._verdict = None
        if not self._missing:
            model = explorer.loop.model()
            self._verdict = Verdict.of(model.learnt, model.every)

    @property
    def findings(self) -> list[Row]:
        """The stored ones speak of a log's rows, where the run is a fit."""
        if "findings" in self._summary or self._verdict is None:
            return self._summary.get("findings", [])
        return [finding.to_dict() for finding in self._verdict.findings]

    def context(self) -> dict[str, Any]:
        summary, verdict, is_fit = self._summary, self._verdict, "held_out" in self._summary
        of_fit = [summary["message"]] if is_fit and summary["message"] else []
        context = {"state": self._state(), "events": self._events(), "found": self.findings}
        context["free_runs"] = self._free_runs()
        phases = [phase for one in all_tracking_of(self._explorer) for phase in one.phases()]
        context["tracking"] = [row for phase in phases for row in phase.figures(self._period)]
        if verdict is None:
            parts = " and ".join(self._missing)
            doubt = (
                f"Its {parts} is code of your own, which no file can hold. Pass --prior "
                "MODULE.FUNCTION or --config-dir to `report`, or call `model.summary()` in Python."
            )
            return context | {
                "headline": "The model cannot be judged here.",
                "doubts": [doubt],
                "is_sound": False,
            }
        return context | {
            "headline": verdict.headline(len(of_fit)),
            "is_sound": verdict.is_sound and not of_fit,
            "doubts": verdict.doubts() + of_fit,
            "errors": verdict.rows(),
            "basis": verdict.basis(),
            "structure": verdict.structure.sentence(),
            "gains": verdict.gains(),
            "process": self._process(verdict),
        }

    def _process(self, verdict: Verdict) -> tuple[str, list[Row]] | None:
        if (point := verdict.process_point) is None:
            return None
        of_log = self._summary["period"] if "held_out" in self._summary else None
        sentence, rows = process_table(verdict.model, point, verdict.every, self._period or of_log)
        return f"{sentence} {LOG_TIMES}" if of_log else sentence, rows

    def _state(self) -> str:
        summary, count = self._summary, len(self._explorer.sources)
        if "held_out" in summary:
            every = summary.get("every", 1)
            step = f" {step_text(every, summary['period'])}" if every > 1 else ""
            return f"A fit to {count} logged transitions.{step}"
        if not summary:
            return f"An ask/tell folder with {count} transitions so far."
        status = summary["status"].replace("_", " the requested ")
        if status == "unfinished":
            status = "in progress, or interrupted"
        line = f"A run of {count - summary.get('logged_steps', 0)} steps: {status}."
        if summary.get("rmse") is not None:
            line += f" Its true RMSE in the region is {summary['rmse']:.3g}."
        return line

    def _events(self) -> list[str]:
        """Counted afresh, for a run in progress and for an ask/tell folder."""
        explorer, summary = self._explorer, self._summary
        plans = explorer.loop.progress.records
        counts = {
            **limit_figures(explorer, ~np.isin(explorer.sources, ["log"])),
            "risky_plans": sum(not plan.safe for plan in plans),
            "failed_plans": sum(plan.failure is not None for plan in plans),
            **tracking_figures(explorer),
            "sources": dict(Counter(explorer.sources)),
            "depends_on_timing": explorer.settings.deadline is not None,
        }
        message = summary.get("message") if "held_out" not in summary else None
        message = message or next((plan.warning for plan in plans[-3:] if plan.warning), None)
        if "steps_outside_limits" in summary:  # the run may have known the true outputs
            del counts["limits_crossed"]
        unseen = self._unseen and (
            f"{self._unseen} constraint(s) are functions of your own, which no file can hold, so "
            "they are not drawn" + " or counted" * ("steps_outside_limits" not in summary)
        )
        return [*filter(None, [message]), *events(counts | summary), *([unseen] if unseen else [])]

    def _free_runs(self) -> list[Row]:
        errors = self._summary.get("held_out", {})
        problem = self._explorer.problem
        return [
            {"output": name}
            | {
                key: "diverges" if (e := of["free_run"][i]) is None else e
                for key, of in errors.items()
            }
            for i, name in enumerate(problem.labels[: problem.output_dim] if errors else [])
        ]

    def drawings(self) -> Iterator[Drawing]:
        explorer, verdict = self._explorer, self._verdict
        if not explorer.sources:
            return
        draw = partial(
            signals,
            explorer,
            None if verdict is None else explorer.loop.latest_model().learnt,
            self._period,
        )
        yield (
            "signals",
            "Outputs and inputs",
            "Each reading, and the input applied from then on.",
            draw,
        )
        if (self._root / files.PREDICTIONS).exists():
            caption = "Over the test, from its first rows on, by a model that has not seen it."
            yield "free_run", "The free run", caption, self._stored_free_run
        if verdict is None:
            return
        period = self._period and self._period * explorer.loop.model(is_latest=False).every
        if (test := verdict.held_out) is not None:
            caption = (
                f"Forecasts of up to {FORECAST_STEPS} steps over the held-out "
                "transitions. Each begins at a reading, and then gets only the inputs."
            )
            yield (
                "forecasts",
                "Predicted against measured",
                caption,
                partial(run_figures.forecasts, test, period),
            )
            caption = (
                "Measured less predicted, one step ahead, on the held-out transitions. They should "
                "look like noise, with about one in twenty outside the band."
            )
            yield "residuals", "Residuals", caption, partial(run_figures.residuals, test, period)
        if (steady := verdict.steady_state) is not None:
            caption = f"The change of each output per unit of an input, near {steady.place}."
            yield (
                "steps",
                "Step responses",
                caption,
                partial(run_figures.step_responses, steady, period),
            )
        caption = f"Of the output that it knows least about at each point. {verdict.least_sure()}"
        yield (
            "unsure",
            "Where the model is still unsure",
            caption,
            partial(run_figures.unsure, verdict),
        )

    def _stored_free_run(self) -> Any:
        problem, path = self._explorer.problem, self._root / files.PREDICTIONS
        try:
            # A name may hold line breaks, and older Pythons leave a carriage return unquoted.
            lines = iter(path.read_bytes().decode().replace("\r", "").split("\n"))
            next(csv.reader(lines))
            table = np.genfromtxt(lines, delimiter=",", ndmin=2)
            table = table.reshape(len(table), 1 + 3 * problem.output_dim)
        except (ValueError, csv.Error):
            raise LocalTorchError(f"{path} is damaged") from None
        return run_figures.stored_free_run(problem.labels[: problem.output_dim], table)


def _built_in_prior(config: dict[str, Any]) -> dict[str, Any]:
    name = config.get("system", {}).get("name", "")
    is_ours = registry.is_built_in("system", name) and name not in _WITH_FOREIGN_CODE
    if (
        not is_ours
        or "object" in config.get("problem", {})
        or config.get("rig", {}).get("measured")
    ):
        return {}
    return {
        "prior": registry.Named.from_dict("system", config["system"]).build("system").problem.prior
    }
