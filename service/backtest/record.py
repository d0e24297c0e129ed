"""The record of one simulation."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from service.backtest.findings import Findings
from service.backtest.study import Holdings

# Money columns are in currency, and explain the whole change in value from one date to the next.
_COLUMNS = (
    *("value", "cash", "profit", "interest", "short_cost", "trading_cost", "cash_flow"),
    *("returns", "cash_returns", "benchmark_returns", "cost_share"),
    *("leverage", "turnover", "forecast_risk"),
)


class Event(NamedTuple):
    date: np.datetime64
    kind: str
    asset: str | None
    detail: str


@dataclass
class RunRecord:
    """A row per date, after that date's trading."""

    dates: NDArray[np.datetime64]
    limit_names: list[str]
    rows: NDArray[np.void]
    events: list[Event]
    final: Holdings
    has_benchmark: bool
    asset_profits: NDArray[np.float64]
    infeasible_days: int = 0
    failed_days: int = 0
    findings: Findings | None = None  # of a run that is reported, and not of a search's trial

    def __getitem__(self, column: str) -> NDArray[np.float64]:
        values: NDArray[np.float64] = self.rows[column]
        return values


def empty_rows(dates: int, assets: int, limits: int) -> NDArray[np.void]:
    fields = [(name, float, ()) for name in _COLUMNS]
    wide = [
        ("weights", float, (assets,)),
        ("violations", float, (limits,)),
        ("duals", float, (limits,)),
    ]
    rows = np.zeros(dates, dtype=fields + wide)
    rows["forecast_risk"] = rows["violations"] = rows["duals"] = np.nan
    return rows
