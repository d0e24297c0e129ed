"""The record of one simulation: a table with a row for each date, and a list of events."""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from service.backtest.findings import Findings
from service.model.account import Account

DateRow: TypeAlias = Any  # one row of `RunRecord.rows`; assigning to a column writes to the record

_COLUMNS = (
    # In currency. The change in value from one date to the next is exactly
    # profit + interest - short_cost - trading_cost + cash_flow.
    "value",
    "cash",
    "profit",
    "interest",
    "short_cost",
    "trading_cost",
    "cash_flow",
    # As fractions of value, since the date before.
    "returns",
    "cash_returns",
    "benchmark_returns",
    "cost_share",  # the short and trading costs together
    # Of the date's portfolio.
    "leverage",  # sum |w|
    "turnover",  # sum |trades| / 2
    "forecast_risk",  # the target's volatility from one date to the next
)


class RunEvent(NamedTuple):
    """Something that the caller should know of, such as a halt or a date without a solution."""

    date: np.datetime64
    kind: str
    asset: str | None
    detail: str


@dataclass
class RunRecord:
    """`rows` has a row for each date simulated, as things stood after that date's trading. Its row
    0 is the market's row `Study.first`. `record[name]` gives one column."""

    dates: NDArray[np.datetime64]
    limit_names: list[str]
    rows: NDArray[np.void]
    events: list[RunEvent]
    final: Account  # after the last date simulated, at its prices
    has_benchmark: bool
    asset_profits: NDArray[np.float64]  # (n,) in currency over the whole run, before costs
    infeasible_days: int = 0
    failed_days: int = 0  # on which there was no solution for any other reason
    findings: Findings | None = None  # of a run that is reported, and not of a search's trial

    def __getitem__(self, column: str) -> NDArray[np.float64]:
        values: NDArray[np.float64] = self.rows[column]
        return values


def empty_rows(dates: int, assets: int, limits: int) -> NDArray[np.void]:
    """A structured array with the scalar columns, `weights` for each asset, and `violations` and
    `duals` for each limit. What only an optimisation gives stays NaN on dates without one."""
    fields = [(name, float, ()) for name in _COLUMNS]
    wide = [
        ("weights", float, (assets,)),
        ("violations", float, (limits,)),
        ("duals", float, (limits,)),
    ]
    rows = np.zeros(dates, dtype=fields + wide)
    rows["forecast_risk"] = rows["violations"] = rows["duals"] = np.nan
    return rows
