"""The transfer functions that a process model may have:

    G(s) = gain (lead s + 1) exp(-dead_time s) / (s**i (a_n s**n + ... + a_1 s + 1))

i is 1 for an integrator. The coefficients are what is fitted: unlike the time constants, they are
smooth in the response where two lags meet and become a damped pair.
"""

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from local_torch.checks import Array


class Form(NamedTuple):
    """Its parameters are the gain, the dead time, a_1 to a_n, and any lead."""

    order: int
    has_lead: bool = False
    is_integrating: bool = False

    @property
    def lowest(self) -> Array:
        """Of its parameters, unless a lag may be unstable."""
        return np.array([-np.inf, 0, *[1e-6] * self.order, *[-np.inf] * self.has_lead])

    def fastest(self, parameters: Array) -> float:
        """The angular frequency of a damped pair, or 0."""
        return float(self.poles(parameters).imag.max(initial=0))

    def poles(self, parameters: Array) -> Array:
        return np.roots([*parameters[2 : 2 + self.order][::-1], 1]).astype(complex)

    def response(self, parameters: Array, times: Array) -> Array:
        gain, since = parameters[0], np.maximum(times - parameters[1], 0)
        poles, lead = self.poles(parameters), parameters[-1] * self.has_lead
        others = 1 - poles[:, None] / poles + np.eye(len(poles))
        residues, modes = -(1 + lead * poles) / others.prod(1), np.exp(np.outer(since, poles))
        if self.is_integrating:
            return gain * (since + ((modes - 1) @ (residues / poles)).real)
        return gain * (1 + (modes @ residues).real)

    def guesses(self, path: Array, latest: int) -> list[Array]:
        """For each dead time: the differential equation, integrated, is linear in the rest."""
        depth, found = self.order + self.is_integrating, []
        for dead in range(latest + 1):
            sums = [np.c_[path[dead:], np.ones(len(path) - dead)]]
            for _ in range(depth):
                sums.append(cumulative_trapezoid(sums[-1], axis=0, initial=0))
            own, unit = np.transpose(sums, (2, 0, 1))
            columns = np.c_[unit[depth], -own[: self.order][::-1].T, unit[depth - 1]]
            columns = columns[:, : 1 + self.order + self.has_lead]
            sizes = np.linalg.norm(columns, axis=0) + 1e-300
            gain, *rest = np.linalg.lstsq(columns / sizes, own[self.order])[0] / sizes
            found.append(np.r_[gain, dead, rest[: self.order], np.divide(rest[self.order :], gain)])
        return found


Transfer = tuple[Form, Array]  # with its parameters

SETTLING = [Form(1), Form(2), Form(2, True), Form(3)]
INTEGRATING = [Form(order, is_integrating=True) for order in range(3)]
