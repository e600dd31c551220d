"""What an explorer was made with, and its form in a checkpoint."""

from dataclasses import dataclass
from typing import Any

from local_torch import registry
from local_torch.errors import LocalTorchError
from local_torch.problem import Problem
from local_torch.problem.constraints import is_own_code, with_functions
from local_torch.problem.regions import Points
from local_torch.settings import COMPONENTS, Settings
from local_torch.strategies.naming import named


@dataclass(frozen=True)
class Setup:
    problem: Problem
    strategy: Any  # as the user gave it
    settings: Settings
    seed: int
    period: float | None = None  # in seconds, for the record alone

    def to_dict(self) -> dict[str, Any]:
        return {
            "problem": self.problem.to_dict(),
            "points": getattr(self.problem.region, "rows", None),
            "has_prior": self.problem.prior is not None,
            "strategy": registry.describe(named(self.strategy)),
            "settings": self.settings.to_dict(),
            "seed": self.seed,
            "period": self.period,
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any], given: dict[str, Any]) -> "Setup":
        """`given` holds the code that no file can: prior, strategy, kernel and so on."""
        for kind in sorted(code_needed(stored)):
            if given.get(kind) is None:
                raise LocalTorchError(
                    f"this explorer's {kind} {'hold' if kind == 'constraints' else 'is'} code of "
                    "your own, which no file can hold: "
                    f"pass it again, as {kind}=..."
                )

        def component(kind: str, values: dict[str, Any]) -> Any:
            return registry.Named.from_dict(kind, values) if given[kind] is None else given[kind]

        components = {kind: component(kind, stored["settings"][kind]) for kind in COMPONENTS}
        if given["fallback"] is not None:
            components["fallback"] = given["fallback"]
        problem = dict(stored["problem"])
        if stored.get("points") is not None:
            problem["region"] = Points(stored["points"])
        if "constraints" in code_needed(stored):
            problem["constraints"] = with_functions(problem["constraints"], given["constraints"])
        return cls(
            Problem.from_dict(problem, given["prior"]),
            component("strategy", stored["strategy"]),
            Settings(**stored["settings"] | components),
            stored["seed"],
            given.get("period") or stored["period"],
        )


def code_needed(stored: dict[str, Any]) -> set[str]:
    """The parts of a stored setup that are neither built in nor from an installed plugin."""
    parts = {"strategy": stored["strategy"]} | {
        kind: stored["settings"][kind] for kind in COMPONENTS
    }
    unknown = {kind for kind, part in parts.items() if part.get("name") not in registry.names(kind)}
    cost = stored["strategy"].get("cost") if stored["strategy"].get("name") == "minimize" else None
    if cost is not None and registry.is_built_in("strategy", "minimize"):
        unknown |= set() if cost in registry.names("cost") else {"strategy"}
    if isinstance(stored["settings"].get("fallback"), dict):
        unknown.add("fallback")
    if any(map(is_own_code, stored["problem"].get("constraints", []))):
        unknown.add("constraints")
    return unknown | ({"prior"} if stored["has_prior"] else set())
