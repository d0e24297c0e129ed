"""What really happened. Everything derived here for a date uses only rows up to that date."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from service.forecasts.history import ewma_volatility, last_known, simple_returns
from service.model.arrays import Indices, Mask, Matrix, Vector
from service.model.costs import Costs, impact_from_volume

DAY_COUNT = 360
_IMPACT_HALF_LIFE = 125
_WORST_STRESSED_RETURN = -0.99


@dataclass(frozen=True)
class Market:
    assets: Sequence[str]
    dates: NDArray[np.datetime64]  # days
    prices: Matrix  # (T, n); NaN where there is none
    half_spread: Matrix
    volume: Matrix | None  # in currency
    impact_scale: float
    cash_rate: Vector  # (T,) annual
    short_fee: Vector  # (n,) annual
    delist_after: int = 5
    delisting_return: float = 0.0

    @cached_property
    def returns(self) -> Matrix:
        return simple_returns(self.prices)

    @cached_property
    def marks(self) -> Matrix:
        """The prices that positions are valued at: the last known, or 1 before any is."""
        return np.nan_to_num(last_known(self.prices), nan=1.0)

    @cached_property
    def open(self) -> Mask:
        priced: Mask = ~np.isnan(self.prices)
        return priced if self.volume is None else priced & (self.volume > 0)

    @cached_property
    def history(self) -> Indices:
        """How many returns each asset has by each date."""
        return np.cumsum(~np.isnan(self.returns), axis=0)

    @cached_property
    def absence(self) -> Indices:
        """Dates in a row without a price, up to each date; -1 before the first price."""
        rows = np.arange(len(self.dates))[:, None]
        latest = np.maximum.accumulate(np.where(np.isnan(self.prices), -1, rows), axis=0)
        return np.where(latest < 0, -1, rows - latest)

    @cached_property
    def accruals(self) -> Vector:
        """The year fraction from the date before, ACT/360."""
        years: Vector = np.diff(self.dates, prepend=self.dates[0]).astype(float) / DAY_COUNT
        return years

    @cached_property
    def _volatility(self) -> Matrix:
        return ewma_volatility(self.returns, _IMPACT_HALF_LIFE)

    def realised_costs(self, t: int, value: float) -> Costs:
        """For trades on date t, as fractions of `value`."""
        none = np.zeros(len(self.assets))
        impact = none
        if self.volume is not None and self.impact_scale > 0:
            volume = np.where(self.open[t], self.volume[t], np.inf) / value
            impact = impact_from_volume(self.impact_scale, self._volatility[t], volume)
        return Costs(np.where(self.open[t], self.half_spread[t], 0.0), impact, none)

    def stressed(self, first: int, scale: float, shift: float, cost_scale: float) -> Self:
        """With the returns after row `first`, and the costs from it on, made harder."""
        returns = np.maximum(scale * self.returns + shift, _WORST_STRESSED_RETURN)
        ratios = np.nan_to_num((1 + returns) / (1 + self.returns), nan=1.0)
        ratios[: first + 1] = 1
        spread = self.half_spread.copy()
        spread[first:] *= cost_scale
        return replace(
            self,
            prices=self.prices * np.cumprod(ratios, axis=0),
            half_spread=spread,
            impact_scale=cost_scale * self.impact_scale,
            short_fee=cost_scale * self.short_fee,
        )
