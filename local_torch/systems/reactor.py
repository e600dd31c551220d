"""An exothermic stirred-tank reactor in physical units. Too little cooling ignites it."""

import numpy as np

from local_torch.checks import Array
from local_torch.problem import Problem
from local_torch.problem.regions import Box
from local_torch.systems.plant import System

_PERIOD, _SUBSTEPS = 0.1, 20  # minutes
_FEED_CONCENTRATION, _FEED_TEMPERATURE = 1.0, 350.0  # mol/L, K
_DILUTION, _COOLING = 1.0, 2.092  # per minute
_HEATING = 209.2  # K per mol/L that reacts


class Reactor(System):
    problem = Problem(
        region=Box([0.75, 310, 285], [0.95, 335, 305]), inputs=Box([270], [330]), lags=1, delay=0
    )
    names = ("concentration (mol/L)", "temperature (K)", "coolant (K)")
    noise_std = (0.001, 0.1)
    start_mean = (0.95, 312.0)
    start_std = (0.01, 1.0)

    def dynamics(self, x: Array, u: Array) -> Array:
        concentration, temperature, coolant = x[..., 0], x[..., 1], u[..., 0]
        dt = _PERIOD / _SUBSTEPS
        for _ in range(_SUBSTEPS):
            # The reaction is stiff once ignited, so each substep solves it exactly.
            rate = 7.2e10 * np.exp(-8750 / temperature)
            reacted = concentration * -np.expm1(-rate * dt)
            exchange = _DILUTION * (_FEED_TEMPERATURE - temperature)
            exchange = exchange + _COOLING * (coolant - temperature)
            inflow = _DILUTION * (_FEED_CONCENTRATION - concentration)
            concentration = concentration - reacted + dt * inflow
            temperature = temperature + _HEATING * reacted + dt * exchange
        return np.stack([concentration, temperature], axis=-1)
