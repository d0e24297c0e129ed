"""Answers with labels. Each has the fields of the HTTP answer, and `raw` is that answer itself."""

import datetime
import html
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import BaseModel

from api_schemas import backtest_results as studies
from api_schemas import forecasts, plans, results
from api_schemas.common import Notice
from service.api.writing.by_asset import BY_ASSET
from service.reports.aim import Aim

# Lists of records that read as a table, with the field that is its index.
_TABLES: dict[str, tuple[type[BaseModel], str]] = {
    "orders": (results.Order, "asset"),
    "limits": (results.LimitValue, "name"),
    "factors": (results.FactorAttribution, "name"),
    "years": (studies.YearMetrics, "year"),
    "events": (studies.Event, "date"),
    "priorities": (studies.CalibratedPriority, "name"),
    "outlook": (studies.OutlookQuantile, "quantile"),
}
_NESTED = {"asset_duals", "asset_violations", "groups", "lots"}


@dataclass(frozen=True)
class Axes:
    """What an answer is labelled by."""

    own: Mapping[str, Hashable] = field(default_factory=dict)  # the caller's labels, by id
    assets: Sequence[str] = ()
    dates: Sequence[datetime.date] | None = None
    aim: Aim = field(default_factory=lambda: Aim("max_return", active=False, has_mean=True))

    def index(self, ids: Sequence[str] | None = None) -> "pd.Index[Any]":
        return pd.Index([self.own.get(x, x) for x in (self.assets if ids is None else ids)])

    @property
    def times(self) -> pd.DatetimeIndex | None:
        return None if self.dates is None else pd.DatetimeIndex(list(self.dates), name="date")


class Report:
    """A self-contained HTML page. A notebook shows it."""

    def __init__(self, page: str) -> None:
        self.html = page

    def save(self, path: str | PathLike[str]) -> None:
        Path(path).write_text(self.html, encoding="utf-8")

    def _repr_html_(self) -> str:
        style = "width: 100%; height: 720px; border: 0"
        return f'<iframe sandbox style="{style}" srcdoc="{html.escape(self.html)}"></iframe>'


class Answer:
    """Values by asset are Series, matrices and lists of records are DataFrames, and sections are
    answers in turn."""

    warnings: list[Notice]

    def __init__(self, raw: Any, axes: Axes) -> None:
        own = vars(raw)
        self.raw = raw
        self._axes = replace(
            axes, assets=own.get("assets", axes.assets), dates=own.get("dates", axes.dates)
        )

    def __getattr__(self, name: str) -> Any:
        if name == "raw" or name.startswith("_") or name not in type(self.raw).model_fields:
            raise AttributeError(f"The answer has no field {name!r}.")
        return self._labelled(name, getattr(self.raw, name))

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

    def _labelled(self, name: str, value: Any) -> Any:
        axes, raw = self._axes, self.raw
        if isinstance(value, BaseModel):
            return Answer(value, axes)
        if isinstance(value, dict) and name != "settings":
            return pd.Series(list(value.values()), axes.index(list(value)), float, name)
        if not isinstance(value, list) or name == "warnings":
            return value
        if name in _TABLES and all(isinstance(row, _TABLES[name][0]) for row in value):
            return _table(value, *_TABLES[name], axes)
        if value and isinstance(value[0], BaseModel):
            pasted = isinstance(raw, studies.StudyResult) and name == "limits"
            return value if pasted else [Answer(entry, axes) for entry in value]
        if isinstance(raw, studies.Series | studies.LimitSeries | forecasts.SyntheticResponse):
            if value and isinstance(value[0], list):
                return pd.DataFrame(value, axes.times, axes.index(), float)
            return axes.times if name == "dates" else pd.Series(value, axes.times, float, name)
        if isinstance(raw, forecasts.EstimatedRisk) and isinstance(value[0], list):
            rows = raw.factors if name == "factor_covariance" else axes.index()
            return pd.DataFrame(value, rows, axes.index() if name == "covariance" else raw.factors)
        if name == "assets":
            return list(axes.index())
        return pd.Series(value, axes.index(), float, name) if name in BY_ASSET else value


def _groups(groups: dict[str, results.GroupValue]) -> pd.DataFrame:
    return pd.DataFrame([group.model_dump() for group in groups.values()], list(groups))


def _table(rows: list[Any], kind: type[BaseModel], key: str, axes: Axes) -> pd.DataFrame:
    fields = type(rows[0]).model_fields if rows else kind.model_fields
    columns = [name for name in fields if name not in _NESTED]
    frame = pd.DataFrame([[getattr(row, x) for x in columns] for row in rows], columns=columns)
    if "asset" in frame:
        frame["asset"] = axes.index(list(frame["asset"]))
    return frame.set_index(key)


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

        return Report(portfolio_report(self.raw, self._axes.aim))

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

        return Report(frontier_report(self.raw, self._axes.aim.active))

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

        return Report(study_report(self.raw))

    def _repr_html_(self) -> str:
        return self.report()._repr_html_()


def compare(runs: Mapping[str, Study]) -> Report:
    """Several policies' results in one report, by name."""
    from service.reports.comparison import comparison_report

    if not runs:
        raise ValueError("Give at least one result, as in compare({'mine': result}).")
    return Report(comparison_report({str(name): run.raw for name, run in runs.items()}))
