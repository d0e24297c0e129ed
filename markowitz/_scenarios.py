"""Scenarios that come as a frame: a row for each, and a column for each asset."""

from typing import Any

import numpy as np
import pandas as pd

from markowitz._histories import numbers_of
from markowitz._labels import Labels
from service.errors import InvalidInputError, listed
from service.files.packing import packed

_AT = "/scenarios/returns"


def as_fields(given: Any) -> Any:
    """The returns alone will do."""
    return {"returns": given} if isinstance(given, pd.DataFrame | np.ndarray) else given


def in_order(given: dict[str, Any], assets: list[str], labels: Labels) -> dict[str, Any]:
    """Columns in the order of the assets, and dated rows oldest first, with their probabilities."""
    if not isinstance(frame := given.get("returns"), pd.DataFrame):
        return given
    places = {name: place for place, name in enumerate(labels.ids(frame.columns, _AT))}
    assets = assets if given.get("assets") is None else labels.ids(given["assets"])
    if missing := [name for name in assets if name not in places]:
        raise InvalidInputError(f"There is no column for {listed(missing)}.", _AT)
    dated = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
    rows = frame.index.argsort(kind="stable") if dated else np.arange(len(frame))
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
