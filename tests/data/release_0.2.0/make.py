"""Made the files beside it, under release 0.2.0 (commit 81b062f). Never run it with a later one."""

import dataclasses
import json
import runpy
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np

import local_torch as lt
from local_torch.cli.main import main

HERE = Path(__file__).parent
EARLIER = runpy.run_path(str(HERE.with_name("release_0.1.0") / "make.py"))
SLOW = lt.Box([-np.inf, -6], [np.inf, 6])

# Per checkpoint: its rig, its changes to the problem, and its settings.
CHECKPOINTS = {
    "limits": ({}, {"limits": SLOW, "max_input_change": 8}, {"background": True}),
    "sensors": ({"sensor_noise": 0.03}, {}, {"sensor_std": [0.047, 0.15]}),
    "lags": ({"measured": [0], "delay": 1}, {}, {"strategy": "lookahead"}),
    "memory": ({}, {}, {"memory": 20}),
}


def explore(steps, rig, changes, settings):
    plant = lt.Rig("pendulum", **rig)
    explorer = lt.Explorer(dataclasses.replace(plant.problem, **changes), **settings)
    x = plant.start(0)
    for step in range(steps):
        u = explorer.ask(x)
        explorer.tell(x, u, x := plant.step(u) + 30.0 * (step == 24))
    return explorer


def predicted(model):
    width = model.problem.window.width
    points = 2.5 + np.random.default_rng(0).random((6, width))
    return [part.tolist() for part in model.predict(points[:, :-1], points[:, -1:])]


def predictions(path):
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree if path.is_dir() else shutil.copy
        return predicted(lt.Explorer.load(copy(path, Path(scratch) / "copy")).model)


if __name__ == "__main__":
    assert lt.__version__ == "0.2.0"
    warnings.simplefilter("ignore")
    expected = {}
    for name, parts in CHECKPOINTS.items():
        explore(34, *parts).save(HERE / f"{name}.ckpt")
        expected[name] = predictions(HERE / f"{name}.ckpt")
    # Never closed: the journal runs ahead.
    killed = explore(36, {}, {"limits": SLOW}, {"folder": HERE / "ask_tell"})
    rows = np.c_[np.arange(24), *(part[:24] for part in killed.transitions[:2])]
    np.savetxt(log := HERE / "log.csv", rows, delimiter=",", header="t,a,w,u", comments="")
    main(["fit", str(log), "--states", "a,w", "--inputs", "u", "--out", str(HERE / "fit")])
    rng, level, rows = np.random.default_rng(0), 0.0, []
    for step in range(120):
        rows.append([step, level + 0.01 * rng.standard_normal(), pump := rng.uniform(-1, 1)])
        level = 0.8 * level + 0.3 * np.tanh(pump)
    np.savetxt(log, rows, delimiter=",", header="t,level,pump", comments="")
    columns = ["--outputs", "level", "--inputs", "pump", "--lags", "2", "--delay", "0"]
    main(["fit", str(log), *columns, "--out", str(HERE / "fit_outputs")])
    log.unlink()
    expected |= {name: predictions(HERE / name) for name in ["ask_tell", "fit", "fit_outputs"]}
    (HERE / "predictions.json").write_text(json.dumps(expected) + "\n")
    EARLIER["interrupted"]([f"hydra.run.dir={HERE / 'run'}"], 9)
    sweep = ["-m", "seed=0,1,2", "hydra/launcher=basic", f"hydra.sweep.dir={HERE / 'sweep'}"]
    EARLIER["interrupted"](sweep, 22)
    for path in [HERE / "sweep" / "multirun.yaml", *HERE.rglob(".lock")]:
        path.unlink()
