"""Default runs of the built-in systems, beside teleported samples and the paper's settings."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import yaml
from measuring import (
    PAPER_SYSTEMS,
    ROOT,
    SYSTEMS,
    Row,
    benchmark,
    for_seeds,
    median,
    share,
    sized,
    some,
)
from scipy.stats import bootstrap, gmean

import local_torch as lt

REQUESTED_ERRORS = [10, 3, 1.5]  # times the final error of teleported samples


@dataclass(frozen=True)
class Run:
    rmse: float
    estimated_error: float
    coverage: float
    scores: list[Any]
    explorer: lt.Explorer | None  # kept for `lookahead`, whose runs other benchmarks go on with


def papers_settings(system: str) -> dict[str, Any]:
    """What `+experiment=paper` gives."""
    config = yaml.safe_load((ROOT / "conf/experiment/paper.yaml").read_text())
    groups = {key.split("/")[1]: v for entry in config.pop("defaults") for key, v in entry.items()}
    problem = replace(lt.system(system).problem, **config.pop("problem"))
    del config["label"]
    return config | groups | {"problem": problem}


def default_run(system: str, strategy: str, as_in_paper: bool, seed: int) -> Run:
    settings = papers_settings(system) if as_in_paper else {}
    result = lt.run(system, strategy, seed=seed, steps=sized(None, 40), **settings)
    figures = result.rmse, result.estimated_error, result.coverage, result.scores
    explorer = result.explorer if strategy == "lookahead" else None
    return Run(*figures, explorer)


def runs_of(system: str, strategy: str, seeds: range, as_in_paper: bool = False) -> list[Run]:
    return for_seeds(default_run, system, strategy, as_in_paper, seeds=seeds)


def worst_stop(runs: list[Run], reference: float) -> float | None:
    """The largest true error over the requested one, where `stop_at_error` would end a run."""
    ratios = []
    for run, factor in itertools.product(runs, REQUESTED_ERRORS):
        pairs, wanted = itertools.pairwise(run.scores[1:]), factor * reference
        stops = [b for a, b in pairs if max(a.estimated_error, b.estimated_error) <= wanted]
        ratios += [score.rmse / wanted for score in stops[:1]]
    return max(ratios, default=None)


@benchmark(seeds=6, thorough=20)
def accuracy(seeds: range) -> list[Row]:
    """The final error of the default settings on the built-in systems."""
    rows = []
    for system in some(SYSTEMS):
        runs = {name: runs_of(system, name, seeds) for name in ["lookahead", "local", "teleport"]}
        final, ours = {k: median(r.rmse for r in v) for k, v in runs.items()}, runs["lookahead"]
        rows.append(
            {"system": system, "lookahead": final["lookahead"], "local": final["local"]}
            | {"lookahead/teleport": final["lookahead"] / final["teleport"]}
            | {"coverage": median(run.coverage for run in ours)}
            | {"estimate/RMSE": median(run.estimated_error / run.rmse for run in ours)}
            | {"worst_stop": worst_stop(ours, final["teleport"])}
        )
    ratio = float(gmean([row["lookahead/teleport"] for row in rows]))
    return [*rows, {"system": "geometric mean", "lookahead/teleport": ratio}]


@benchmark(seeds=8, thorough=50)
def paper(seeds: range) -> list[Row]:
    """The paper's comparison of strategies, with its settings."""
    rows: dict[str, Row] = {}
    for system in some(PAPER_SYSTEMS):
        errors = {
            name: np.array([run.rmse for run in runs_of(system, name, seeds, as_in_paper=True)])
            for name in ["local", "entropy", "random", "aprbs"]
        }
        figures = {f"`{k}`": np.percentile(values, [50, 25, 75]) for k, values in errors.items()}
        ratios = np.resize(errors["entropy"] / errors["local"], max(len(seeds), 2))
        interval = bootstrap([ratios], gmean, method="percentile", rng=0).confidence_interval
        figures["`entropy` over `local`"] = [gmean(ratios), *interval]
        for name, values in figures.items():
            rows.setdefault(name, {"": name})[system] = "{:.2g} ({:.2g}, {:.2g})".format(*values)
        wins = share(errors["local"] < errors["entropy"])
        rows.setdefault("wins", {"": "`local` beats `entropy`"})[system] = wins
    return list(rows.values())
