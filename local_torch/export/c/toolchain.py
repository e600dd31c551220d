"""Builds an exported controller: to run it here, and to weigh it."""

import ctypes
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.errors import LocalTorchError

ARM = "arm-none-eabi-gcc"
CORTEX_M4F = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
_INSTANCE = '#include "controller.h"\ncontroller instance = {.status = 0};\n'


def _host() -> list[str]:
    command = shlex.split(os.environ.get("CC") or "cc")
    if shutil.which(command[0]) is None:
        raise LocalTorchError(
            f"the export tests its controller, which takes a C compiler for this machine; "
            f"{command[0]} was not found, so install one, or name it in the variable CC"
        )
    return command


def _run(command: list[Any], folder: str) -> str:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise LocalTorchError(f"{command[0]} failed: {done.stderr.strip()[:500]}")
    return done.stdout


class Compiled:
    """The controller in a folder, with the calls of its header."""

    def __init__(self, folder: Path, inputs: int) -> None:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            Path(scratch, "instance.c").write_text(_INSTANCE)
            sources = [folder.resolve() / "controller.c", "instance.c", "-I", folder.resolve()]
            flags = ["-std=c99", "-O2", "-shared", "-fPIC", "-o", "controller.so", "-lm"]
            _run([*_host(), *sources, *flags], scratch)
            self._library = ctypes.CDLL(str(Path(scratch, "controller.so")))
        self._instance = ctypes.byref(ctypes.c_char.in_dll(self._library, "instance"))
        self._inputs = inputs

    def _call(self, name: str, *arrays: Any) -> int:
        singles = [np.ascontiguousarray(values, np.float32) for values in arrays]
        return getattr(self._library, name)(self._instance, *(array.ctypes for array in singles))

    def init(self, y: Any, u: Any) -> None:
        self._call("controller_init", y, u)

    def step(self, y: Any, setpoint: Any, disturbance: Any = ()) -> tuple[Array, int]:
        """The inputs, and the status."""
        inputs = np.empty(self._inputs, np.float32)
        status = self._call("controller_step", y, setpoint, disturbance, inputs)
        return inputs.astype(float), status


def footprint(folder: Path) -> tuple[str, int, int] | None:
    """The processor, and the bytes of flash and of RAM with the stack, but without libm.

    That is a Cortex-M4F if its compiler is installed. None if there is no `size` to ask.
    """
    is_arm = shutil.which(ARM) is not None
    compiler, size = ([ARM, *CORTEX_M4F], "arm-none-eabi-size") if is_arm else (_host(), "size")
    if shutil.which(size) is None:
        return None
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "instance.c").write_text(_INSTANCE)
        sources = [folder.resolve() / "controller.c", "instance.c", "-I", folder.resolve()]
        _run([*compiler, "-std=c99", "-O2", "-fstack-usage", "-c", *sources], scratch)
        lines = _run([size, "controller.o", "instance.o"], scratch).splitlines()[1:]
        text, data, zeroed = np.array([line.split()[:3] for line in lines], int).sum(0).tolist()
        # Nothing recurses, so the frames of all functions together are a bound.
        frames = re.findall(r"\t(\d+)\t", Path(scratch, "controller.su").read_text())
    where = "a Cortex-M4F" if is_arm else "this machine"
    return where, text + data, data + zeroed + sum(map(int, frames))
