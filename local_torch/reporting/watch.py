"""Keeps the page of a run in progress current."""

import os
import time
from pathlib import Path
from typing import Any

from local_torch.errors import LocalTorchError
from local_torch.experiment.folder import RunFolder
from local_torch.reporting.report import write_report
from local_torch.storage import files

_REFRESH = 5  # seconds
_NICENESS = 10  # the run must keep its period


def watch(root: Path, goal: float | None, given: dict[str, Any]) -> None:
    """Returns when the run has stopped. An ask/tell folder is watched until an interrupt."""
    if not (root / files.CHECKPOINT).exists():
        raise LocalTorchError(
            f"--watch needs the folder of one run or explorer, and {root} is none"
        )
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    drawn, is_run = None, (root / files.CONFIG).exists()
    while not is_run or RunFolder(root).is_in_use():
        if (size := (root / files.JOURNAL).stat().st_size) != drawn:
            page = write_report(root, goal, given=given, refresh=_REFRESH).page
            if drawn is None:
                print(f"report: {page} (it reloads itself; Ctrl-C ends the watch)", flush=True)
            drawn = size
        time.sleep(_REFRESH)
