"""Exports a controller as C, and runs it: here, and on an emulated Cortex-M4F."""

import ctypes
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from measuring import Unavailable

import local_torch as lt

_HARNESS = Path(__file__).with_name("cortex_m4")
_ARM = ["arm-none-eabi-gcc", "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]


def exported(explorer: lt.Explorer, folder: Path) -> Path:
    explorer.save(file := folder / "explorer.ckpt")
    command = [sys.executable, "-m", "local_torch", "export", file, "--format", "c"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return folder / "c"


class InC:
    """The exported controller through its header, with `ask` and `tell`."""

    def __init__(self, folder: Path, x: Any, u: Any) -> None:
        library = folder.parent / f"{len(list(folder.parent.iterdir()))}.so"
        command = ["cc", "-O2", "-shared", "-fPIC", folder / "controller.c", "-lm", "-o", library]
        subprocess.run(command, check=True)
        self.library, self.state = ctypes.CDLL(str(library)), ctypes.create_string_buffer(1 << 20)
        self._u, self.statuses = np.array(u, np.float32), list[int]()
        self.library.controller_init(self.state, single(x), self._u.ctypes)
        self.aim(x)

    def aim(self, setpoint: Any) -> None:
        self._setpoint = single(setpoint)

    def ask(self, x: Any, disturbance: Any = None) -> np.ndarray:
        measured = None if disturbance is None else single(np.ravel(disturbance)[:1])
        arguments = self.state, single(x), self._setpoint, measured, self._u.ctypes
        self.statuses.append(self.library.controller_step(*arguments))
        return self._u.astype(float)

    def tell(self, *_: Any) -> None:
        pass


def single(values: Any) -> Any:
    return np.array(values, np.float32).ctypes


def on_cortex_m4(folder: Path) -> dict[str, Any]:
    """The self-test under QEMU, with the instructions of each step, and the program's sizes."""
    for program in [_ARM[0], "qemu-system-arm"]:
        if shutil.which(program) is None:
            raise Unavailable(f"it needs {program}")
    image, alone = folder.parent / "self_test.elf", folder.parent / "alone.elf"
    build = [*_ARM, "-std=c99", "-O2", "-nostartfiles", "-T", _HARNESS / "link.ld", "-I", folder]
    build += ["-Wall", "-Wextra", "-Wdouble-promotion", "-Werror", folder / "controller.c"]
    test = [folder / "examples/self_test.c", _HARNESS / "start.c", "-DCONTROLLER_NO_MAIN"]
    subprocess.run([*build, *test, "-Wl,--wrap=controller_step", "-lm", "-o", image], check=True)
    subprocess.run([*build, "--specs=nano.specs", "-lm", "-o", alone], check=True)
    sizes = subprocess.check_output(["arm-none-eabi-size", alone], text=True).split()[6:9]
    board = ["-M", "mps2-an386", "-nic", "none", "-display", "none", "-monitor", "none"]
    done = subprocess.run(
        ["qemu-system-arm", *board, "-semihosting", "-icount", "shift=0", "-kernel", image],
        capture_output=True,
        text=True,
        timeout=120,
        check=True,
    )
    *steps, failures, ram = map(int, re.findall(r"^\d+$", done.stdout + done.stderr, re.MULTILINE))
    text, data, zeroed = map(int, sizes)
    return {"steps": steps, "failures": failures, "flash": text + data, "ram": ram + data + zeroed}
