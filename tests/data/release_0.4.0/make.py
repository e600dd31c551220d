"""Made the files beside it, under release 0.4.0 (commit 0dbeeb5). Never run it with a later one."""

import json
import runpy
import warnings
from pathlib import Path

import numpy as np

import local_torch as lt
from local_torch.cli.main import main

HERE = Path(__file__).parent
EARLIER = runpy.run_path(str(HERE.with_name("release_0.3.0") / "make.py"))
explore, expectations = EARLIER["explore"], EARLIER["expectations"]
interrupted = EARLIER["EARLIER"]["interrupted"]

# Per checkpoint: its changes to the problem, its settings, and what happens from step 30 on.
CHECKPOINTS = {
    "pid": ({}, {"fallback": lt.PID(kp=1, ti=10, setpoint=0.6, bias=0.6)}, None),
    "deadline": ({}, {"deadline": 30.0}, None),
    "held": ({"levels": {0: [0, 0.5, 1]}, "min_hold": {0: 2}, "lags": 2}, {}, None),
    "frozen": ({"safe_input": [0.5], "intermittent": [0]}, {}, "frozen"),
    "load": ({}, {}, "load"),
}


def code(name):
    return {}


class Own(lt.Plant):
    """Its problem names neither lags nor a delay."""

    problem, repeatable, patience = EARLIER["TANK"], True, np.inf

    def start(self, seed):
        self.level = np.array([0.5])
        return self.level

    def step(self, u):
        self.patience -= 1
        if self.patience < 0:
            raise KeyboardInterrupt
        self.level = self.level + 0.25 * u - 0.2 * np.sqrt(self.level + 0.05)
        return self.level


if __name__ == "__main__":
    assert lt.__version__ == "0.4.0" and not hasattr(Own.problem, "searched")
    warnings.simplefilter("ignore")
    expected = {}
    for name, parts in CHECKPOINTS.items():
        with explore(54, *parts) as explorer:
            explorer.save(HERE / f"{name}.ckpt")
        expected[name] = expectations(HERE / f"{name}.ckpt")
    killed = explore(54, {}, {"folder": HERE / "ask_tell"}, None)  # its journal runs ahead
    rows = np.c_[np.arange(54), *killed.transitions[:2]]
    np.savetxt(log := HERE / "log.csv", rows, delimiter=",", header="t,level,pump", comments="")
    main(["fit", str(log), "--outputs", "level", "--inputs", "pump", "--out", str(HERE / "fit")])
    log.unlink()
    expected |= {name: expectations(HERE / name) for name in ["ask_tell", "fit"]}
    (HERE / "predictions.json").write_text(json.dumps(expected) + "\n")
    (own := Own()).patience = 9
    try:
        lt.run(own, steps=14, problem=own.problem, folder=HERE / "own")
    except KeyboardInterrupt:
        interrupted([f"hydra.run.dir={HERE / 'run'}"], 9)
    sweep = ["-m", "seed=0,1,2", "hydra/launcher=basic", f"hydra.sweep.dir={HERE / 'sweep'}"]
    interrupted(sweep, 22)
    paper = ["-m", "+experiment=paper", "hydra/launcher=basic", f"hydra.sweep.dir={HERE / 'paper'}"]
    interrupted(paper, 9)
    for pattern in ["multirun.yaml", ".lock", ".recording"]:
        for path in HERE.rglob(pattern):
            path.unlink()
