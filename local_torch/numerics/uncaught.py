"""Keeps a library from catching warnings, which it could only do for every thread at once."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from types import ModuleType
from typing import Any

_INERT = {
    "catch_warnings": lambda **_: nullcontext([]),
    "simplefilter": lambda *_, **__: None,
    "filterwarnings": lambda *_, **__: None,
}


class _Warnings(threading.local):
    """Stands in for `warnings` in a module. Outside `uncaught` it is the real thing."""

    is_inert = False

    def __getattr__(self, name: str) -> Any:
        return _INERT[name] if self.is_inert and name in _INERT else getattr(warnings, name)


_STAND_IN = _Warnings()


@contextmanager
def uncaught(module: ModuleType) -> Iterator[None]:
    """In this thread, `module` neither records warnings nor touches their filters."""
    # Left in place, since another thread may be relying on it.
    vars(module)["warnings"] = _STAND_IN
    before, _STAND_IN.is_inert = _STAND_IN.is_inert, True
    try:
        yield
    finally:
        _STAND_IN.is_inert = before
