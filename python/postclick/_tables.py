"""pandas, Polars and Arrow tables, to the reader and back."""

import json
import sys
from collections.abc import Callable
from typing import Any

import pyarrow as pa


def _library(table: Any) -> str:
    """By name, so that neither library has to be installed."""
    libraries = [kind.__module__.partition(".")[0] for kind in type(table).__mro__ if kind.__name__ == "DataFrame"]
    return libraries[-1] if libraries else "arrow"


def _column(series: Any) -> Any:
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        # Arrow has no type for ids that are partly numbers and partly text, or longer than 64 bits.
        cells = zip(series, series.isna(), strict=True)
        return pa.array([None if missing else _text(cell) for cell, missing in cells], pa.string())


def _text(cell: Any) -> str:
    return json.dumps(cell, default=lambda value: value.tolist()) if isinstance(cell, dict | list) else str(cell)


def batches(table: Any, reads: Callable[[list[str]], list[bool]]) -> list[Any]:
    """The columns that `reads` picks, as Arrow record batches."""
    if _library(table) == "pandas":
        names = [str(name) for name in table.columns]
        wanted = [at for at, read in enumerate(reads(names)) if read]
        columns = [_column(table.iloc[:, at]) for at in wanted]
    elif hasattr(table, "__arrow_c_stream__") or isinstance(table, dict):
        table = pa.table(table)
        names = table.column_names
        wanted = [at for at, read in enumerate(reads(names)) if read]
        columns = [table.column(at) for at in wanted]
    else:
        raise TypeError(f"expected a pandas, Polars or Arrow table, not {type(table).__name__}")
    # The nameless column keeps the number of rows, whatever else is picked.
    picked = pa.table([pa.nulls(len(table)), *columns], names=["", *(names[at] for at in wanted)])
    return list(picked.to_batches())


def like(table: Any, columns: dict[str, Any]) -> Any:
    """The columns as the same kind of table, and with its index if it has one."""
    result = of_kind(table, columns)
    if _library(table) == "pandas" and len(result) == len(table):
        result.index = table.index
    return result


def of_kind(table: Any, columns: dict[str, Any]) -> Any:
    """The columns as the same kind of table. Anything but a data frame gives an Arrow table."""
    library = _library(table)
    return sys.modules[library].DataFrame(columns) if library in ("pandas", "polars") else pa.table(columns)
