"""Answers with labels. Each has the fields of the HTTP answer, and `raw` is that answer itself."""

import datetime
import html
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import BaseModel

from api_schemas import backtest_results as studies
from api_schemas import plans, results
from api_schemas.axes import UNKNOWN, Axis, Layout, fields_of, label_fields
from api_schemas.common import Notice, Request
from markowitz._boundary import public_call
from service.reports.aim import Aim

# The records whose lists read as a table, each with the field that is its index.
_TABLES: dict[type[BaseModel], str] = {
    results.Order: "asset",
    results.LimitValue: "name",
    results.FactorAttribution: "name",
    studies.YearMetrics: "year",
    studies.Event: "date",
    studies.CalibratedPriority: "name",
    studies.OutlookQuantile: "quantile",
}
# By axis, the field of `Axes` that has its labels.
_AXES_FIELDS: dict[Axis | None, str] = {"asset": "assets", "date": "dates", "factor": "factors"}


@dataclass(frozen=True)
class Axes:
    """What an answer is labelled by."""

    own: Mapping[str, Hashable] = field(default_factory=dict)  # the caller's labels, by id
    assets: Sequence[str] = ()
    dates: Sequence[datetime.date] | None = None
    aim: Aim = field(default_factory=lambda: Aim("max_return", active=False, has_mean=True))
    factors: Sequence[str] | None = None

    def index(self, ids: Sequence[str] | None = None) -> "pd.Index[Any]":
        return pd.Index([self.own.get(x, x) for x in (self.assets if ids is None else ids)])

    @property
    def times(self) -> pd.DatetimeIndex | None:
        return None if self.dates is None else pd.DatetimeIndex(list(self.dates), name="date")

    def along(self, axis: Axis | None) -> "pd.Index[Any] | None":
        """The labels of an array with this axis. None leaves its entries numbered."""
        if axis == "asset":
            return self.index()
        if axis == "factor" and self.factors is not None:
            return pd.Index(self.factors)
        return self.times if axis == "date" else None


class Report:
    """A self-contained HTML page. A notebook shows it."""

    def __init__(self, page: str) -> None:
        self.html = page

    def save(self, path: str | PathLike[str]) -> None:
        Path(path).write_text(self.html, encoding="utf-8")

    def _repr_html_(self) -> str:
        style = "width: 100%; height: 720px; border: 0"
        return f'<iframe sandbox style="{style}" srcdoc="{html.escape(self.html)}"></iframe>'


def _drawn(draw: Callable[..., str], *arguments: Any) -> Report:
    with public_call():
        return Report(draw(*arguments))


class Answer:
    """Values by asset are Series, matrices and lists of records are DataFrames, and sections are
    answers in turn."""

    warnings: list[Notice]

    def __init__(self, raw: Any, axes: Axes) -> None:
        self.raw = raw
        schema: type[BaseModel] = type(raw)
        own = {_AXES_FIELDS[x]: getattr(raw, name) for x, name in label_fields(schema).items()}
        self._axes = replace(axes, **own)

    def __getattr__(self, name: str) -> Any:
        if name == "raw" or name.startswith("_") or name not in type(self.raw).model_fields:
            raise AttributeError(f"The answer has no field {name!r}.")
        schema: type[BaseModel] = type(self.raw)
        return _labelled(getattr(self.raw, name), fields_of(schema)[name], name, self._axes)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *type(self.raw).model_fields]

    def __repr__(self) -> str:
        return f"{type(self.raw).__name__}\n{self._overview().to_string(header=False)}"

    def _repr_html_(self) -> str:
        return self._overview().to_html(header=False)

    def _overview(self) -> pd.DataFrame:
        def brief(value: Any) -> str:
            if isinstance(value, list | dict):
                return f"({len(value):,} entries)"
            if isinstance(value, BaseModel):
                return "(a section)"
            return f"{value:.6g}" if isinstance(value, float) else str(value)

        return pd.Series({k: brief(v) for k, v in self.raw if v is not None}).to_frame()


def _labelled(value: Any, layout: Layout, name: str, axes: Axes) -> Any:
    """A field's value, as the pandas object that its declared axes call for."""
    if isinstance(value, BaseModel):
        return Answer(value, axes)
    if not isinstance(value, list | dict) or layout.entry is None:
        return value
    entry = layout.entry
    if entry.models:
        return _records(value, entry, axes) if isinstance(value, list) else value
    if layout.holds == "labels" and layout.axes == ("date",):
        return axes.times
    if layout.holds == "labels":
        return list(axes.index()) if layout.axes == ("asset",) else value
    if entry.holds == "asset_ids" and layout.axes == (None,):
        return list(axes.index(list(value)))
    if not layout.axes or None in layout.axes:
        return value
    dtype = float if float in (entry.entry or entry).types else None
    if isinstance(value, dict):
        return pd.Series(list(value.values()), axes.index(list(value)), dtype, name)
    if len(layout.axes) == 2:
        return pd.DataFrame(value, axes.along(layout.axes[0]), axes.along(layout.axes[1]), dtype)
    return pd.Series(value, axes.along(layout.axes[0]), dtype, name)


def _records(rows: list[Any], row: Layout, axes: Axes) -> Any:
    """A table, or a list of answers. Warnings, and parts of a request to paste, stay as models."""
    model = next(iter(row.models.values()))
    if issubclass(model, Notice | Request):
        return rows
    for kind, key in _TABLES.items():
        if issubclass(model, kind):
            return _table(rows, model if rows else kind, key, axes)
    return [Answer(entry, axes) for entry in rows]


def _groups(groups: dict[str, results.GroupValue]) -> pd.DataFrame:
    return pd.DataFrame([group.model_dump() for group in groups.values()], list(groups))


def _table(rows: list[Any], model: type[BaseModel], key: str, axes: Axes) -> pd.DataFrame:
    columns = {name: x for name, x in fields_of(model).items() if not _is_table_itself(x)}
    cells = [[getattr(row, name) for name in columns] for row in rows]
    frame = pd.DataFrame(cells, columns=list(columns))
    for name, layout in columns.items():
        if layout.holds == "asset_ids" and not layout.axes:
            frame[name] = axes.index(list(frame[name]))
    return frame.set_index(key)


def _is_table_itself(layout: Layout) -> bool:
    """Records and arrays by asset are too much for a cell. A bound, often one number, is not."""
    by_asset = layout.axes == ("asset",) and float not in layout.types
    return by_asset or bool((layout.entry or UNKNOWN).models)


class Portfolio(Answer):
    """The answer of `optimize` and `rebalance`."""

    raw: results.OptimizeResponse
    status: str
    weights: "pd.Series[float]"
    trades: "pd.Series[float]"
    cash: float
    objective: float
    summary: Answer
    limits: pd.DataFrame
    orders: pd.DataFrame | None
    rounded: Answer | None

    @property
    def asset_duals(self) -> pd.DataFrame:
        """A column for each per-asset limit."""
        return self._by_limit("asset_duals")

    @property
    def asset_violations(self) -> pd.DataFrame:
        """A column for each per-asset limit."""
        return self._by_limit("asset_violations")

    @property
    def groups(self) -> dict[str, pd.DataFrame]:
        """For each group limit, by name: a row per group."""
        return {x.name: _groups(x.groups) for x in self.raw.limits if x.groups}

    @property
    def lots(self) -> pd.DataFrame:
        """The tax lots that the orders sell, by asset."""
        sold = [(order.asset, lot) for order in self.raw.orders or () for lot in order.lots or ()]
        assets = self._axes.index([asset for asset, _ in sold]).rename("asset")
        return pd.DataFrame(
            [vars(lot) for _, lot in sold], assets, list(results.SoldLot.model_fields)
        )

    def _by_limit(self, name: str) -> pd.DataFrame:
        columns = {x.name: getattr(x, name) for x in self.raw.limits if getattr(x, name)}
        return pd.DataFrame(columns, self._axes.index())

    def report(self) -> Report:
        """Risk by factor and by asset needs `options={"attribution": True}` in the call."""
        from service.reports.portfolio import portfolio_report

        return _drawn(portfolio_report, self.raw, self._axes.aim)

    def _repr_html_(self) -> str:
        return self.report()._repr_html_()


class Plan(Answer):
    """The answer of `optimize_plan`."""

    raw: plans.PlanResponse
    objective: float
    periods: list[Answer]
    orders: pd.DataFrame | None

    @property
    def weights(self) -> pd.DataFrame:
        """A row per period."""
        return pd.DataFrame([x.weights for x in self.raw.periods], columns=self._axes.index())

    @property
    def trades(self) -> pd.DataFrame:
        """A row per period."""
        return pd.DataFrame([x.trades for x in self.raw.periods], columns=self._axes.index())


class Frontier(Answer):
    raw: results.FrontierResponse
    points: list[Answer]

    @property
    def weights(self) -> pd.DataFrame:
        """A row per point."""
        return pd.DataFrame(
            [point.weights for point in self.raw.points], columns=self._axes.index()
        )

    @property
    def annualized(self) -> pd.DataFrame:
        """Each point's figures by the year."""
        return pd.DataFrame([point.summary.annualized.model_dump() for point in self.raw.points])

    def report(self) -> Report:
        from service.reports.frontier import frontier_report

        return _drawn(frontier_report, self.raw, self._axes.aim.active)

    def _repr_html_(self) -> str:
        return self.report()._repr_html_()


class Study(Answer):
    """The result of a back-test, a calibration or a tuning."""

    raw: studies.JobResult
    metrics: Answer
    years: pd.DataFrame
    series: Answer
    events: pd.DataFrame

    def report(self) -> Report:
        from service.reports.study import study_report

        return _drawn(study_report, self.raw)

    def _repr_html_(self) -> str:
        return self.report()._repr_html_()


def compare(runs: Mapping[str, Study]) -> Report:
    """Several policies' results in one report, by name."""
    from service.reports.comparison import comparison_report

    if not runs:
        raise ValueError("Give at least one result, as in compare({'mine': result}).")
    return _drawn(comparison_report, {str(name): run.raw for name, run in runs.items()})
