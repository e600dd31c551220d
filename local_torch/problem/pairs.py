"""An output with an input, as users name them."""

from collections.abc import Mapping, Sequence
from typing import Any

from local_torch.checks import one_of, whole
from local_torch.errors import LocalTorchError

Pair = tuple[int, int]  # an output, and an input


def pair_of(given: Any, outputs: Sequence[str], inputs: Sequence[str]) -> Pair:
    """From two names or indices, or from the text OUTPUT:INPUT."""
    if isinstance(given, str) and ":" in given:
        # A tag's name may hold colons itself.
        first = next(
            (name for name in outputs if given.startswith(f"{name}:")), given.split(":")[0]
        )
        words = zip([first, given[len(first) + 1 :]], [outputs, inputs], strict=True)
        given = [int(w) if w.isdecimal() and w not in names else w for w, names in words]
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise LocalTorchError(f"name an output and an input, as in OUTPUT:INPUT; got {given!r}")

    def place(kind: str, one: int | str, names: Sequence[str]) -> int:
        if isinstance(one, str):
            return names.index(one_of(kind, one, names))
        return whole(kind, one, 0, len(names) - 1)

    return place("output", given[0], outputs), place("input", given[1], inputs)


def checked_signs(given: Any, outputs: Sequence[str], inputs: Sequence[str]) -> dict[Pair, int]:
    """From `{pair: sign}`, or from rows of output, input and sign."""
    if isinstance(given, list) and all(isinstance(row, list) and row for row in given):
        given = {row[0] if len(row) == 2 else tuple(row[:-1]): row[-1] for row in given}
    if not isinstance(given, Mapping):
        raise LocalTorchError(f"signs must look like {{(output, input): +1}}, got {given!r:.80}")
    for sign in given.values():
        if sign not in (1, -1, "+", "-"):
            raise LocalTorchError(f"the sign of a gain must be +1 or -1, got {sign!r}")
    return {pair_of(k, outputs, inputs): 1 if s in (1, "+") else -1 for k, s in given.items()}
