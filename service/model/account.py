"""An account in shares and currency, and the definitions of exposure and of cash.

    exposure_i = shares_i * price_i          in currency
    value      = cash + sum_i exposure_i     in currency
    w_i        = exposure_i / value          a weight
    cash weight = 1 - sum_i w_i

All other code goes through these definitions, so a new kind of instrument changes only this file.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from service.model.arrays import Indices, Matrix, Vector, filled
from service.model.forms import Linear

_SHARE_DECIMALS = 8  # the finest fraction of a share that is taken for a round number
_SHARE_ROUNDING = 1e-12  # relative: what dividing a weight by a price may have cost


def cash_weight(weights: Vector) -> float:
    """The fraction of value that is in cash."""
    return 1.0 - float(weights.sum())


def cash_weights(weights: Matrix) -> Vector:
    """For each row of weights."""
    return np.asarray(1.0 - weights.sum(axis=1))


def cash_form(assets: int) -> Linear:
    """`cash_weight`, as a form that solvers take."""
    return Linear(filled(assets, -1.0), 1.0, cash=1.0)


class TaxLots(NamedTuple):
    """Each array has an entry for each lot."""

    ids: list[str]
    assets: Indices
    shares: Vector
    basis: Vector  # in currency per share
    ages: Indices  # days since they were acquired
    holding_periods: Indices  # in days; longer than the age, for one that was carried over

    def less(self, sold: Vector) -> "TaxLots":
        """After selling these shares of each. A lot that is sold out is dropped."""
        left = self.shares - sold
        kept = np.flatnonzero(left > 0)
        return TaxLots(
            ids=[self.ids[k] for k in kept.tolist()],
            assets=self.assets[kept],
            shares=left[kept],
            basis=self.basis[kept],
            ages=self.ages[kept],
            holding_periods=self.holding_periods[kept],
        )


@dataclass(frozen=True)
class Account:
    """Each array has an entry for each asset. Orders and short positions are signed."""

    shares: Vector
    cash: float  # in currency
    prices: Vector  # in currency per share
    lot_sizes: Vector  # in shares: an order is a multiple of this, or closes its position
    tax_lots: TaxLots | None = None
    inferred: bool = False  # the shares were worked out from weights

    @classmethod
    def from_weights(cls, weights: Vector, value: float, prices: Vector, lot_sizes: Vector) -> Self:
        """Weights that were computed from round numbers of shares give those numbers back."""
        shares = weights * value / prices
        for decimals in (_SHARE_DECIMALS, 0):
            tidy = np.round(shares, decimals)
            shares = np.where(np.abs(shares - tidy) <= _SHARE_ROUNDING * np.abs(tidy), tidy, shares)
        cash = value * round(cash_weight(weights), 15)
        return cls(shares, cash, prices, lot_sizes, inferred=True)

    def exposures(self, shares: Vector) -> Vector:
        """Of these shares or orders, in currency."""
        return shares * self.prices

    def cost_of(self, shares: Vector) -> float:
        """The cash that buying these shares takes, before trading costs."""
        return float(shares.dot(self.prices))

    @cached_property
    def value(self) -> float:
        return self.cash + self.cost_of(self.shares)

    @cached_property
    def weights(self) -> Vector:
        return self.weights_of(self.shares)

    def weights_of(self, shares: Vector) -> Vector:
        """Of these shares or orders, as fractions of the account's present value."""
        return self.exposures(shares) / self.value

    def shares_for(self, weights: Vector) -> Vector:
        """The inverse of `weights_of`."""
        return weights * self.value / self.prices

    def at_prices(self, prices: Vector) -> "Account":
        return Account(self.shares, self.cash, prices, self.lot_sizes, self.tax_lots, self.inferred)

    def credited(self, amount: float) -> "Account":
        """With this much more cash."""
        cash = self.cash + amount
        return Account(self.shares, cash, self.prices, self.lot_sizes, self.tax_lots, self.inferred)

    def filled(self, orders: Vector, costs: float, lots_sold: Vector | None = None) -> "Account":
        """After `orders`, in shares, are filled at the account's prices, and `costs` in currency
        are paid. An account with tax lots needs the shares that are sold of each."""
        lots = self.tax_lots
        if lots is not None:
            assert lots_sold is not None
            lots = lots.less(lots_sold)
        cash = self.cash - (self.cost_of(orders) + costs)
        return replace(self, shares=self.shares + orders, cash=cash, tax_lots=lots)
