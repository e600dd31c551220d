"""A region that is a thin path through `surface`, for the tests."""

import numpy as np


def path(count: int, seed: int) -> np.ndarray:
    """An S from corner to corner, 0.05 wide, with any of the region's inputs."""
    rng = np.random.default_rng(seed)
    along = rng.uniform(-1, 1, count)
    states = np.pi / 4 * np.c_[along, np.sin(np.pi / 2 * along)]
    return np.c_[states + rng.uniform(-0.025, 0.025, (count, 2)), rng.uniform(-1, 1, (count, 2))]
