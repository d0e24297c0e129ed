"""Holding and trading costs, as fractions of value. The optimiser and the simulator both use these.

For the trades z and the weights w, summed over the assets:

    trading = half_spread |z| + impact |z|^1.5 + buy max(z, 0) + sell max(-z, 0) + quadratic z^2
              + fixed [z != 0] + the `other` shapes
    holding = short max(-w, 0), plus borrow max(-cash, 0) once; both are per period
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from service.model.arrays import Indices, Matrix, Vector
from service.model.forms import CostShape, SeparableSum
from service.model.separable_terms import ALL_ASSETS, Centre

TRADING_RATES = ("half_spread", "impact", "buy", "sell", "quadratic", "fixed")
# Trading costs that only CVXPY can state, by the field of a request that gives their rates.
OTHER_SHAPES: dict[str, Callable[[Vector], CostShape]] = {}
# The rates that a request or a policy may leave out, under the names that it gives them.
OPTIONAL_RATES = ("buy", "sell", "quadratic", "fixed", "fixed_currency", *OTHER_SHAPES)
_NO_TRADE = 1e-12  # as a weight: a trade this small is rounding error, and pays no fixed fee
_RATES = (*TRADING_RATES, "short")


@dataclass(frozen=True)
class Costs:
    """Each vector has a rate for each asset."""

    half_spread: Vector
    impact: Vector
    short: Vector
    borrow: float = 0.0
    volume: Vector | None = None  # multiples of portfolio value
    buy: Vector | None = None  # these four are None where no asset has any
    sell: Vector | None = None
    quadratic: Vector | None = None
    fixed: Vector | None = None  # per order
    other: tuple[CostShape, ...] = ()  # convex trading costs that only CVXPY can state

    @property
    def charge_trades(self) -> bool:
        """Whether any trade has a cost."""
        rates = (getattr(self, name) for name in TRADING_RATES)
        return bool(self.other) or any(x is not None and np.count_nonzero(x) for x in rates)

    def each(self, change: Callable[[Vector], Vector]) -> "Costs":
        """With `change` applied to each vector of rates."""
        rates = {name: rate for name in _RATES if (rate := getattr(self, name)) is not None}
        other = tuple(replace(shape, rates=change(shape.rates)) for shape in self.other)
        return replace(self, other=other, **{name: change(rate) for name, rate in rates.items()})  # type: ignore[arg-type]

    def trading_as(self, other: "Costs") -> "Costs":
        """With the rates for trading of `other`, and its own for holding."""
        return replace(self, **{name: getattr(other, name) for name in (*TRADING_RATES, "other")})

    def per_trade(self, trades: Vector) -> Vector:
        """Each asset's trading cost."""
        return np.abs(trades) * self.rates(trades) + self.fees(trades)

    def fees(self, trades: Matrix, assets: Indices | slice = ALL_ASSETS) -> Matrix | float:
        """The fixed fee that each of `assets` pays."""
        return 0.0 if self.fixed is None else self.fixed[assets] * (np.abs(trades) > _NO_TRADE)

    def rates(self, trades: Vector) -> Vector:
        """Each asset's average cost per unit traded, without the fixed fees."""
        size = np.abs(trades)
        rates = self.half_spread + self.impact * np.sqrt(size)
        if self.buy is not None:
            rates += self.buy * (trades > 0)
        if self.sell is not None:
            rates += self.sell * (trades < 0)
        for shape in self.other:
            rates += shape.rates * shape.value(trades) / np.where(size > 0, size, 1.0)
        return rates if self.quadratic is None else rates + self.quadratic * size

    def trading(self, trades: Vector) -> float:
        fees = 0.0 if self.fixed is None else float(np.sum(self.fees(trades)))
        return float(np.abs(trades).dot(self.rates(trades))) + fees

    def of_trading(self, holdings: Vector) -> SeparableSum:
        """The trading cost as a form of the weights, without the fixed fees and `other`."""
        kinks, slopes = self.half_spread, None
        if self.buy is not None or self.sell is not None:
            buy, sell = (0 * kinks if x is None else x for x in (self.buy, self.sell))
            kinks, slopes = kinks + (buy + sell) / 2, (buy - sell) / 2
        impact = self.impact if np.count_nonzero(self.impact) else None
        return SeparableSum(kinks, Centre.HOLDINGS, holdings, slopes, impact, self.quadratic)

    def holding(self, weights: Vector, cash: float) -> float:
        return float(self.short.dot(np.maximum(-weights, 0.0))) + self.borrow * max(0.0, -cash)


def impact_from_volume(scale: float, volatility: Vector, volume: Vector) -> Vector:
    """The paper's impact coefficient a s / sqrt(v), for the `scale` a, the volatility s per period,
    and the volume v per period as a multiple of the portfolio's value."""
    return scale * volatility / np.sqrt(volume)


def at_value(rates: Mapping[str, Any], value: float) -> dict[str, Any]:
    """`OPTIONAL_RATES` as `Costs` takes them, with the fees in currency as fractions of `value`."""
    fractions = dict(rates)
    if (fees := fractions.pop("fixed_currency", None)) is not None:
        fixed = fractions.get("fixed")
        fractions["fixed"] = fees / value + (0.0 if fixed is None else fixed)
    given = [(shape, fractions.pop(name, None)) for name, shape in OTHER_SHAPES.items()]
    fractions["other"] = tuple(shape(rate) for shape, rate in given if rate is not None)
    return fractions
