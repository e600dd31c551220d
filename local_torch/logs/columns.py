"""A table's cells, and how a user's name for a column is found among them."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field

import pandas as pd

from local_torch.errors import LocalTorchError

Column = str | int


@dataclass(frozen=True)
class Table:
    names: list[str] | None
    cells: pd.DataFrame  # stripped text, indexed by line number; columns are positions
    unread: dict[int, str] = field(default_factory=dict)  # lines that were left empty, and why
    has_index: bool = False  # whether the first column only counts the rows

    def having(self, columns: list[Column]) -> "Table":
        """Itself, unless a column is missing."""
        for column in columns:
            self.position(column)
        return self

    def position(self, column: Column) -> int:
        """Of a column given by name, or by position from 0."""
        width, text = self.cells.shape[1], str(column).strip()
        names = self.names or []
        if isinstance(column, str):
            for simplify in _NAME_FORMS:
                found = [i for i, name in enumerate(names) if simplify(name) == simplify(text)]
                if simplify is bare_name and bare_name(text) != _fold(text):
                    break  # a unit that was asked for must match
                if len(found) == 1:
                    return found[0]
                if found:
                    raise LocalTorchError(
                        f"{column!r} matches the columns at positions {found}; give a position"
                    )
        if text.isdecimal() and int(text) < width:
            return int(text)
        known = f"its columns are {', '.join(map(repr, names))}" if names else "it has no header"
        raise LocalTorchError(
            f"the log has no column {column!r}: {known}, and positions run from 0 to {width - 1}"
        )

    def name(self, position: int) -> str:
        names = self.names or []
        return (
            names[position] if position < len(names) and names[position] else f"column {position}"
        )


def _fold(name: str) -> str:
    return re.sub(r"^[#%]+|[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def bare_name(name: str) -> str:
    return _fold(re.sub(r"[(\[][^()\[\]]*[)\]]\s*$", "", name))


# From the most exact to the most lenient.
_NAME_FORMS: list[Callable[[str], str]] = [str.strip, _fold, bare_name]
