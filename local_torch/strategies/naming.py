"""Between strategies and the names that configs and checkpoints know them by."""

import dataclasses
from typing import Any

from local_torch import registry
from local_torch.checks import one_of, plain
from local_torch.errors import LocalTorchError
from local_torch.strategies.base import Strategy


def as_strategy(choice: Any) -> Strategy:
    if isinstance(choice, str):
        choice = registry.Named(one_of("strategy", choice, registry.names("strategy")))
    strategy = choice.build("strategy") if isinstance(choice, registry.Named) else choice
    if not isinstance(strategy, Strategy):
        raise LocalTorchError(f"strategy must be a name or a Strategy object, got {choice!r:.80}")
    return strategy


def named(choice: Any) -> Any:
    """The `Named` that builds the same strategy; the object itself if there is none."""
    if isinstance(choice, registry.Named):
        return choice
    if isinstance(choice, str):
        return registry.Named(choice)
    as_strategy(choice)
    name = registry.name_of("strategy", choice)
    options = vars(choice)
    declared = dataclasses.fields(choice) if dataclasses.is_dataclass(choice) else ()
    if name not in registry.names("strategy") or set(options) != {f.name for f in declared}:
        return choice
    try:
        return registry.Named(name, plain(options))
    except TypeError:
        return choice
