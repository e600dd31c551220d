"""The pendulum and cart-pole tasks of Mehta et al. 2022: the steps of exploring that solve them."""

import copy
from abc import abstractmethod

import numpy as np
import torch
from measuring import (
    Row,
    benchmark,
    for_seeds,
    median,
    share,
    sized,
)
from torch import Tensor

import local_torch as lt

EPISODES = 5  # whose mean return judges a model


class Task(lt.System):
    noise_std = 0.0
    solved_above: float
    judged_every: int  # steps of exploring
    most_steps: int

    @staticmethod
    @abstractmethod
    def cost(x: Tensor, u: Tensor) -> Tensor: ...

    def reward(self, x: np.ndarray, u: np.ndarray, x_next: np.ndarray) -> float:
        return -float(self.cost(torch.tensor(x_next), torch.tensor(u)))


class Pendulum(Task):
    """Gymnasium's `Pendulum-v1`, read as an angle from upright and a speed."""

    problem = lt.Problem(
        lt.Box([-np.pi, -8, -2], [np.pi, 8, 2]), lt.Box([-2], [2]), angles=[0], lags=1, delay=0
    )
    steps, solved_above, judged_every, most_steps = 200, -200, 5, 60

    def start(self, seed: int) -> np.ndarray:
        super().start(seed)
        self._state = self._rng.uniform([-np.pi, -1], [np.pi, 1])
        return self._state.copy()

    def dynamics(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        speed = np.clip(x[..., 1] + (15 * np.sin(x[..., 0]) + 3 * u[..., 0]) * 0.05, -8, 8)
        return np.stack([x[..., 0] + 0.05 * speed, speed], axis=-1)

    @staticmethod
    def cost(x: Tensor, u: Tensor) -> Tensor:
        angle = (x[..., 0] + np.pi) % (2 * np.pi) - np.pi
        return angle**2 + 0.1 * x[..., 1] ** 2 + 0.001 * u[..., 0] ** 2

    def reward(self, x: np.ndarray, u: np.ndarray, x_next: np.ndarray) -> float:
        return super().reward(x, u, x)  # Gymnasium charges the state before the step


class CartPole(Task):
    """Position, speed, the angle from upright and its rate, by explicit Euler steps of 0.1 s."""

    problem = lt.Problem(
        lt.Box([-2, -5, -np.pi, -12, -10], [2, 5, np.pi, 12, 10]),
        lt.Box([-10], [10]),
        angles=[2],
        lags=1,
        delay=0,
    )
    steps, solved_above, judged_every, most_steps = 25, -12.5, 25, 200
    start_mean, start_std = np.array([0, 0, np.pi, 0]), 0.02

    def dynamics(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        _, speed, angle, rate = np.moveaxis(x, -1, 0)
        sin, cos, force, pole, length = (
            np.sin(angle),
            np.cos(angle),
            u[..., 0] - 0.1 * speed,
            0.5,
            0.6,
        )
        inertia, spin = 4 - 3 * pole * cos**2, pole * length * rate**2 * sin  # the whole mass is 1
        of_cart = (-2 * spin + 3 * pole * 9.82 * sin * cos + 4 * force) / inertia
        of_pole = (-3 * spin * cos + 6 * 9.82 * sin + 6 * force * cos) / (length * inertia)
        return x + 0.1 * np.stack([speed, of_cart, rate, of_pole], axis=-1)

    @staticmethod
    def cost(x: Tensor, u: Tensor) -> Tensor:
        squared = (x[..., 0] - 0.6 * x[..., 2].sin()) ** 2 + (0.6 * x[..., 2].cos() - 0.6) ** 2
        return 1 - torch.exp(-8 * squared)


TASKS: dict[str, type[Task]] = {"pendulum": Pendulum, "cart-pole": CartPole}


def mean_return(explorer: lt.Explorer, task: Task, seed: int) -> float:
    """Of a copy that does not learn. Rewards are negative, so it ends as soon as it has failed."""
    judged, total = copy.deepcopy(explorer), 0.0
    judged.switch(lt.Minimize(task.cost, learn=False))
    for episode in range(EPISODES):
        judged.reset()
        x = task.start(10**6 + EPISODES * seed + episode)
        for _ in range(sized(task.steps, 2)):
            u = judged.ask(x)
            judged.tell(x, u, x_next := task.step(u))
            total, x = total + task.reward(x, u, x_next), x_next
            if total <= EPISODES * task.solved_above:
                return total / EPISODES
    return total / EPISODES


def steps_to_solve(name: str, seed: int) -> float:
    task = TASKS[name]()
    explorer = lt.Explorer(task.problem, "lookahead", seed)
    for step in range(sized(task.most_steps, task.judged_every)):
        if step % task.steps == 0:
            explorer.reset()
            x = task.start(1000 * seed + step)
        u = explorer.ask(x)
        explorer.tell(x, u, x := task.step(u))
        if (step + 1) % task.judged_every == 0:
            found = mean_return(explorer, TASKS[name](), seed)
            if found > task.solved_above:
                return step + 1
    return np.inf


@benchmark(seeds=20)
def published_tasks(seeds: range) -> list[Row]:
    """The steps of exploring after which `Minimize` solves two published tasks."""
    rows = []
    for name in TASKS:
        steps = for_seeds(steps_to_solve, name, seeds=seeds)
        row = {"task": name, "solved": share(np.isfinite(steps)), "median_steps": median(steps)}
        rows.append(row | {"fewest": min(steps), "most": max(steps)})
    return rows
