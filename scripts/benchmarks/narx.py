"""The layout of a model's state as the manual gives it, for the rivals of `Track`."""

import numpy as np

import local_torch as lt


class Narx:
    """Each column of a point is one `quantity` of the region, `age` steps back."""

    def __init__(self, problem: lt.Problem) -> None:
        outputs, lags = problem.output_dim, problem.lags
        delays = np.broadcast_to(problem.delay, problem.input_dim)
        self.span = lags - 1 + int(delays.max())
        columns = [(output, age) for age in range(lags) for output in range(outputs)]
        for age in [*range(1, self.span + 1), 0]:
            columns += [(outputs + index, age) for index in np.flatnonzero(age < lags + delays)]
        self.quantity, self.age = np.transpose(columns)
        self.size = len(columns) - len(delays)
        # The rows of the next state that lie behind its reading.
        older = [columns.index((column, age - 1)) for column, age in columns[outputs : self.size]]
        self.shift = np.eye(len(columns))[older]

    def transitions(self, explorer: lt.Explorer) -> tuple[np.ndarray, np.ndarray]:
        """The points that have a whole past, and the readings that followed them."""
        x, u, x_next = explorer.transitions
        steps = np.arange(self.span, len(x))
        return np.c_[x, u][steps[:, None] - self.age, self.quantity], x_next[steps]

    def following(self, point: np.ndarray, reading: np.ndarray) -> np.ndarray:
        return np.r_[reading, self.shift @ point]
