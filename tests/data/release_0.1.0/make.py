"""Made the files beside it, under release 0.1.0 (commit c1b207a). Never run it with a later one."""

import dataclasses
import json
import shutil
import tempfile
from pathlib import Path

import gpytorch
import numpy as np

import local_torch as lt
from local_torch.cli.main import main
from local_torch.systems.toy import Toy

HERE = Path(__file__).parent
POINTS = np.random.default_rng(0).uniform([1.6, -5, -3], [4.7, 5, 3], (6, 3))


def numpy_prior(x, u):
    return x + 0.05 * np.stack([x[:, 1], u[:, 0] - 9 * np.sin(x[:, 0])], axis=1)


def own_kernel(ard_num_dims):
    linear = gpytorch.kernels.LinearKernel()
    return linear + gpytorch.kernels.MaternKernel(1.5, ard_num_dims=ard_num_dims)


# Per checkpoint: its settings, and the code that must be passed again.
CHECKPOINTS = {
    "se": ({"kernel": "se"}, {}),
    "matern52_linear": ({"kernel": "matern52_linear", "noise_std": 0.01}, {}),
    "folded": ({"max_points": 12}, {}),
    "own_kernel": ({"kernel": own_kernel}, {"kernel": own_kernel}),
    "numpy_prior": ({}, {"prior": numpy_prior}),
}


def explore(steps, prior=None, **settings):
    plant = lt.system("pendulum")
    explorer = lt.Explorer(dataclasses.replace(plant.problem, prior=prior), **settings)
    x = plant.start(0)
    for _ in range(steps):
        u = explorer.ask(x)
        explorer.tell(x, u, x := plant.step(u))
    return explorer


def predictions(path, **code):
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree if path.is_dir() else shutil.copy
        model = lt.Explorer.load(copy(path, Path(scratch) / "copy"), **code).model
    return [part.tolist() for part in model.predict(POINTS[:, :2], POINTS[:, 2:])]


def interrupted(arguments, steps):
    step = Toy.step

    def counted(plant, u):
        nonlocal steps
        if (steps := steps - 1) < 0:
            raise KeyboardInterrupt
        return step(plant, u)

    Toy.step = counted
    assert main(["system=toy", "steps=14", "plots=false", *arguments]) == 130
    Toy.step = step


if __name__ == "__main__":
    assert lt.__version__ == "0.1.0"
    expected = {}
    for name, (settings, code) in CHECKPOINTS.items():
        # After 34 steps a refit has fallen due that the checkpoint does not hold.
        explore(34, code.get("prior"), **settings).save(HERE / f"{name}.ckpt")
        expected[name] = predictions(HERE / f"{name}.ckpt", **code)
    killed = explore(36, folder=HERE / "ask_tell")  # never closed: the journal runs ahead
    rows = np.c_[np.arange(36), *killed.transitions[:2]]
    np.savetxt(log := HERE / "log.csv", rows, delimiter=",", header="t,a,w,u", comments="")
    main(["fit", str(log), "--states", "a,w", "--inputs", "u", "--out", str(HERE / "fit")])
    log.unlink()
    expected |= {name: predictions(HERE / name) for name in ["ask_tell", "fit"]}
    (HERE / "predictions.json").write_text(json.dumps(expected) + "\n")
    interrupted([f"hydra.run.dir={HERE / 'run'}"], 9)
    sweep = ["-m", "seed=0,1,2", "hydra/launcher=basic", f"hydra.sweep.dir={HERE / 'sweep'}"]
    interrupted(sweep, 22)
    for path in [HERE / "sweep" / "multirun.yaml", *HERE.rglob(".lock")]:
        path.unlink()
