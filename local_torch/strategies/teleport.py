"""The reference line for simulations: samples anywhere in the region, with no driving."""

from local_torch.control.mpc import Situation
from local_torch.errors import LocalTorchError
from local_torch.strategies.base import Plan, Strategy


class Teleport(Strategy):
    """Stands for uniform samples of the region. The experiment draws them; no input can."""

    uses_model = False

    def plan(self, situation: Situation) -> Plan:
        raise LocalTorchError(
            "teleport sets the plant's state, so it has no input to ask for; "
            "use it through local_torch.run on a simulated system"
        )
