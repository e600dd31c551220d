"""The time of a default run against that of another commit, in alternating pairs."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

from measuring import ADDED_SYSTEMS, PAPER_SYSTEMS, ROOT, checkout_of, median, show

TIMED_RUN = """
import sys, time, local_torch as lt
assert lt.__file__.startswith(sys.argv[1])
lt.run(sys.argv[2], steps=10)  # first calls are slower
began = time.process_time()
lt.run(sys.argv[2], seed=int(sys.argv[3]))
print(time.process_time() - began)
"""


def seconds(tree: Path, system: str, seed: int) -> float:
    command = [sys.executable, "-c", TIMED_RUN, str(tree), system, str(seed)]
    environment = os.environ | {"PYTHONPATH": str(tree)}
    return float(subprocess.check_output(command, cwd=tree, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--seeds", type=int, default=5)
    options, rows = parser.parse_args(), []
    with checkout_of(options.commit) as other:
        for system in PAPER_SYSTEMS + ADDED_SYSTEMS:
            pairs = [
                {tree: seconds(tree, system, seed) for tree in [ROOT, other][:: (-1) ** seed]}
                for seed in range(options.seeds)
            ]
            ratios = [pair[ROOT] / pair[other] for pair in pairs]
            rows.append(
                {"system": system, "then_s": median(pair[other] for pair in pairs)}
                | {"now_s": median(pair[ROOT] for pair in pairs)}
                | {"ratio": median(ratios), "largest": max(ratios)}
            )
    show(f"A default run against {options.commit}, medians of {options.seeds} pairs", rows)


if __name__ == "__main__":
    main()
