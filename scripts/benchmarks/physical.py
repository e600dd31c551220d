"""The pendulum's and the reactor's own equations as torch Modules, for `learn_prior`."""

from collections.abc import Iterable
from typing import ClassVar

import torch
from simulation import runge_kutta
from torch import Tensor


class Physics(torch.nn.Module):
    """Each true value becomes a float32 parameter, multiplied by its factor."""

    truth: ClassVar[dict[str, float]]

    def __init__(self, factors: Iterable[float]) -> None:
        super().__init__()
        for (name, value), factor in zip(self.truth.items(), factors, strict=True):
            self.register_parameter(
                name, torch.nn.Parameter(torch.tensor(value * factor, dtype=torch.float32))
            )


class PendulumPhysics(Physics):
    truth = {"gravity": 9.81, "damping": 0.1, "gain": 1.0}  # noqa: RUF012

    def rate(self, x: Tensor, u: Tensor) -> Tensor:
        angle, speed = x.unbind(-1)
        torque = self.gain * u[..., 0] - self.gravity * angle.sin() - self.damping * speed
        return torch.stack([speed, torque], dim=-1)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return runge_kutta(self.rate, x, u, 0.05)


class ReactorPhysics(Physics):
    """The rate constant is given at 320 K, as is usual when Arrhenius' law is fitted."""

    truth = {  # noqa: RUF012
        "rate": 7.2e10 * torch.tensor(-8750 / 320, dtype=torch.float64).exp().item(),
        "activation": 8750.0,
        "heating": 209.2,
        "cooling": 2.092,
        "dilution": 1.0,
    }
    reference = 320.0

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        (concentration, temperature), coolant, dt = x.unbind(-1), u[..., 0], 0.005
        for _ in range(20):
            rate = self.rate * (self.activation * (1 / self.reference - 1 / temperature)).exp()
            reacted = concentration * -(-rate * dt).expm1()
            exchange = self.dilution * (350 - temperature) + self.cooling * (coolant - temperature)
            concentration = concentration - reacted + dt * self.dilution * (1 - concentration)
            temperature = temperature + self.heating * reacted + dt * exchange
        return torch.stack([concentration, temperature], dim=-1)


class ArrheniusPhysics(ReactorPhysics):
    """The same with the rate constant at infinite temperature, as the plant itself is written."""

    truth = ReactorPhysics.truth | {"rate": 7.2e10}
    reference = float("inf")
