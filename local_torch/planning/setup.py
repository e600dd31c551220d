"""What an explorer was made with, and its form in a checkpoint."""

from dataclasses import dataclass
from typing import Any

from local_torch import registry
from local_torch.errors import LocalTorchError
from local_torch.problem import Problem
from local_torch.settings import COMPONENTS, Settings
from local_torch.strategies.naming import named


@dataclass(frozen=True)
class Setup:
    problem: Problem
    strategy: Any  # as the user gave it
    settings: Settings
    seed: int

    def to_dict(self) -> dict[str, Any]:
        return {
            "problem": self.problem.to_dict(),
            "has_prior": self.problem.prior is not None,
            "strategy": registry.describe(named(self.strategy)),
            "settings": self.settings.to_dict(),
            "seed": self.seed,
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any], given: dict[str, Any]) -> "Setup":
        """`given` holds the code that no file can: prior, strategy, kernel and acquisition."""
        if stored["has_prior"] and given["prior"] is None:
            raise LocalTorchError("this explorer has a prior model: pass it again, as prior=...")

        def component(kind: str, values: dict[str, Any]) -> Any:
            if given[kind] is not None:
                return given[kind]
            if values.get("name") not in registry.names(kind):
                raise LocalTorchError(
                    f"this explorer's {kind}, {values.get('name') or values['object']}, is "
                    f"neither built in nor an installed plugin: pass it again, as {kind}=..."
                )
            return registry.Named.from_dict(kind, values)

        components = {kind: component(kind, stored["settings"][kind]) for kind in COMPONENTS}
        return cls(
            Problem.from_dict(stored["problem"], given["prior"]),
            component("strategy", stored["strategy"]),
            Settings(**stored["settings"] | components),
            stored["seed"],
        )
