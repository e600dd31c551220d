"""Two heaters, for the tests of constraints and goals."""

from dataclasses import replace

import numpy as np
from constrained_plants import TwoHeaters

import local_torch as lt

FUSE, GAP = TwoHeaters.problem.constraints


def heaters(*constraints, **changes):
    plant = TwoHeaters()
    changes = {"lags": 1, "delay": 0, "constraints": list(constraints)} | changes
    plant.problem = replace(plant.problem, **changes)
    return plant


def informed(plant, strategy, steps=40, **settings):
    """An explorer that was told a log of the plant, and the reading at its end."""
    box, rng, readings = plant.problem.inputs, np.random.default_rng(0), [plant.start(0)]
    inputs = box.at(0.1 + 0.6 * rng.random((steps // 2, len(box))).repeat(2, 0))
    inputs = plant.problem.actuators.admissible_plans(inputs, None)
    readings += [plant.step(u) for u in inputs]
    explorer = lt.Explorer(plant.problem, strategy, **settings)
    explorer.tell_many(readings[:-1], inputs, readings[1:])
    return explorer, readings[-1]


def course(explorer, plant, x, steps):
    """The true outputs after each step, and the inputs."""
    outputs, inputs = [], []
    for _ in range(steps):
        inputs.append(u := explorer.ask(x))
        explorer.tell(x, u, x := plant.step(u))
        outputs.append(plant.truth)
    return np.array(outputs), np.array(inputs)
