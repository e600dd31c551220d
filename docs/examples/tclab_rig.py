"""Ask and tell on the Temperature Control Lab: two heaters, two noisy, quantised sensors."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import tclab

import local_torch as lt

# The heaters' own temperatures are not measured. A long period lets them settle within a step.
PERIOD = 60.0  # seconds

PROBLEM = lt.Problem(
    region=lt.Box([35, 30, 0, 0], [55, 45, 100, 100]),  # T1, T2 in deg C; Q1, Q2 in percent
    inputs=lt.Box([0, 0], [100, 100]),
    limits=lt.Box([-np.inf, -np.inf], [70, 70]),
)


def measure(lab: Any) -> np.ndarray:
    """Averaging several readings takes most of the sensor noise out of the state."""
    return np.mean([[lab.T1, lab.T2] for _ in range(5)], axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--folder", type=Path, default=Path("outputs/tclab"))
    options = parser.parse_args()

    connect = tclab.setup(connected=False, speedup=100)  # real board: tclab.setup(connected=True)

    if (options.folder / "steps.csv").exists():
        explorer = lt.Explorer.load(options.folder)
        explorer.reset()  # the board has cooled down meanwhile
    else:
        explorer = lt.Explorer(PROBLEM, "lookahead", folder=options.folder)

    misses, changes = [], []
    # Leaving the block switches the heaters off, whatever went wrong.
    with connect() as lab, explorer:
        x = measure(lab)
        for _ in range(options.steps):
            u = explorer.ask(x)
            applied = [lab.Q1(u[0]), lab.Q2(u[1])]
            tclab.labtime.sleep(PERIOD)
            x_next = measure(lab)
            misses.append(explorer.model.predict(x, applied)[0].numpy() - x_next)
            changes.append(x_next - x)
            explorer.tell(x, applied, x_next)
            x = x_next

    recent = slice(options.steps // 2, None)
    miss, change = (np.sqrt(np.mean(np.square(values[recent]))) for values in (misses, changes))
    print(f"one-step error in the second half: {miss:.2f} K (predicting no change: {change:.2f} K)")
    print(f"{len(explorer.model)} transitions are stored in {options.folder}")


if __name__ == "__main__":
    main()
