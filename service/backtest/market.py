"""The realised prices, costs and rates that a back-test runs on.

What is derived here for a date uses only the rows up to it, with two exceptions: `members` looks
ahead to tell a halt from a delisting, and `backfilled_returns` uses the whole history.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from service.forecasts.history import ewma_volatility, last_known, simple_returns, trailing
from service.lazy import cached_property
from service.model.arrays import Indices, Mask, Matrix, Vector
from service.model.costs import Costs, at_value, impact_from_volume

DAY_COUNT = 360  # interest accrues by the money markets' ACT/360 convention
# An asset that never trades again is delisted after this many dates without a price. A week's wait
# keeps a short gap at the end of the data from being taken for a delisting.
_GRACE_DATES = 5
# In dates, of the volatility in realised market impact: the same as the default for risk models.
_IMPACT_HALF_LIFE = 125
# A floor on returns that are made up here, so that prices stay positive.
WORST_RETURN = -0.99


class MarketStress(NamedTuple):
    """A scenario in which each return r becomes return_scale * r + return_shift, and trading costs
    and short fees are multiplied by `cost_scale`."""

    return_scale: float = 1.0
    return_shift: float = 0.0
    cost_scale: float = 1.0

    def applied_to(self, returns: Matrix) -> Matrix:
        return np.maximum(self.return_scale * returns + self.return_shift, WORST_RETURN)

    def after(self, first: int, returns: Matrix, gaps: Mask) -> Matrix:
        """`returns` with the rows after `first` stressed. `gaps` marks the dates without a price:
        the return that ends a gap spans them all, so it is shifted once for each."""
        later, gaps = returns[first + 1 :], gaps[first + 1 :]
        so_far = np.cumsum(gaps, axis=0)
        # On a row that ends a gap, the gap's length; elsewhere 0.
        missed = np.diff(np.maximum.accumulate(so_far * ~gaps, axis=0), axis=0, prepend=0)
        stressed = self.applied_to(later)
        stressed += (1 + stressed) * ((1 + self.return_shift) ** missed - 1)
        return np.concatenate((returns[: first + 1], np.maximum(stressed, WORST_RETURN)))


@dataclass(frozen=True)
class Market:
    """T dates of n assets. The derived arrays are (T, n), unless they say otherwise."""

    assets: Sequence[str]
    dates: NDArray[np.datetime64]  # days
    prices: Matrix  # (T, n); NaN where there is none
    half_spread: Matrix  # (T, n) as a fraction of the amount traded
    volume: Matrix | None  # (T, n) in currency
    impact_scale: float  # impact per unit traded is this * volatility * sqrt(trade / volume)
    cash_rate: Vector  # (T,) annual
    short_fee: Vector  # (n,) annual
    # Those of `costs.OPTIONAL_RATES` that were given.
    optional_rates: Mapping[str, Any] = field(default_factory=dict)
    # Dates without a price that delist an asset. If None, only what never trades again is delisted.
    delist_after: int | None = None
    delisting_return: float = 0.0  # on the last price, when a delisted position is closed
    still_listed: Mask | None = None  # assets known to be halted only, however long for

    @cached_property
    def returns(self) -> Matrix:
        return simple_returns(self.prices)

    @cached_property
    def marks(self) -> Matrix:
        """The prices that positions are valued at: the last known, or 1 before any is."""
        return np.nan_to_num(last_known(self.prices), nan=1.0)

    @cached_property
    def open(self) -> Mask:
        """Whether each asset can trade: it has a price, and some volume if volumes are given."""
        priced: Mask = ~np.isnan(self.prices)
        return priced if self.volume is None else priced & (self.volume > 0)

    @cached_property
    def all_open(self) -> Mask:
        """Whether every asset can trade, for each date (T,)."""
        return np.asarray(self.open.all(axis=1))

    @cached_property
    def return_counts(self) -> Indices:
        """How many returns each asset has by each date."""
        return np.cumsum(~np.isnan(self.returns), axis=0)

    @cached_property
    def absence(self) -> Indices:
        """Dates in a row without a price, up to each date; -1 before the first price."""
        rows = np.arange(len(self.dates))[:, None]
        latest = np.maximum.accumulate(np.where(np.isnan(self.prices), -1, rows), axis=0)
        return np.where(latest < 0, -1, rows - latest)

    @cached_property
    def members(self) -> Mask:
        """Whether each asset is listed: it has had a price, and has not been delisted."""
        gone = self.absence >= (self.delist_after or _GRACE_DATES)
        if self.delist_after is None:
            priced_again = np.logical_or.accumulate(~np.isnan(self.prices[::-1]), axis=0)[::-1]
            gone &= ~priced_again
        if self.still_listed is not None:
            gone &= ~self.still_listed
        members: Mask = (self.absence >= 0) & ~gone
        return members

    @cached_property
    def backfilled_returns(self) -> Matrix:
        """Returns without gaps, for resampling. A missing return is 0. Before its listing, an asset
        returns its beta times the mean return of the assets listed earlier, plus its own residuals
        from that regression, centred and repeated."""
        filled, starts = np.nan_to_num(self.returns), (self.absence < 0).sum(axis=0) + 1
        for start in np.unique(starts[(starts > starts.min()) & self.members[-1]]).tolist():
            average = np.nan_to_num(trailing(self.returns[:, starts < start].T, "mean"))
            for i in np.flatnonzero(starts == start).tolist():
                beta, residuals = 1.0, np.zeros(1)
                if average[start:].size > 2 and (variance := average[start:].var()) > 0:
                    beta = np.cov(average[start:], filled[start:, i], ddof=0)[0, 1] / variance
                    residuals = filled[start:, i] - beta * average[start:]
                noise = np.resize(residuals - residuals.mean(), start)
                filled[:start, i] = np.maximum(beta * average[:start] + noise, WORST_RETURN)
        return filled

    @cached_property
    def year_fractions(self) -> Vector:
        """The time since the date before (T,), in years of `DAY_COUNT` days."""
        years: Vector = np.diff(self.dates, prepend=self.dates[0]).astype(float) / DAY_COUNT
        return years

    @cached_property
    def _volatility(self) -> Matrix:
        return ewma_volatility(self.returns, _IMPACT_HALF_LIFE)

    def realised_costs(self, t: int, value: float) -> Costs:
        """What trades really cost on row t, as fractions of the portfolio's `value`. Holding costs
        are left out, since the simulator accrues them."""
        zeros = np.zeros(len(self.assets))
        impact = zeros
        if self.volume is not None and self.impact_scale > 0:
            volume = np.where(self.open[t], self.volume[t], np.inf) / value
            impact = impact_from_volume(self.impact_scale, self._volatility[t], volume)
        return Costs(
            np.where(self.open[t], self.half_spread[t], 0.0),
            impact,
            short=zeros,
            **at_value(self.optional_rates, value),
        )

    def stressed(self, first: int, stress: MarketStress) -> Self:
        """The market with its returns stressed after row `first`, and its costs from that row
        on."""
        returns, cost_scale = stress.after(first, self.returns, self.absence > 0), stress.cost_scale
        ratios = np.nan_to_num((1 + returns) / (1 + self.returns), nan=1.0)
        spread = self.half_spread.copy()
        spread[first:] *= cost_scale
        return replace(
            self,
            prices=self.prices * np.cumprod(ratios, axis=0),
            half_spread=spread,
            optional_rates={
                name: cost_scale * x for name, x in self.optional_rates.items() if x is not None
            },
            impact_scale=cost_scale * self.impact_scale,
            short_fee=cost_scale * self.short_fee,
        )
