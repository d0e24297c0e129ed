"""Parquet, as named columns."""

import pyarrow as pa
from pyarrow import compute, parquet

from api_schemas import sizes
from service.errors import InvalidInputError, TooLargeError
from service.files.sheet import Column, Columns

_NUMERIC = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_null)


def read_parquet(source: str, data: bytes) -> Columns:
    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        if file.metadata.num_rows * file.metadata.num_columns > 4 * sizes.MARKET_ENTRIES:
            raise TooLargeError(f"{source} has more than {4 * sizes.MARKET_ENTRIES:,} cells.")
        table = file.read()
        names = ["" if name.startswith("__index_level_") else name for name in table.column_names]
        return Columns(source, [names], [_column(column) for column in table.columns])
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InvalidInputError(f"{source} is not readable Parquet: {error}") from None


def _column(column: pa.ChunkedArray) -> Column:
    if any(test(column.type) for test in _NUMERIC):
        return column.cast(pa.float64(), safe=False).to_numpy()  # type: ignore[no-any-return]
    if pa.types.is_timestamp(column.type):
        # Python has no nanoseconds. A time with a zone has the date that it has there.
        seconds = compute.floor_temporal(column, unit="second")
        column = seconds.cast(pa.timestamp("s", column.type.tz))
    return column.cast(pa.string()).fill_null("").to_pylist()  # type: ignore[no-any-return]
