"""A stored run, fit or ask/tell folder, to read from or to start from."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from local_torch import registry
from local_torch.errors import LocalTorchError
from local_torch.explorer import Explorer, saving
from local_torch.explorer.active import PlanRecord
from local_torch.explorer.setup import code_needed
from local_torch.learning.readings import Readings
from local_torch.learning.screening.sensor_faults import sensor_faults
from local_torch.logs.log import are_same_periods
from local_torch.problem import Problem
from local_torch.problem.constraints import without_own_code
from local_torch.settings import Settings
from local_torch.storage import files
from local_torch.storage.checkpoint import read_checkpoint
from local_torch.strategies.random import Random
from local_torch.wording import LOG_TIMES, step_text

_OF_THE_MODEL = ("sensor_std", "noise_std", "max_points", "memory", "robust", "learn_stops")


@dataclass(frozen=True)
class Stored:
    file: Path
    content: dict[str, Any]

    @staticmethod
    def at(path: Path) -> "Stored":
        file = path / files.CHECKPOINT if path.is_dir() else path
        return Stored(file, read_checkpoint(file))

    @property
    def switched_at(self) -> int:
        return self.content["progress"]["switched_at"]

    @property
    def sources(self) -> list[str]:
        """Up to the checkpoint."""
        return self.content["progress"]["history"]["sources"]

    @property
    def period(self) -> float | None:
        """A fit's is in its summary, and a paced run's in its config."""
        paths = [self.file.with_name(name) for name in (files.SUMMARY, files.CONFIG)]
        periods = [files.read_document(path).get("period") for path in paths if path.exists()]
        return next(filter(None, periods), None)

    @property
    def seconds(self) -> float | None:
        """Per step of the plant, which a simulation need not be paced at."""
        return self.content["setup"]["period"] or self.period

    @property
    def time_note(self) -> str:
        return LOG_TIMES * bool(self.is_fit and self.period)

    @property
    def is_fit(self) -> bool:
        return "held_out" in self._summary

    def untimed(self) -> "Stored":
        """Without a deadline, so that no plan depends on the clock."""

        def of(content: Any) -> Any:
            setup = content["setup"] | {
                "settings": content["setup"]["settings"] | {"deadline": None}
            }
            return content | {"setup": setup, "slow": (slow := content.get("slow")) and of(slow)}

        return Stored(self.file, of(self.content))

    @property
    def step_note(self) -> str:
        """Of a fit whose step is several rows of its log; otherwise empty."""
        every = self._summary.get("every", 1)
        return step_text(every, self.period) * (every > 1)

    @property
    def _summary(self) -> dict[str, Any]:
        path = self.file.with_name(files.SUMMARY)
        return files.read_document(path) if path.exists() else {}

    def check_period(self, period: float | None) -> None:
        """Whoever has not chosen a fit's step may well take it for a row."""
        is_kept = period and self.period and are_same_periods(period, self.period)
        if self._summary.get("is_step_chosen") and not is_kept:
            raise LocalTorchError(
                f"{self.file.parent} has thinned its log. {self.step_note} Fit again with --every "
                "set to the rows in one step of this run"
                + ", or give the run that `period` if it is in seconds"
                * bool(self.period)
            )

    def adopted(self, problem: Problem, settings: Settings) -> tuple[Problem, Settings]:
        """With its lags, delay and kind of model, wherever these are left at their defaults."""
        setup = self.content["setup"]
        theirs = Problem.from_dict(self._problem(None))
        sizes = [(p.output_dim, p.input_dim) for p in (theirs, problem)]
        if sizes[0] != sizes[1]:
            raise LocalTorchError(
                f"{self.file} has {sizes[0]} states and inputs, and the plant {sizes[1]}"
            )
        if theirs.regressors.span and not problem.regressors.span:
            problem = replace(problem, lags=theirs.lags, delay=theirs.delay)
        problem = replace(problem, intermittent=[*problem.intermittent, *theirs.intermittent])
        usual, stored = Settings(), setup["settings"]
        taken = {n: stored[n] for n in _OF_THE_MODEL if getattr(settings, n) == getattr(usual, n)}
        is_usual = (settings.kernel, settings.gp) == (usual.kernel, usual.gp)
        if is_usual and stored["kernel"].get("name") in registry.names("kernel"):
            taken["kernel"] = registry.Named.from_dict("kernel", stored["kernel"])
        if settings.own_gp_part is None:  # which is always coupled
            taken["coupled"] = settings.coupled and stored["coupled"]
        return problem, replace(settings, **taken)

    def missing(self, given: dict[str, Any]) -> list[str]:
        """The model's parts that are the user's own code, and not among those given."""
        needed = code_needed(self.content["setup"]) & {"prior", "kernel", "gp"}
        return sorted(part for part in needed if given.get(part) is None)

    def _problem(self, names: Any) -> dict[str, Any]:
        """With these names, unless it has its own."""
        problem = without_own_code(self.content["setup"]["problem"])
        return problem | {"names": problem["names"] or names}

    def explorer(self, given: dict[str, Any], names: Any = None) -> Explorer:
        """To read from: nothing is planned, and nothing is written."""
        stand_ins = {"strategy": Random(), "acquisition": "mutual_information", "fallback": False}
        needed = code_needed(self.content["setup"])
        parts = dict.fromkeys(["prior", "kernel", "gp"]) | given
        parts |= {part: value if part in needed else None for part, value in stand_ins.items()}

        setup = self.content["setup"]
        named = setup | {"problem": self._problem(names)}
        content = self.content | {"setup": named}
        return Explorer.of(saving.restored(self.file, content, parts, planning=False))

    def data_only(self, names: Any = None) -> Explorer:
        """With the transitions and the records, where the model cannot be had."""
        setup, progress = self.content["setup"], self.content["progress"]
        problem = Problem.from_dict(self._problem(names))
        is_known = "strategy" not in code_needed(setup)
        strategy = registry.Named.from_dict("strategy", setup["strategy"]) if is_known else Random()
        explorer = Explorer(replace(problem.settled(*progress["structure"])), strategy)
        entries = saving.all_entries(self.file, self.content, problem)
        explorer.loop.progress.history.resets.update(progress["resets"])
        explorer.loop.progress.records = [PlanRecord(**record) for record in progress["records"]]
        explorer.loop.progress.switched_at = self.switched_at
        explorer.loop.progress.tracked = progress["tracked"]
        explorer.loop.progress.replaced = progress["replaced"]
        if entries.sources:
            explorer.loop.append(entries)
        return explorer

    def tell(self, explorer: Explorer) -> None:
        """Without the steps that were under a load or skipped, or that a sensor's fault spoilt."""
        stored = self.data_only()
        data, (x, u, x_next) = stored.loop.progress.history.data, stored.transitions
        judged = Readings(stored.problem, data).judged(
            self.content["progress"]["model"]["fit"].get("holds")
        )
        kept = ~data.loaded & ~data.skipped & (sensor_faults(judged, lags=1) == 0)
        continues = ~np.isin(data.steps, self.content["progress"]["resets"]) & np.roll(kept, 1)
        explorer.tell_many(x[kept], u[kept], x_next[kept], continues[kept])
        explorer.reset()
