"""`fit` on public records of real plants, and on generated logs whose truth is known."""

import contextlib
import io
import os
from pathlib import Path

import numpy as np
from generated_logs import AWKWARD, ORDINARY, generated
from measuring import (
    Row,
    Unavailable,
    benchmark,
    for_seeds,
    median,
    on_all_cores,
    share,
    sized,
    some,
)
from records import RECORDS, Record, simulated

import local_torch as lt


def pooled(errors: list[float | None]) -> float:
    return float(np.sqrt(np.mean([np.inf if error is None else error**2 for error in errors])))


def record_of(name: str) -> Record:
    if name == "simulated":
        return simulated()
    if not (folder := os.environ.get("BENCHMARK_RECORDS")):
        raise Unavailable("it needs --records, with the files that records.py names")
    return RECORDS[name](Path(folder))


def by_fit(name: str) -> Row:
    record = record_of(name)
    result = lt.fit(
        record.training, record.outputs, record.inputs, test=record.test, start=record.start
    )
    return {
        "record": name,
        "rows": len(record.training),
        "ours": pooled(result.errors["model"]),
        "coverage": round(float(np.mean(result.coverage)), 2),
        "linear": pooled(result.errors["linear"]),
    }


def by_peers(name: str) -> Row:
    from peers import PEERS, test_rmse

    return {peer: test_rmse(peer, record_of(name)) for peer in PEERS}


@benchmark(seeds=1, thorough=1)
def records(_: range) -> list[Row]:
    """`fit` on nine real records."""
    cases = [(name,) for name in sized(list(RECORDS), ["simulated"])]
    theirs, ours = on_all_cores(by_peers, cases), on_all_cores(by_fit, cases)
    return [a | b for a, b in zip(ours, theirs, strict=True)]


def stated_gains(kind: str, seed: int) -> np.ndarray:
    """Per gain that the verdict states: whether its interval holds, and its width over the gain."""
    log = generated(kind, seed)
    result = lt.fit(log.rows, [0], [*range(1, log.rows.shape[1])])
    with contextlib.redirect_stdout(io.StringIO()):
        verdict = result.model.summary()
    if "| steady state gain" not in verdict:
        return np.empty((0, 2))
    table = verdict.split("\n\n")[-1].split("\n")[2:]
    low, high = np.sort(np.array([row.split("|")[4:6] for row in table], float)).T
    return np.c_[(low <= log.gains) & (log.gains <= high), (high - low) / abs(log.gains[0])]


@benchmark(seeds=6, thorough=20)
def log_gains(seeds: range) -> list[Row]:
    """Whether `fit` gives gains on logs of many kinds, and whether their intervals hold."""
    rows = []
    for kind in some(ORDINARY | AWKWARD):
        found = for_seeds(stated_gains, kind, seeds=seeds)
        rows.append({"log": kind, "gives_gains": share(map(len, found))})
        if len(stated := np.concatenate(found)):
            rows[-1] |= {
                "intervals_that_hold": share(stated[:, 0]),
                "width_%": 100 * median(stated[:, 1]),
            }
    return rows


def timed_error(jitter: float, seed: int) -> float:
    """Of the free run on a lag of 8 s, whose 600 rows are 1.4 s apart on average."""
    rng, x, rows = np.random.default_rng(seed), 0.0, []
    inputs = rng.uniform(-1, 1, sized(100, 10)).repeat(6)
    times = np.cumsum(1.4 + jitter * rng.uniform(-1, 1, len(inputs) + 1))
    for time, interval, u in zip(times, np.diff(times), inputs, strict=False):
        rows.append([time, x + 0.01 * rng.standard_normal(), u])
        x = u + (x - u) * np.exp(-interval / 8)
    return pooled(lt.fit(np.array(rows), [1], [2], time=0).errors["model"])


@benchmark(seeds=4, thorough=10)
def uneven_clocks(seeds: range) -> list[Row]:
    """The free-run error on a log whose clock jitters, over that on an even one."""
    even, rows = np.array(for_seeds(timed_error, 0.0, seeds=seeds)), []
    for jitter in some([1.1, 0.4, 0.2]):
        ratios = for_seeds(timed_error, jitter, seeds=seeds) / even
        spacing = f"{1.4 - jitter:.2g} to {1.4 + jitter:.2g}"
        rows.append({"spacing_s": spacing, "median_ratio": median(ratios), "worst": max(ratios)})
    return rows
