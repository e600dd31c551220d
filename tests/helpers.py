import subprocess
import sys
from pathlib import Path

import numpy as np

import local_torch as lt

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "docs" / "examples"
COMMAND = [sys.executable, "-m", "local_torch"]


def cli(*arguments, cwd, code=0, prefix=(), **options):
    done = subprocess.run(
        [*prefix, *COMMAND, *map(str, arguments)],
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=400,
        **options,
    )
    assert done.returncode == code, done.stdout + done.stderr
    return done


def drive(explorer, plant, x, steps):
    """Returns the last state and the inputs applied."""
    inputs = []
    for _ in range(steps):
        inputs.append(explorer.ask(x))
        x_next = plant.step(inputs[-1])
        explorer.tell(x, inputs[-1], x_next)
        x = x_next
    return x, np.array(inputs)


def region_points(problem, count, seed=0, reach=1.0):
    offsets = np.random.default_rng(seed).uniform(-reach, reach, (count, len(problem.region)))
    return problem.region.centre + offsets * problem.region.half_width


def split(problem, points):
    return points[..., : problem.output_dim], points[..., problem.output_dim :]


def samples(plant, count, seed=0, reach=1.0):
    x, u = split(plant.problem, region_points(plant.problem, count, seed, reach))
    noise = plant.noise_std * np.random.default_rng(seed + 1).standard_normal(x.shape)
    return x, u, plant.dynamics(x, u) + noise


def trained(name="pendulum", count=40, problem=None, reach=1.2, **settings):
    """An explorer that was told samples of the region and a little beyond."""
    plant = lt.system(name)
    explorer = lt.Explorer(problem or plant.problem, **settings)
    explorer.tell_many(*samples(plant, count, reach=reach))
    return explorer


def central_differences(function, points, step=1e-5):
    """The gradient of a scalar function of an array."""
    gradient = np.zeros_like(points)
    for index in np.ndindex(points.shape):
        shift = np.zeros_like(points)
        shift[index] = step
        gradient[index] = (function(points + shift) - function(points - shift)) / (2 * step)
    return gradient
