"""Makes large imports quicker. They create a million objects, and next to no garbage."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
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
