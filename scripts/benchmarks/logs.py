"""Free runs on public records of real plants, beside least squares and two other tools."""

import os
from pathlib import Path

import numpy as np
from measuring import Row, Unavailable, benchmark, on_all_cores, sized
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
