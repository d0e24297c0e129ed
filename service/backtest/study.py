"""The data and the set-up that the back-tests of one job share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from service.backtest.calendar import Schedule
from service.backtest.market import Market, MarketStress
from service.backtest.policy import Policy
from service.backtest.risk_sources import Estimates, SuppliedRisk
from service.backtest.weights import GivenWeights
from service.lazy import cached_property
from service.model.account import Account
from service.model.arrays import Matrix, Vector

Parameters: TypeAlias = Mapping[str, float]  # by their paths in a policy
Progress: TypeAlias = Callable[[float], None]  # is told the share of the work that is done


def no_progress(share: float) -> None:
    """For runs that no one watches."""


@dataclass(frozen=True)
class Study:
    """Dates are named by their rows in the market, and rows `first` to `last` inclusive are
    simulated. Earlier rows are history for the estimators."""

    market: Market
    mean: Matrix | None  # (T, n) per date; NaN where there is no forecast
    mean_deviation: Matrix | None  # (T, n) per date: how far several forecasts disagree
    make_policy: Callable[[Parameters], Policy]  # the policy with some parameters changed
    first: int
    last: int
    account: Account  # at the start, at the prices of row `first`
    cash_flows: Vector  # (T,) in currency; a withdrawal is negative
    rebalance: Schedule = "daily"
    whole_lots: bool = False  # orders keep to the account's lot sizes; else any fraction may trade
    benchmark: GivenWeights | Vector | None = None  # weights, or an index's return on each row
    tracks_index: bool = False  # a limit or the objective is measured from that index
    supplied_risk: SuppliedRisk | None = None  # or risk is estimated from the returns
    stress: MarketStress | None = None  # already applied to the market and index, from `first` on
    trades_at_start: bool = True  # even if that is no rebalance date
    estimates: Estimates = field(default_factory=Estimates)

    @cached_property
    def risky_returns(self) -> Matrix:
        """What risk is estimated from: (T, n) returns of the assets, with one more column for an
        index that is tracked."""
        if self.tracks_index and isinstance(self.benchmark, np.ndarray):
            return np.column_stack((self.market.returns, self.benchmark))
        return self.market.returns
