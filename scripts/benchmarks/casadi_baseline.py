"""`Track`'s task for CasADi's solvers, on the exported model: the yardstick for the time per step.

It is multiple shooting with the Gauss-Newton Hessian and warm starts, under the input and output
limits. It reads the mean alone, so it has no chance constraints, and a bias for a filter.
"""

import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import casadi
import numpy as np
from baselines import BIAS_GAIN, MOVE_WEIGHT
from narx import Narx

import local_torch as lt

_SILENT = {"print_header": False, "print_iteration": False, "print_status": False}
_QP_OPTIONS: dict[str, dict[str, Any]] = {
    "qrqp": {"print_header": False, "print_iter": False, "print_info": False},
    "osqp": {"osqp": {"verbose": False}},
}
# The SQP method makes one full step per period, which is the real-time iteration.
SOLVERS: dict[str, tuple[str, dict[str, Any]]] = {
    "ipopt": ("ipopt", {"ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-3, "mu_init": 1e-4}}),
    "fatrop": ("fatrop", {"fatrop": {"print_level": 0, "tol": 1e-3, "mu_init": 1e-4}}),
} | {
    f"SQP, {name}": (
        "sqpmethod",
        _SILENT
        | {"max_iter": 1, "max_iter_ls": 0, "qpsol": name}
        | {"qpsol_options": options | {"error_on_fail": False}},
    )
    for name, options in _QP_OPTIONS.items()
}


def exported(explorer: lt.Explorer) -> casadi.Function:
    with tempfile.TemporaryDirectory() as folder:
        explorer.save(file := Path(folder, "explorer.ckpt"))
        command = [sys.executable, "-m", "local_torch", "export", str(file), "--format", "casadi"]
        subprocess.run(command, check=True, capture_output=True)
        return casadi.Function.load(str(file.with_name("model.casadi"))).expand()


def horizon_of(model: lt.Model, narx: Narx) -> int:
    """As `Track` has it on a stable plant, here in the middle of the region."""
    problem = model.problem
    x, u = np.split(problem.region.centre[narx.quantity], [narx.size])
    poles = np.abs(np.linalg.eigvals(model.linearize(x, u)[0].numpy()))
    slowest = np.abs(np.log(poles.clip(1e-9))).min()
    return int(np.ceil(np.clip(3 / max(slowest, 1e-9), 25, 60)) + np.max(problem.delay))


def mean_of(model: casadi.Function, is_compiled: bool) -> casadi.Function:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        x, u = model.sx_in()
        mean = casadi.Function("mean", [x, u], [model(x, u)[0]], {"cse": True})
        if not is_compiled:
            return mean
        code = casadi.CodeGenerator("mean.c")
        for function in [mean, mean.jacobian()]:
            code.add(function)
        code.generate()
        compiled = casadi.Importer("mean.c", "shell", {"flags": ["-O1"], "cleanup": False})
        return casadi.external("mean", compiled, {"jac_penalty": 0})


class CasadiMpc:
    _is_generated = False

    def __init__(self, explorer: lt.Explorer, mean: casadi.Function, solver: str) -> None:
        problem, narx = explorer.problem, Narx(explorer.problem)
        self._problem, self._mean, self._narx = problem, mean, narx
        size, outputs, scale = narx.size, problem.output_dim, problem.region.half_width
        horizon, (points, readings) = horizon_of(explorer.model, narx), narx.transitions(explorer)
        self._state = narx.following(points[-1], readings[-1])
        self._u, self._bias = points[-1, size:], np.zeros(size)

        # A stage is the state, the input before it, and its own input.
        self._held = held = size + len(self._u)
        stages = casadi.MX.sym("stages", held + len(self._u), horizon + 1)
        wanted, bias = casadi.MX.sym("wanted", outputs), casadi.MX.sym("bias", size)
        states, inputs = stages[:size, :-1], stages[held:, :-1]
        following = mean.map(horizon)(states, inputs) + casadi.repmat(bias, 1, horizon)
        gaps = casadi.vec(stages[:held, 1:] - casadi.vertcat(following, inputs))
        misses = casadi.diag(1 / scale[:outputs]) @ (stages[:outputs, :] - wanted)
        moves = casadi.diag(1 / scale[outputs:]) @ (stages[held:, :] - stages[size:held, :])
        cost = casadi.sumsqr(misses) + MOVE_WEIGHT * casadi.sumsqr(moves)
        nlp = {"x": casadi.vec(stages), "p": casadi.vertcat(wanted, bias), "f": cost, "g": gaps}
        plugin, options = SOLVERS[solver]
        options = options | {"print_time": False, "calc_lam_p": False}
        factors = [casadi.MX.sym("of_cost"), casadi.MX.sym("of_gaps", gaps.numel())]
        hessian = casadi.hessian(cost, nlp["x"])[0]
        hessian = casadi.Function("hessian", [nlp["x"], nlp["p"]], [hessian])(0, 0) * factors[0]
        arguments = [nlp["x"], nlp["p"], *factors]
        if plugin == "fatrop":
            slope = casadi.gradient(factors[0] * cost + casadi.dot(factors[1], gaps), nlp["x"])
            own = casadi.Function("nlp_hess_l", arguments, [slope, hessian])
            options |= {"structure_detection": "auto", "equality": [True] * gaps.numel()}
            options |= {"cache": {"nlp_hess_l": own}}
        else:
            part = casadi.triu(hessian) if plugin == "ipopt" else hessian
            options |= {"hess_lag": casadi.Function("hess_lag", arguments, [part])}
        self._solver, self.seconds = casadi.nlpsol("mpc", plugin, nlp, options), list[float]()

        free, limits = np.full(held - outputs, np.inf), problem.limits
        assert limits is not None
        self._low = np.tile(np.r_[limits.low, -free, problem.inputs.low], (horizon + 1, 1))
        self._high = np.tile(np.r_[limits.high, free, problem.inputs.high], (horizon + 1, 1))
        self._guess = np.tile(np.r_[self._state, self._u, self._u], (horizon + 1, 1))

    def compile_into(self, folder: Path, level: str) -> None:
        """Replaces the whole solver by its generated code, whose own `seconds` are then kept."""
        with contextlib.chdir(folder):
            self._solver.generate("mpc.c")
            subprocess.run(["cc", level, "-shared", "-fPIC", "mpc.c", "-o", "mpc.so"], check=True)
        self._is_generated = True
        self._solver = casadi.external("mpc", str(folder / "mpc.so"), {"record_time": True})

    def aim(self, setpoint: np.ndarray) -> None:
        self._wanted = setpoint

    def ask(self, x: np.ndarray) -> np.ndarray:
        for rows in [self._low, self._high, self._guess]:
            rows[0, : self._held] = np.r_[self._state, self._u]
        bounds = {"lbx": self._low.ravel(), "ubx": self._high.ravel(), "lbg": 0, "ubg": 0}
        found = self._solver(x0=self._guess.ravel(), p=np.r_[self._wanted, self._bias], **bounds)
        if self._is_generated:
            self.seconds.append(self._solver.stats()["t_wall_total"])
        stages = found["x"].full().reshape(self._guess.shape)
        self._guess = np.r_[stages[1:], stages[-1:]]
        return stages[0, self._held :].clip(self._problem.inputs.low, self._problem.inputs.high)

    def tell(self, x: np.ndarray, u: np.ndarray, x_next: np.ndarray) -> None:
        following = self._narx.following(np.r_[self._state, u], x_next)
        miss = following - self._mean(self._state, u).full().ravel()
        self._bias += BIAS_GAIN * (miss - self._bias)
        self._state, self._u = following, u
