"""Data frames, read by the rules that files are read by."""

import datetime
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from service.errors import InvalidInputError
from service.files.dates import is_date
from service.files.headings import LABELS
from service.files.sheet import Column, Columns, Typed


def in_pythons_words(text: str) -> str:
    """The readers' advice names the command line's options."""
    text = text.replace("the file as --", "it as --")
    return re.sub(r"(?<= )--([a-z][a-z-]+)", lambda found: found[1].replace("-", "_"), text)


@contextmanager
def advice_for_python(pointer: str = "") -> Iterator[None]:
    try:
        yield
    except InvalidInputError as error:
        raise type(error)(in_pythons_words(str(error)), pointer) from None


def from_polars(value: Any) -> Any:
    """Polars has no index, so a lone column of text is taken for one."""
    if type(value).__name__ == "Series":
        return value.to_list()
    frame = (value.collect() if hasattr(value, "collect") else value).to_pandas()
    texts = [name for name in frame if not pd.api.types.is_numeric_dtype(frame[name])]
    if texts and not is_dated(frame):
        return frame.set_index(texts[0])
    return frame


def _text(value: Any) -> str:
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, pd.Period):
        return str(value.end_time.date())
    if isinstance(value, datetime.date):
        return value.isoformat()
    return Typed.of(float(value)) if isinstance(value, float) else str(value)


def _column(values: "pd.Series[Any] | pd.Index[Any]") -> Column:
    if pd.api.types.is_numeric_dtype(values.dtype) and not pd.api.types.is_bool_dtype(values.dtype):
        return values.to_numpy(dtype=np.float64, na_value=np.nan)
    return [_text(value) for value in values]


def is_dated(frame: pd.DataFrame) -> bool:
    """Whether its index, or one of its columns, holds dates."""
    if frame.empty:
        return False
    levels = frame.index[0] if isinstance(frame.index, pd.MultiIndex) else (frame.index[0],)
    in_index = any(map(_starts_dates, frame.index.names, levels))
    return in_index or date_column(frame) is not None


def date_column(frame: pd.DataFrame) -> int | None:
    """The position of its first column of dates."""
    for j, (name, kind) in enumerate(frame.dtypes.items() if len(frame) else ()):
        may_be = not pd.api.types.is_numeric_dtype(kind) or LABELS.meaning(str(name)) == "date"
        if may_be and _starts_dates(name, frame.iat[0, j]):
            return j
    return None


def _starts_dates(heading: object, first: object) -> bool:
    """Digits alone are a date only in the form 20240131, or under a heading that says so."""
    return is_date(text := _text(first)) and (
        not text.isdigit() or len(text) == 8 or LABELS.meaning(str(heading)) == "date"
    )


def columns_of(frame: pd.DataFrame, source: str) -> Columns:
    index = frame.index
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    if index.nlevels == 1 and index.name is None and is_dated(frame.reset_index(drop=True)):
        levels = []  # row numbers, beside a column of dates
    names = [str(level.name or ("date" if len(levels) == 1 else "")) for level in levels]
    headings = [
        [*[""] * len(levels), *map(str, frame.columns.get_level_values(level))]
        for level in range(frame.columns.nlevels)
    ]
    headings[-1][: len(levels)] = names
    columns = [*map(_column, levels), *(_column(values) for _, values in frame.items())]
    return Columns(source, headings, columns)
