"""The built-in strategies' options, apart from their code so that checks need no torch."""

from dataclasses import dataclass

from local_torch.checks import one_of, whole


@dataclass(frozen=True)
class LookaheadOptions:
    objective: str = "variance"

    def __post_init__(self) -> None:
        one_of("objective", self.objective, ["variance", "information"])


@dataclass(frozen=True)
class AprbsOptions:
    min_hold: int = 1
    max_hold: int = 10

    def __post_init__(self) -> None:
        object.__setattr__(self, "min_hold", whole("min_hold", self.min_hold, 1, 100_000))
        object.__setattr__(
            self, "max_hold", whole("max_hold", self.max_hold, self.min_hold, 100_000)
        )


OPTIONS: dict[str, type] = {"lookahead": LookaheadOptions, "aprbs": AprbsOptions}
