"""Free runs on public records of real plants, beside least squares and two other tools."""

import argparse
import time
from pathlib import Path

import numpy as np
from measuring import on_all_cores, show
from peers import PEERS, test_rmse
from records import RECORDS

import local_torch as lt
from local_torch.reporting.tables import Row


def pooled(errors: list[float | None]) -> float:
    return float(np.sqrt(np.mean([np.inf if error is None else error**2 for error in errors])))


def one_record(folder: Path, name: str, with_peers: bool) -> Row:
    record, began = RECORDS[name](folder), time.perf_counter()
    result = lt.fit(
        record.training, record.outputs, record.inputs, test=record.test, start=record.start
    )
    choice = result.choice
    row: Row = {
        "record": name,
        "rows": len(record.training),
        "choice": f"{choice.lags}, {np.subtract(choice.delay, choice.own_input)}, {choice.kernel}",
        "ours": pooled(result.errors["model"]),
        "s": round(time.perf_counter() - began),
        "coverage": round(float(np.mean(result.coverage)), 2),
        "linear": pooled(result.errors["linear"]),
    }
    for peer in PEERS if with_peers else []:
        began = time.perf_counter()
        row |= {peer: test_rmse(peer, record), f"{peer}_s": round(time.perf_counter() - began, 1)}
    print(row, flush=True)
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the files that records.py names")
    parser.add_argument("--records", nargs="+", choices=RECORDS, default=list(RECORDS))
    parser.add_argument("--peers", action=argparse.BooleanOptionalAction, default=True)
    options = parser.parse_args()
    cases = [(options.folder, name, options.peers) for name in options.records]
    show(
        "Free-run RMSE on the test rows",
        on_all_cores(one_record, cases),
    )
