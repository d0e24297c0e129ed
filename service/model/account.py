"""An account in shares and currency, and the definitions of exposure and of cash.

    exposure_i = shares_i * price_i          in currency
    value      = cash + sum_i exposure_i     in currency
    w_i        = exposure_i / value          a weight
    cash weight = 1 - sum_i w_i

All other code goes through these definitions, so a new kind of instrument changes only this file.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from decimal import Context, Decimal, localcontext
from typing import NamedTuple, Self

import numpy as np

from service.lazy import cached_property
from service.model.arrays import Indices, Matrix, Vector, filled
from service.model.forms import Linear

_SHARE_DECIMALS = 8  # the finest fraction of a share that is taken for a round number
_SHARE_ROUNDING = 1e-12  # relative: what dividing a weight by a price may have cost
# A float64 is written in at most 17 digits, so 80 hold products of a few and their sums exactly.
EXACT_ARITHMETIC = Context(prec=80)


def as_written(number: float) -> Decimal:
    """The shortest decimal that gives this float: 0.1, and not its binary approximation."""
    return Decimal(repr(float(number)))


def cash_weight(weights: Vector) -> float:
    """The fraction of value that is in cash."""
    return 1.0 - float(weights.sum())


def cash_weights(weights: Matrix) -> Vector:
    """For each row of weights."""
    return np.asarray(1.0 - weights.sum(axis=1))


def cash_weight_changes(trades: Vector) -> Vector:
    """What each trade, as a weight, adds to `cash_weight`."""
    return -trades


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
        return self._with_shares(self.shares - sold)

    def less_exactly(self, sold: Mapping[int, Decimal]) -> "TaxLots":
        """As `less`, in decimal arithmetic. `sold` gives shares by the index of their lot."""
        left = self.shares.astype(float)
        with localcontext(EXACT_ARITHMETIC):
            for lot, shares in sold.items():
                left[lot] = float(as_written(left[lot]) - shares)
        return self._with_shares(left)

    def _with_shares(self, left: Vector) -> "TaxLots":
        kept = np.flatnonzero(left > 0)
        return TaxLots(
            ids=[self.ids[k] for k in kept.tolist()],
            assets=self.assets[kept],
            shares=left[kept],
            basis=self.basis[kept],
            ages=self.ages[kept],
            holding_periods=self.holding_periods[kept],
        )


class ExactOrders(NamedTuple):
    """Orders for one account, counted in decimals. Each array (n,) is rounded to float64 once."""

    shares: Vector  # signed: a whole number of lots, or minus the position
    values: Vector  # signed, in currency
    positions: Vector  # the shares that are held afterwards
    cost: Decimal  # the cash that the orders take, before trading costs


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
        return Account(self.shares + orders, cash, self.prices, self.lot_sizes, lots, self.inferred)

    def exact_orders(self, orders: Vector) -> ExactOrders:
        """Counts `orders`, in shares, as a broker would. Each one that does not close its position
        becomes the nearest multiple of its lot size, so that three lots of 0.1 are 0.3 shares."""
        shares, values, positions = orders.copy(), np.zeros(orders.size), self.shares.copy()
        cost = Decimal(0)
        with localcontext(EXACT_ARITHMETIC):
            for i in np.flatnonzero(orders).tolist():
                held, lot_size = as_written(self.shares[i]), as_written(self.lot_sizes[i])
                closes = orders[i] == -self.shares[i]
                order = -held if closes else round(as_written(orders[i]) / lot_size) * lot_size
                value = order * as_written(self.prices[i])
                shares[i], values[i], positions[i] = float(order), float(value), float(held + order)
                cost += value
        return ExactOrders(shares, values, positions, cost)

    def filled_exactly(
        self, orders: ExactOrders, costs: float, lots_sold: Mapping[int, Decimal] | None = None
    ) -> "Account":
        """As `filled`, in decimal arithmetic, so that orders which spend all the cash leave exactly
        0. `orders` come from this account's `exact_orders`, and `lots_sold` gives shares by the
        index of their tax lot. Purchases add no tax lots."""
        lots = self.tax_lots
        if lots is not None:
            assert lots_sold is not None
            lots = lots.less_exactly(lots_sold)
        with localcontext(EXACT_ARITHMETIC):
            # The costs were computed in float64, whose digits after the 15th are rounding error.
            cash = as_written(self.cash) - orders.cost - Decimal(f"{costs:.15g}")
        # Adding 0.0 turns a negative zero into zero.
        return replace(self, shares=orders.positions, cash=float(cash) + 0.0, tax_lots=lots)
