"""Keyword arguments as a request's JSON. Labels are matched here; all other rules are the API's."""

import datetime
import json
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pydantic import BaseModel

from api_schemas.common import Request
from api_schemas.risk_models import StoredRiskModel
from markowitz import _scenarios
from markowitz._frames import from_polars, is_dated
from markowitz._histories import Histories
from markowitz._labels import LEADING, Labels, StoredModel, part
from markowitz.answers import Answer
from service.backtest.calendar import Clock
from service.errors import InvalidInputError, pointer_to
from service.files.packing import packed
from service.model.notice import Notice

_NAMES = ("assets", "members", "factors")
_LISTS = (
    "dates",
    "risk_targets",
    "annual_risk_targets",
    "quantiles",
    "parameters",
    "probabilities",
)
_PER_DATE = ("cash_rate", "benchmark_index")
_BY_COLUMN = ("groups", "exposures")
_BOUNDS = ("min", "max")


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
    return _Preparation(_unwrapped(fields), stored).prepared("market" in schema.model_fields)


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


def _unwrapped(value: Any, name: str = "") -> Any:
    """With only pandas and NumPy left among the containers."""
    value = value.raw if isinstance(value, Answer) else value
    if isinstance(value, StoredRiskModel):
        return {"id": value.id}
    if isinstance(value, BaseModel):
        fields = value.model_dump(exclude_unset=isinstance(value, Request), exclude_none=True)
        return fields.get(name, fields) if "version" in fields else fields  # an estimator's answer
    if type(value).__module__.partition(".")[0] == "polars":
        if name == "tax_lots":
            return pd.DataFrame(value.to_dicts())
        return from_polars(value)
    if isinstance(value, Mapping):
        return {key: _unwrapped(entry, key) for key, entry in value.items()}
    if isinstance(value, list | tuple | range | pd.Index) or type(value).__name__ == "dict_keys":
        return [x if type(x) is float else _unwrapped(x) for x in value]
    return value


class _Preparation:
    def __init__(self, fields: dict[str, Any], stored: StoredModel) -> None:
        self._fields, self._stored = fields, stored
        self._labels = Labels()
        self._notices: list[Notice] = []
        self._histories = Histories(self._notices)
        self._assets: list[str] = []
        self._orders_differ = False

    def prepared(self, has_market: bool) -> Prepared:
        holder, at = self._fields, ""
        if has_market and isinstance(holder.get("market"), dict):
            holder, at = holder["market"], "/market"
        if "scenarios" in holder:
            holder["scenarios"] = _scenarios.as_fields(holder["scenarios"])
        found = list(self._labels.of_data(holder, at, self._histories))
        if holder.get("assets") is None:
            found = found or [self._labels.for_want_of_any(holder, self._stored)]
            self._assets = list(dict.fromkeys(name for names in found for name in names))
            self._orders_differ = any(names != self._assets for names in found)
            holder |= {"assets": self._assets} if self._assets else {}
        elif isinstance(holder["assets"], list | np.ndarray | pd.Series):
            self._assets = self._labels.ids(holder["assets"], f"{at}/assets")
        if scenarios := part(holder, "scenarios"):
            holder["scenarios"] = _scenarios.in_order(scenarios, self._assets, self._labels)
        if at and holder.get("dates") is not None:
            self._follow_dates(self._plain(holder["dates"], "dates", "/market/dates"))
        elif at and self._histories.dates:
            holder["dates"] = list(self._histories.dates)
        dates = self._histories.dates
        document = self._plain(self._fields, "", "")
        return Prepared(document, self._labels.own, list(dates) if dates else None, self._notices)

    def _follow_dates(self, given: Any) -> None:
        try:
            self._histories.dates = [datetime.date.fromisoformat(text) for text in given]
        except (TypeError, ValueError):
            return  # for validation to name
        self._histories.reordered = False

    def _plain(self, value: Any, name: str, pointer: str) -> Any:
        if isinstance(value, dict):
            value = self._labels.into_model(value, pointer)
            keys = self._labels.ids(value, pointer)
            return {
                key: self._plain(entry, key, pointer_to(pointer, key))
                for key, entry in zip(keys, value.values(), strict=True)
            }
        if name in _NAMES and isinstance(value, list | np.ndarray | pd.Series):
            return self._labels.ids(value)
        if isinstance(value, pd.Series | pd.DataFrame) and name in _PER_DATE:
            return self._histories.per_date(pd.DataFrame(value), pointer)
        if isinstance(value, pd.Series) and pointer.startswith("/policy/forecast/mean"):
            value = self._histories.on_every_date(value) if name in ("mean", "") else value
        if isinstance(value, pd.DataFrame):
            return self._frame(value, name, pointer)
        if isinstance(value, pd.Series) and name not in _LISTS:
            return self._series(value, name, pointer)
        if isinstance(value, list | pd.Series) or (isinstance(value, np.ndarray) and value.ndim):
            return self._sequence(value, name, pointer)
        return _scalar(value, pointer)

    def _sequence(self, values: Any, name: str, pointer: str) -> Any:
        first = next(iter(values), None)
        if name not in _LISTS and isinstance(first, float | int | np.number | list | np.ndarray):
            self._require_known_order(values, pointer)
        if isinstance(values, np.ndarray) and values.ndim == 2 and values.dtype.kind in "fiu":
            return list(map(np.ndarray.tolist, values)) if pointer == "/means" else packed(values)
        entries = [
            x if type(x) is float else self._plain(x, "", pointer_to(pointer, i))
            for i, x in enumerate(values)
        ]
        gaps = name in (*_BOUNDS, *_PER_DATE, "") and not isinstance(values, list)
        return [None if gaps and x != x else x for x in entries]

    def _require_known_order(self, values: Any, pointer: str) -> None:
        dates = self._histories.dates
        if self._orders_differ and len(values) == len(self._assets):
            detail = (
                "This has no labels, and the others are not in one order. Label it, or give assets."
            )
            raise InvalidInputError(detail, pointer)
        if self._histories.reordered and (dates is None or len(values) == len(dates)):
            detail = (
                "This has no dates, and the history was not oldest first. Sort it, or date this."
            )
            raise InvalidInputError(detail, pointer)

    def _series(self, series: "pd.Series[Any]", name: str, pointer: str) -> Any:
        ids = self._labels.ids(series.index, pointer)
        values = [np.nan if x is pd.NA else _scalar(x, pointer) for x in series]
        if (
            name in _BOUNDS
            or not pd.api.types.is_numeric_dtype(series.dtype)
            or "/groups/" in pointer
        ):
            values = [None if x != x else x for x in values]
        if "/groups/" in pointer:
            # A gap turns a column of whole numbers into floats.
            values = [int(x) if isinstance(x, float) and x.is_integer() else x for x in values]
            values = [None if x is None else str(x) for x in values]
        by_id = dict(zip(ids, values, strict=True))
        if name != "factor_mean":
            return by_id
        model = part(self._fields, "risk_model")
        factors = self._labels.into_model(model, "/risk_model").get("factors")
        factors = self._stored(model["id"]).factors if "id" in model else factors
        if factors is None or set(ids) != set(map(str, factors)):
            raise InvalidInputError("Its labels must be the risk model's factors.", pointer)
        return [by_id[str(factor)] for factor in factors]

    def _frame(self, frame: pd.DataFrame, name: str, pointer: str) -> Any:
        self._labels.ids(frame.columns, pointer if frame.columns.nlevels == 1 else None)
        if name == "tax_lots":
            frame = frame.reset_index(drop=set(frame.index.names) == {None})
            texts = {x: self._labels.ids(frame[x]) for x in ("id", "asset") if x in frame}
            return self._plain(frame.assign(**texts).to_dict("records"), name, pointer)
        if name in _BY_COLUMN:
            return self._plain(dict(frame.items()), name, pointer)
        if pointer == "/means":
            return [self._series(column, "", pointer) for _, column in frame.items()]
        history = pointer.startswith(("/market", "/policy/forecast/mean")) or pointer[1:] in LEADING
        if history or "_histories/" in pointer or name in ("target_weights", "benchmark_weights"):
            return self._histories.matrix(frame, pointer, self._assets)
        if 1 in frame.shape and (frame.shape[1] > 1 or not is_dated(frame)):
            return self._series(
                frame.iloc[:, 0] if frame.shape[1] == 1 else frame.iloc[0], name, pointer
            )
        raise InvalidInputError("This takes one value per asset. Give a Series.", pointer)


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
