"""Made the files beside it, under release 0.3.0 (commit 6e21c29). Never run it with a later one."""

import json
import runpy
import shutil
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import local_torch as lt
from local_torch.cli.main import main

HERE = Path(__file__).parent
EARLIER = runpy.run_path(str(HERE.with_name("release_0.1.0") / "make.py"))
TANK = lt.Problem(lt.Box([0.2, 0], [1, 1]), lt.Box([0], [1]), limits=lt.Box([0], [1.05]))


def controller(x):
    return 0.6 + (0.6 - x)


# Per checkpoint: its changes to the problem, its settings, and what happens from step 30 on.
CHECKPOINTS = {
    "fallback": ({}, {"fallback": controller}, None),
    "deadline": ({}, {"deadline": 30.0}, None),
    "levels": ({"levels": {0: [0, 0.5, 1]}, "lags": 2}, {"background": True}, None),
    "noisy": ({}, {"sensor_std": 0.01}, None),
    "frozen": ({"limits": None}, {"strategy": "aprbs"}, "frozen"),
    "load": ({}, {}, "load"),
}


def explore(steps, changes, settings, event):
    explorer, rng = lt.Explorer(replace(TANK, **changes), **settings), np.random.default_rng(0)
    level = x = np.array([0.5])
    for step in range(steps):
        if event == "load" and step == 30:
            explorer.switch(lt.Track(0.6))
        u = explorer.ask(x)
        level = level + 0.25 * u - 0.2 * np.sqrt(np.maximum(level, 0) + 0.05)
        level += rng.normal(0, 0.002) - 0.04 * (event == "load" and step >= 36)
        reading = level + rng.normal(0, settings.get("sensor_std", 0))
        explorer.tell(x, u, x := x if event == "frozen" and 30 <= step < 40 else reading)
    return explorer


def code(name):
    return {"fallback": controller} if name == "fallback" else {}


def predicted(model):
    width = model.problem.lags * 2
    points = 0.3 + 0.5 * np.random.default_rng(0).random((6, width))
    state = model.state_after(np.linspace(0.4, 0.5, 9), np.full(8, 0.6))
    parts = [part.tolist() for part in model.predict(points[:, :-1], points[:, -1:])]
    return {"mean": parts[0], "std": parts[1], "state": state.tolist()}


def expectations(path, **given):
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree if path.is_dir() else shutil.copy
        with lt.Explorer.load(copy(path, Path(scratch) / "copy"), **given) as explorer:
            found = [[finding.kind, finding.steps] for finding in explorer.findings]
            facts = {"sources": explorer.sources, "findings": found}
            facts["next_input"] = explorer.ask(explorer.transitions[2][-1]).tolist()
            return predicted(explorer.model) | facts


if __name__ == "__main__":
    assert lt.__version__ == "0.3.0"
    warnings.simplefilter("ignore")
    expected = {}
    for name, parts in CHECKPOINTS.items():
        with explore(54, *parts) as explorer:
            explorer.save(HERE / f"{name}.ckpt")
        expected[name] = expectations(HERE / f"{name}.ckpt", **code(name))
    # Never closed: the journal runs ahead, with steps under a load.
    killed = explore(54, {}, {"folder": HERE / "ask_tell"}, "load")
    rows = np.c_[np.arange(30), *(part[:30] for part in killed.transitions[:2])]
    np.savetxt(log := HERE / "log.csv", rows, delimiter=",", header="t,level,pump", comments="")
    main(["fit", str(log), "--states", "level", "--inputs", "pump", "--out", str(HERE / "fit")])
    log.unlink()
    expected |= {name: expectations(HERE / name) for name in ["ask_tell", "fit"]}
    (HERE / "predictions.json").write_text(json.dumps(expected) + "\n")
    EARLIER["interrupted"]([f"hydra.run.dir={HERE / 'run'}"], 9)
    tracking = [f"hydra.run.dir={HERE / 'tracking'}", "track.setpoint=1.5", "track.steps=8"]
    EARLIER["interrupted"](tracking, 18)
    sweep = ["-m", "seed=0,1,2", "hydra/launcher=basic", f"hydra.sweep.dir={HERE / 'sweep'}"]
    EARLIER["interrupted"](sweep, 22)
    for path in [HERE / "sweep" / "multirun.yaml", *HERE.rglob(".lock")]:
        path.unlink()
