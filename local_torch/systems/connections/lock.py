"""The right to drive a device. One run on this computer has it, and loses it when it dies."""

import hashlib
import os
import socket
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from local_torch.errors import LocalTorchError


def endpoints(host: str, port: int) -> set[str]:
    """Two spellings of one host share at least one."""
    try:
        hosts = {str(found[4][0]) for found in socket.getaddrinfo(host, None)}
    except (OSError, UnicodeError):  # connecting will say so
        hosts = {host.lower()}
    return {f"{'127.0.0.1' if host == '::1' else host} {port}" for host in hosts}


def locked(address: str, identities: set[str], run: Path | None) -> ExitStack:
    """Leaving the result frees the device."""
    folder = Path(tempfile.gettempdir()) / "local-torch-plants"
    holder = f"process {os.getpid()}, since {time.strftime('%Y-%m-%d %H:%M:%S')}"
    with ExitStack() as stack:
        for identity in sorted(identities):
            note = folder / hashlib.sha256(identity.encode()).hexdigest()[:32]
            try:
                with suppress(FileExistsError):
                    folder.mkdir()
                    folder.chmod(0o777)  # other users' runs count too
                lock = FileLock(note.with_suffix(".lock"), 0, mode=0o666, thread_local=False)
                stack.enter_context(lock)
                note.unlink(missing_ok=True)
                with note.open("x", encoding="utf-8") as file:
                    file.write(holder if run is None else f"{run.resolve()}, {holder}")
            except Timeout:
                first = "it is just starting"
                with suppress(OSError):
                    first = note.read_text("utf-8") or first
                raise LocalTorchError(f"another run drives {address} ({first})") from None
            except OSError as error:
                raise LocalTorchError(f"cannot lock {address} in {folder}: {error}") from None
        return stack.pop_all()
