"""Parquet: one column of dates, and a numeric column per asset."""

from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import compute, parquet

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
            others.append((name, column))
        elif not name.startswith("__index_level_"):
            numeric[name] = column.cast(pa.float64(), safe=False).to_numpy()
    if len(others) != 1 or not numeric:
        raise InvalidInputError(
            f"{path} needs one column of dates and a numeric column per asset, but those that are "
            f"not numeric are {[name for name, _ in others]}."
        )
    try:
        labels = _labels(others[0][1])
    except (pa.ArrowException, ValueError, OverflowError) as error:
        raise InvalidInputError(
            f"{path}: the column {others[0][0]!r} is not dates: {error}"
        ) from None
    try:
        dates = cells.dates(labels, spelling.date_order)
    except cells.CellError as error:
        raise InvalidInputError(
            f"{path}, row {error.index + 1}: {labels[error.index]!r} {error}."
        ) from None
    return Table(path, dates, list(numeric), np.column_stack(list(numeric.values())))


def _labels(column: pa.ChunkedArray) -> list[str]:
    if pa.types.is_timestamp(column.type):
        # Python has no nanoseconds. A time with a zone has the date that it has there.
        column = compute.floor_temporal(compute.local_timestamp(column), unit="day").cast(
            pa.date32()
        )
    return column.cast(pa.string()).fill_null("").to_pylist()  # type: ignore[no-any-return]
