"""Scenarios that come as a frame: a row for each, and a column for each asset."""

from typing import Any

import numpy as np
import pandas as pd

from markowitz._frames import date_column, is_dated
from markowitz._histories import numbers_of
from markowitz._labels import Labels
from service.errors import InvalidInputError, listed
from service.files.dates import read_dates
from service.files.packing import packed
from service.files.sheet import Spelling

_AT = "/scenarios/returns"


def as_fields(given: Any) -> Any:
    """The returns alone will do. A column of dates labels the rows, as in any Polars frame."""
    fields = {"returns": given} if isinstance(given, pd.DataFrame | np.ndarray) else given
    if not isinstance(fields, dict) or not isinstance(frame := fields.get("returns"), pd.DataFrame):
        return fields
    if (column := date_column(frame)) is None:
        return fields
    dated, chances = frame.set_index(frame.columns[column]), fields.get("probabilities")
    if isinstance(chances, pd.Series) and set(chances.index) == set(frame.index):
        fields = fields | {"probabilities": chances.loc[frame.index].set_axis(dated.index)}
    return fields | {"returns": dated}


def in_order(given: dict[str, Any], assets: list[str], labels: Labels) -> dict[str, Any]:
    """Columns in the order of the assets, and dated rows oldest first, with their probabilities."""
    if not isinstance(frame := given.get("returns"), pd.DataFrame):
        return given
    places = {name: place for place, name in enumerate(labels.ids(frame.columns, _AT))}
    assets = assets if given.get("assets") is None else labels.ids(given["assets"])
    if missing := [name for name in assets if name not in places]:
        raise InvalidInputError(f"There is no column for {listed(missing)}.", _AT)
    rows = _oldest_first(frame.index)
    returns = numbers_of(frame, _AT)[rows][:, [places[name] for name in assets]]
    if np.isnan(returns).any():
        row, column = np.argwhere(np.isnan(returns))[0]
        detail = f"{assets[column]!r} has no return in the row {frame.index[rows[row]]}."
        raise InvalidInputError(f"{detail} Drop such rows, as with dropna(), or fill them.", _AT)
    chances = given.get("probabilities")
    if isinstance(chances, pd.Series) and not chances.index.equals(frame.index):
        if not (chances.index.is_unique and frame.index.isin(chances.index).all()):
            detail = "Their labels must be those of the returns' rows."
            raise InvalidInputError(detail, "/scenarios/probabilities")
        chances = chances.reindex(frame.index)
    if chances is not None and np.shape(chances) == rows.shape:
        given = given | {"probabilities": np.asarray(chances)[rows]}
    return given | {"returns": packed(returns)}


def _oldest_first(index: "pd.Index[Any]") -> np.ndarray:
    """As they are, if the labels are not dates."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index.argsort(kind="stable")
    if index.nlevels > 1 or not is_dated(pd.DataFrame(0, index, [0])):
        return np.arange(index.size)
    labels = list(map(str, index))
    try:
        dates = read_dates(labels, Spelling())
    except InvalidInputError:
        detail = "The order of the rows' dates is in doubt. Convert the index with pd.to_datetime."
        raise InvalidInputError(detail, _AT) from None
    return np.lexsort(
        (np.array(labels), np.array(dates, "datetime64[D]"))
    )  # the text orders times of day
