"""DataFrames and Parquet files as tables."""

import io

import pandas as pd

from local_torch.errors import LocalTorchError
from local_torch.logs.columns import Table
from local_torch.logs.decoding import MAX_ROWS

PARQUET = b"PAR1"


def table_of(frame: pd.DataFrame) -> Table:
    """An index that has a name or holds times becomes a last column."""
    names, columns = list(map(str, frame.columns)), [column for _, column in frame.items()]
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if (name is not None or index.dtype.kind in "mM") and str(name or "time") not in names:
            names.append(str(name or "time"))
            columns.append(index.to_series())
    cells = {position: column.reset_index(drop=True) for position, column in enumerate(columns)}
    return Table(names, pd.DataFrame(cells), noun="row")


def parquet_table(raw: bytes) -> Table:
    try:
        from pyarrow.parquet import ParquetFile
    except ImportError:
        raise LocalTorchError(
            "Parquet needs the extra: pip install '.[parquet]' in the checkout"
        ) from None
    try:
        file = ParquetFile(io.BytesIO(raw))
        frame = file.read().to_pandas() if file.metadata.num_rows <= MAX_ROWS else None
    except Exception as error:
        raise LocalTorchError(f"the Parquet file is damaged: {error}") from None
    if frame is None:
        raise LocalTorchError(f"the file has more than the {MAX_ROWS:,} rows that a log may have")
    return table_of(frame)
