"""Keyword arguments as a request's JSON. Labels are matched here; all other rules are the API's.

How a pandas or NumPy object is read depends on the axes that the schema declares for its place.
"""

import datetime
import json
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pydantic import BaseModel

from api_schemas.axes import UNKNOWN, Axis, Layout, layout_of
from api_schemas.common import PackedMatrix, Request
from api_schemas.risk_models import RiskModel, StoredRiskModel
from markowitz import _scenarios
from markowitz._frames import from_polars, is_dated
from markowitz._histories import Histories
from markowitz._labels import Labels, StoredModel, part
from markowitz.answers import Answer
from service.backtest.calendar import Clock
from service.errors import InvalidInputError, pointer_to
from service.files.packing import packed
from service.model.notice import Notice

_JSON_SCALARS = (float, str, int, bool, type(None))


@dataclass(frozen=True)
class Prepared:
    document: dict[str, Any]
    labels: dict[str, Hashable]  # the caller's own, by id
    dates: list[datetime.date] | None
    notices: list[Notice]

    @property
    def body(self) -> bytes:
        return json.dumps(self.document).encode()


def prepare(schema: type[BaseModel], fields: Mapping[str, Any], stored: StoredModel) -> Prepared:
    if "periods_per_year" in schema.model_fields and "periods_per_year" not in fields:
        fields = {**fields, **_periods_of_estimates(fields)}
    layout = layout_of(schema)
    return _Preparation(_unwrapped(fields, layout), layout, stored).prepared()


def _periods_of_estimates(fields: Mapping[str, Any]) -> dict[str, float]:
    """An estimate from dated prices knows its period."""
    dated = {name: x._axes.dates for name, x in fields.items() if isinstance(x, Answer)}
    periods = {
        name: Clock.of(np.array(dates, "datetime64[D]"), len(dates), "daily").dates_per_year
        for name, dates in dated.items()
        if dates and len(dates) > 1
    }
    if len(set(periods.values())) > 1:
        each = ", ".join(f"{name} has {count:g}" for name, count in periods.items())
        detail = f"The estimates are for different periods: {each} a year. Use the same dates."
        raise InvalidInputError(detail, "/periods_per_year")
    return {"periods_per_year": max(periods.values())} if periods else {}


def _lists_records(layout: Layout) -> bool:
    """Whether this is a list of sections, such as tax lots, which a frame gives a row each."""
    return len(layout.axes) == 1 and list in layout.types and bool((layout.entry or UNKNOWN).models)


def _unwrapped(value: Any, layout: Layout, field: str = "") -> Any:
    """With only pandas and NumPy left among the containers.

    An estimator's answer stands for its section that has the name of the `field` it is given for.
    """
    if type(value) in _JSON_SCALARS:
        return value
    if isinstance(value, np.ma.MaskedArray):
        return _unmasked(value, layout, field)
    value = value.raw if isinstance(value, Answer) else value
    if isinstance(value, StoredRiskModel):
        return {"id": value.id}
    if isinstance(value, BaseModel):
        fields = value.model_dump(exclude_unset=isinstance(value, Request), exclude_none=True)
        return fields.get(field, fields) if "version" in fields else fields  # an estimator's answer
    if type(value).__module__.partition(".")[0] == "polars":
        if _lists_records(layout) and hasattr(value, "to_dicts"):
            return pd.DataFrame(value.to_dicts())
        return from_polars(value)
    if isinstance(value, Mapping):
        if known := layout.fields(value):
            return {key: _unwrapped(x, known.get(key, UNKNOWN), key) for key, x in value.items()}
        return {key: _unwrapped(x, layout.entry or UNKNOWN) for key, x in value.items()}
    if isinstance(value, list | tuple | range | pd.Index) or type(value).__name__ == "dict_keys":
        return [x if type(x) is float else _unwrapped(x, layout.entry or UNKNOWN) for x in value]
    return value


def _unmasked(array: "np.ma.MaskedArray[Any, Any]", layout: Layout, field: str) -> Any:
    """A masked entry is a gap, as NaN is. The number that lies under the mask is never used."""
    if not np.ma.is_masked(array):
        return np.asarray(array)
    if not array.ndim:
        return None  # an entry that was taken out of one
    if _lists_ids(layout):
        raise InvalidInputError(f"An id in {field} is masked. Leave it out, or unmask it.")
    if array.dtype.kind in "fiu":
        return np.where(np.ma.getmaskarray(array), np.nan, np.asarray(array, dtype=float))
    return np.array(array.tolist(), dtype=object)  # with None where it is masked


class _Preparation:
    def __init__(self, fields: dict[str, Any], layout: Layout, stored: StoredModel) -> None:
        self._fields, self._layout, self._stored = fields, layout, stored
        self._labels = Labels()
        self._notices: list[Notice] = []
        self._histories = Histories(self._notices)
        self._assets: list[str] = []
        self._orders_differ = False

    def prepared(self) -> Prepared:
        holder, known, at = self._fields, self._layout.fields(self._fields), ""
        if "market" in known and isinstance(market := holder.get("market"), dict):
            holder, known, at = market, known["market"].fields(market), "/market"
        if "scenarios" in holder:
            holder["scenarios"] = _scenarios.as_fields(holder["scenarios"])
        if isinstance(holder.get("assets"), list | np.ndarray | pd.Series):
            self._histories.assets = self._assets = self._labels.ids(
                holder["assets"], f"{at}/assets"
            )
        found = list(self._labels.of_data(holder, known, at, self._histories))
        if holder.get("assets") is None:
            found = found or [self._labels.for_want_of_any(holder, known, self._stored)]
            self._assets = list(dict.fromkeys(name for names in found for name in names))
            self._orders_differ = any(names != self._assets for names in found)
            holder |= {"assets": self._assets} if self._assets else {}
            self._histories.assets = self._assets
        if scenarios := part(holder, "scenarios"):
            rows = scenarios.get("returns")
            if isinstance(rows, np.ndarray | list) and scenarios.get("assets") is None:
                columns = np.size(rows[0]) if len(rows) else 0
                self._require_known_order("asset", columns, "/scenarios/returns")
            holder["scenarios"] = _scenarios.in_order(scenarios, self._assets, self._labels)
        if at and holder.get("dates") is not None:
            self._follow_dates(self._plain(holder["dates"], known["dates"], "/market/dates"))
        elif at and self._histories.dates:
            holder["dates"] = list(self._histories.dates)
        dates = self._histories.dates
        document = self._plain(self._fields, self._layout, "")
        return Prepared(document, self._labels.own, list(dates) if dates else None, self._notices)

    def _follow_dates(self, given: Any) -> None:
        try:
            self._histories.dates = [datetime.date.fromisoformat(text) for text in given]
        except (TypeError, ValueError):
            return  # for validation to name
        self._histories.reordered = False

    def _plain(self, value: Any, layout: Layout, pointer: str) -> Any:
        """`value` as JSON."""
        if type(value) in _JSON_SCALARS:
            return value
        if isinstance(value, dict):
            return self._object(value, layout, pointer)
        if isinstance(value, list | np.ndarray | pd.Series) and _lists_ids(layout):
            return self._labels.ids(value)
        if isinstance(value, pd.DataFrame):
            return self._frame(value, layout, pointer)
        if isinstance(value, pd.Series):
            return self._series(value, layout, pointer)
        if isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim):
            return self._sequence(value, layout, pointer)
        return _scalar(value, pointer)

    def _object(self, given: dict[Any, Any], layout: Layout, pointer: str) -> dict[str, Any]:
        if schema := layout.model_of(given):
            given = self._labels.with_matrices(given, schema, pointer)
        keys = self._labels.ids(given, pointer)
        return {
            key: entry
            if type(entry) in _JSON_SCALARS
            else self._plain(entry, layout.at(given, key), pointer_to(pointer, key))
            for key, entry in zip(keys, given.values(), strict=True)
        }

    def _sequence(self, values: Any, layout: Layout, pointer: str) -> Any:
        """Values that are matched by their position."""
        entry = layout.entry or UNKNOWN
        if layout.axes and layout.holds != "labels":
            self._require_known_order(layout.axes[0], len(values), pointer)
        if isinstance(values, np.ndarray) and values.ndim == 2 and values.dtype.kind in "fiu":
            if PackedMatrix in layout.models.values():
                return packed(values)
            return values.tolist()
        entries = [
            x if type(x) is float else self._plain(x, entry, pointer_to(pointer, i))
            for i, x in enumerate(values)
        ]
        gaps = layout.allows_gaps and not isinstance(values, list)
        return [None if gaps and x != x else x for x in entries]

    def _require_known_order(self, axis: Axis | None, size: int, pointer: str) -> None:
        """An array of the wrong size is left for validation, which says so."""
        dates = self._histories.dates
        if axis == "asset" and self._orders_differ and size == len(self._assets):
            detail = (
                "This has no labels, and the others are not in one order. Label it, or give assets."
            )
            raise InvalidInputError(detail, pointer)
        if axis == "date" and self._histories.reordered and (dates is None or size == len(dates)):
            detail = (
                "This has no dates, and the history was not oldest first. Sort it, or date this."
            )
            raise InvalidInputError(detail, pointer)

    def _series(self, series: "pd.Series[Any]", layout: Layout, pointer: str) -> Any:
        if layout.axes == ("date",) and layout.holds != "labels":
            return self._histories.per_date(pd.DataFrame(series), layout.holds, pointer)
        if layout.axes == ("date", "asset") and layout.holds in ("means", "forecasts"):
            return self._frame(self._histories.on_every_date(series), layout, pointer)
        only_array = len(layout.axes) == 1 and dict not in layout.types
        if only_array and layout.axes[0] not in ("asset", "factor"):
            return self._sequence(series, layout, pointer)
        ids = self._labels.ids(series.index, pointer)
        values = [np.nan if x is pd.NA else _scalar(x, pointer) for x in series]
        if layout.allows_gaps:
            values = [None if x != x else x for x in values]
        if layout.holds == "names":
            # A gap turns a column of whole numbers into floats.
            values = [int(x) if isinstance(x, float) and x.is_integer() else x for x in values]
            values = [None if x is None else str(x) for x in values]
        by_id = dict(zip(ids, values, strict=True))
        return self._in_order(by_id, layout.axes[0], pointer) if only_array else by_id

    def _in_order(self, by_id: dict[str, Any], axis: Axis | None, pointer: str) -> list[Any]:
        """Values by asset or by factor, for a field that takes an array and no object."""
        order, whose = self._assets, "assets"
        if axis == "factor":
            order, whose = self._factors(), "risk model's factors"
        if set(by_id) != set(order):
            raise InvalidInputError(f"Its labels must be the {whose}.", pointer)
        return [by_id[label] for label in order]

    def _factors(self) -> list[str]:
        model = part(self._fields, "risk_model")
        if "id" in model:
            return self._stored(model["id"]).factors
        factors = self._labels.with_matrices(model, RiskModel, "/risk_model").get("factors")
        return [] if factors is None else list(map(str, factors))

    def _frame(self, frame: pd.DataFrame, layout: Layout, pointer: str) -> Any:
        if layout.axes == ("date",):
            return self._histories.per_date(frame, layout.holds, pointer)
        self._labels.ids(frame.columns, pointer if frame.columns.nlevels == 1 else None)
        if _lists_records(layout):
            return self._plain(self._records(frame, layout.entry or UNKNOWN), layout, pointer)
        if layout.axes == ("date", "asset"):
            return self._histories.matrix(frame, layout.holds, pointer)
        if layout.axes == ("name", "asset"):  # a column per classification or style
            return self._object(dict(frame.items()), layout, pointer)
        if layout.axes == (None, "asset"):  # a column per forecaster
            return [self._series(x, layout.entry or UNKNOWN, pointer) for _, x in frame.items()]
        if 1 in frame.shape and (frame.shape[1] > 1 or not is_dated(frame)):
            return self._series(
                frame.iloc[:, 0] if frame.shape[1] == 1 else frame.iloc[0], layout, pointer
            )
        raise InvalidInputError("This takes one value per asset. Give a Series.", pointer)

    def _records(self, frame: pd.DataFrame, row: Layout) -> list[dict[Hashable, Any]]:
        """A named index is one more column, and ids that are numbers become text."""
        frame = frame.reset_index(drop=set(frame.index.names) == {None})
        texts = {
            name: self._labels.ids(frame[name])
            for name, layout in row.fields({}).items()
            if name in frame and layout.holds in ("asset_ids", "names")
        }
        records = frame.assign(**texts).to_dict("records")
        # An empty cell is a field that is not given, such as most lots' `held_from`.
        return [{k: x for k, x in record.items() if pd.isna(x) is not True} for record in records]


def _lists_ids(layout: Layout) -> bool:
    """Whether this is a list of the ids of assets or factors, such as `assets` or `members`."""
    if layout.holds == "labels":
        return layout.axes in (("asset",), ("factor",))
    return layout.holds == "asset_ids" and layout.axes == (None,)


def _scalar(value: Any, pointer: str) -> Any:
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[D]").item()
    if value is pd.NaT:
        return None
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, np.generic | np.ndarray):
        return value.item()
    if isinstance(value, Decimal):
        return float(value)
    if value is None or isinstance(value, str | int | float):
        return value
    detail = f"A {type(value).__name__} cannot be sent. Give a number, a list, a dict or a Series."
    raise InvalidInputError(detail, pointer)
