"""A plant of one's own. Run it with: local-torch --config-dir FOLDER system=tank"""

import numpy as np

import local_torch as lt


class Tank(lt.System):
    """A water tank that drains through a hole and is filled by a pump."""

    problem = lt.Problem(region=lt.Box([0.5, 0.0], [1.5, 1.0]), inputs=lt.Box([0.0], [1.0]))
    names = ("level (m)", "pump")
    noise_std = 0.002
    start_mean = 0.2
    steps = 100

    def __init__(self, outflow: float) -> None:
        self.outflow = outflow

    def dynamics(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return x + 0.3 * u - self.outflow * np.sqrt(np.maximum(x, 0))
