"""A checkpoint is a torch archive of tensors and plain values, read with `weights_only`."""

import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from local_torch.errors import LocalTorchError
from local_torch.storage.files import check_format, write_atomically
from local_torch.storage.formats import FORMAT, upgraded_checkpoint

_KIND = "local_torch explorer"


def _convert(value: Any, from_type: Any, conversion: Any) -> Any:
    if isinstance(value, from_type):
        return conversion(value)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, dict):
        return {key: _convert(item, from_type, conversion) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_convert(item, from_type, conversion) for item in value]
    return value


def write_checkpoint(path: Path, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    stored = _convert(content, np.ndarray, lambda array: torch.from_numpy(array.copy()))
    torch.save({"format": FORMAT, "kind": _KIND, **stored}, buffer)
    write_atomically(path, buffer.getvalue())


def read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise LocalTorchError(f"cannot read {path}: {error.strerror}") from None
    foreign = LocalTorchError(f"{path} is not a local_torch checkpoint")
    if not b"PK".startswith(raw[:2]):
        raise foreign
    try:
        # torch itself does not verify the archive's checksums.
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            intact = archive.testzip() is None
    except Exception:
        intact = False
    if not intact:
        raise LocalTorchError(f"{path} is truncated or damaged")
    try:
        content = torch.load(io.BytesIO(raw), weights_only=True)
    except Exception:
        raise foreign from None
    if not isinstance(content, dict) or content.get("kind") != _KIND:
        raise foreign
    stored = _convert(check_format(path, content), torch.Tensor, lambda value: value.numpy().copy())
    return upgraded_checkpoint(stored, content["format"])
