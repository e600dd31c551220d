"""DataFrames and Parquet files as tables."""

import io

import pandas as pd

from local_torch.errors import LocalTorchError
from local_torch.loading import import_extra
from local_torch.logs.columns import Table
from local_torch.logs.decoding import check_rows
from local_torch.logs.values import as_text, is_text

PARQUET = b"PAR1"


def table_of(frame: pd.DataFrame) -> Table:
    """An index that has a name or holds times becomes a last column."""
    names, columns = list(map(str, frame.columns)), [column for _, column in frame.items()]
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if (name is not None or index.dtype.kind in "mM") and str(name or "time") not in names:
            names.append(str(name or "time"))
            columns.append(index.to_series())
    cells = [(as_text(c) if is_text(c) else c).reset_index(drop=True) for c in columns]
    return Table(names, pd.DataFrame(dict(enumerate(cells))), noun="row")


def parquet_table(raw: bytes) -> Table:
    parquet = import_extra("pyarrow.parquet", "parquet")
    try:
        file = parquet.ParquetFile(io.BytesIO(raw))
        check_rows(file.metadata.num_rows)
        return table_of(file.read().to_pandas())
    except LocalTorchError:
        raise
    except Exception as error:
        raise LocalTorchError(f"the Parquet file is damaged: {error}") from None
