"""Hold the true pendulum upright with an IPOPT MPC on an exported model.

local-torch system=pendulum strategy=lookahead hydra.run.dir=outputs/pendulum
local-torch export outputs/pendulum --format casadi
python docs/examples/casadi_mpc.py outputs/pendulum/model.casadi
"""

import argparse

import casadi
import numpy as np

import local_torch as lt  # only for the simulated plant; the model needs CasADi alone

HORIZON, MAX_TORQUE = 15, 10.0
UPRIGHT = np.array([np.pi, 0.0])


def controller(model: casadi.Function) -> casadi.Function:
    """(state, guess of the states, guess of the inputs) -> (states, inputs)"""
    problem = casadi.Opti()
    start = problem.parameter(2)
    states, inputs = problem.variable(2, HORIZON + 1), problem.variable(1, HORIZON)
    problem.subject_to(states[:, 0] == start)
    cost = 0
    for step in range(HORIZON):
        mean, _std = model(states[:, step], inputs[:, step])
        problem.subject_to(states[:, step + 1] == mean)
        error = states[:, step + 1] - UPRIGHT
        cost += 10 * error[0] ** 2 + 0.1 * error[1] ** 2 + 0.01 * inputs[0, step] ** 2
    problem.subject_to(problem.bounded(-MAX_TORQUE, inputs, MAX_TORQUE))
    problem.minimize(cost)
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    return problem.to_function("mpc", [start, states, inputs], [states, inputs])


def main() -> None:
    parser = argparse.ArgumentParser(description="An IPOPT MPC on an exported pendulum model.")
    parser.add_argument("model")
    parser.add_argument("--steps", type=int, default=60)
    options = parser.parse_args()
    mpc, plant = controller(casadi.Function.load(options.model)), lt.system("pendulum")
    x = UPRIGHT + np.array([1.0, 0.0])
    states, inputs = np.tile(x[:, None], HORIZON + 1), np.zeros((1, HORIZON))
    for _ in range(options.steps):
        states, inputs = mpc(x, states, inputs)
        x = plant.dynamics(x, np.array([float(inputs[0])]))
    print(f"from 1 rad off upright to {abs(x[0] - np.pi):.4f} rad in {options.steps} steps")


if __name__ == "__main__":
    main()
