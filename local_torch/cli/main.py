"""The `local-torch` command. Heavy imports wait until they are needed."""

import io
import signal
import sys
import warnings
from contextlib import suppress
from typing import Any

from local_torch import __version__
from local_torch.cli import commands
from local_torch.errors import LocalTorchError
from local_torch.experiment import signals


def main(arguments: list[str] | None = None) -> int:
    """Exit codes: 0 for success, 1 if a run failed or diverged, 2 for bad input, 3 if blind."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # column names on an ASCII terminal
    try:
        with signals.unwinding(then_die=False), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            if "--version" in arguments:  # which Hydra would answer with its own
                print(f"local-torch {__version__}")
                return 0
            if arguments and arguments[0] in commands.NAMES:
                return commands.dispatch(arguments)
            from local_torch.cli.app import launch

            only_checks = arguments[:1] == ["check"]
            return launch(arguments[only_checks:], only_checks)
    except (LocalTorchError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt as interrupt:
        with suppress(OSError):  # after SIGHUP there is no terminal
            print("\ninterrupted.", *getattr(interrupt, "__notes__", []), file=sys.stderr)
        return 128 + getattr(interrupt, "number", signal.SIGINT)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
