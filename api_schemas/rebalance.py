"""The request to /rebalance, and its answer."""

import datetime

from pydantic import Field

from api_schemas.backtests import Market, Policy, Setting
from api_schemas.common import Date
from api_schemas.optimize import Options, Portfolio
from api_schemas.results import OptimizeResponse
from api_schemas.tax import Tax


class RebalanceRequest(Setting):
    """One date's decision of a back-test's policy, for the holdings given."""

    market: Market
    """The history that the policy estimates from."""
    policy: Policy | None = None
    """As in a back-test. Defaults to long-only, fully invested minimum variance."""
    portfolio: Portfolio = Field(default_factory=Portfolio)
    """As in an optimize request, but `prices` default to the market's last. With `shares`,
    `cash` or `value` the answer has orders."""
    tax: Tax | None = None
    """As in an optimize request. Back-tests have no tax."""
    date: Date | None = None
    """Decide on the last date of the market up to this one. Defaults to its last."""
    options: Options = Field(default_factory=Options)
    """How to solve."""


class RebalanceResponse(OptimizeResponse):
    """A checked portfolio. Its period is the time between rebalances."""

    date: datetime.date
    """The date of the prices that it rests on."""
