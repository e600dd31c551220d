"""Imports that are optional, or large."""

import gc
import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from local_torch.errors import LocalTorchError


def import_extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise LocalTorchError(
            f"this needs the extra {extra} ({error}): pip install '.[{extra}]' in the checkout"
        ) from None


@contextmanager
def collector_paused() -> Iterator[None]:
    """A large import makes a million objects, and next to no garbage."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def lasting_imports() -> Iterator[None]:
    """For a process of our own: no later collection looks at the new modules, not even at exit."""
    known = len(sys.modules)
    with collector_paused():
        yield
        if len(sys.modules) > known:
            gc.freeze()
