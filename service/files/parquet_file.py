"""Parquet: one column of dates, and a numeric column per asset."""

import datetime
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from service.errors import InvalidInputError
from service.files import cells
from service.files.table import Spelling, Table


def read_parquet(path: Path, data: bytes, spelling: Spelling) -> Table:
    try:
        table = parquet.read_table(pa.BufferReader(data))
    except (pa.ArrowException, OSError) as error:
        raise InvalidInputError(f"{path} is not readable Parquet: {error}") from None
    numeric, others = {}, []
    for name, column in zip(table.column_names, table.columns, strict=True):
        tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_null)
        if not any(test(column.type) for test in tests):
            others.append((name, column.to_pylist()))
        elif not name.startswith("__index_level_"):
            numeric[name] = column.cast(pa.float64(), safe=False).to_numpy()
    if len(others) != 1 or not numeric:
        raise InvalidInputError(
            f"{path} needs one column of dates and a numeric column per asset, but those that are "
            f"not numeric are {[name for name, _ in others]}."
        )
    labels = [
        str(label.date() if isinstance(label, datetime.datetime) else label)
        for label in others[0][1]
    ]
    try:
        dates = cells.dates(labels, spelling.date_order)
    except cells.CellError as error:
        raise InvalidInputError(
            f"{path}, row {error.index + 1}: {labels[error.index]!r} {error}."
        ) from None
    return Table(path, dates, list(numeric), np.column_stack(list(numeric.values())))
