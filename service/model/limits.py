"""Limits. A kind states its quantity; `Limit` gives any quantity bounds, hard or soft.

A quantity holds no market data, so the same limit serves every day of a back-test.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import inf
from typing import TYPE_CHECKING, ClassVar

from service.model import forms
from service.model.arrays import Vector, filled
from service.model.forms import Centre

if TYPE_CHECKING:
    from service.model.problem import Problem

QUANTITIES: dict[str, type["Quantity"]] = {}


@dataclass(frozen=True, kw_only=True)
class Quantity(ABC):
    """Subclasses name their `kind` and take the extra fields of that kind's schema."""

    kind: ClassVar[str]
    per_asset: ClassVar[bool] = False
    convex: ClassVar[bool] = True
    active: bool = False

    def __init_subclass__(cls) -> None:
        QUANTITIES[cls.kind] = cls

    @abstractmethod
    def form(self, problem: "Problem") -> forms.Form: ...

    @property
    def centre(self) -> Centre:
        return Centre.BENCHMARK if self.active else Centre.ZERO

    def _exposure(self, problem: "Problem", coefficients: Vector) -> forms.Linear:
        return forms.Linear(coefficients, -float(coefficients.dot(problem.centres[self.centre])))


@dataclass(frozen=True)
class Limit:
    """Bounds are per period and infinite where absent. A hard limit has infinite priority."""

    name: str
    quantity: Quantity
    lower: float | Vector = -inf
    upper: float | Vector = inf
    priority: float = inf

    @property
    def soft(self) -> bool:
        return self.priority < inf


class Weight(Quantity):
    kind = "weight"
    per_asset = True

    def form(self, problem: "Problem") -> forms.Each:
        return forms.Each(problem.centres[self.centre])


class Trade(Quantity):
    kind = "trade"
    per_asset = True

    def form(self, problem: "Problem") -> forms.Each:
        return forms.Each(problem.holdings)


class Participation(Quantity):
    kind = "participation"
    per_asset = True

    def form(self, problem: "Problem") -> forms.Each:
        assert problem.costs.volume is not None
        return forms.Each(problem.holdings, problem.costs.volume)


class Cash(Quantity):
    kind = "cash"

    def form(self, problem: "Problem") -> forms.Linear:
        return forms.Linear(filled(problem.size, -1.0), 1.0, cash=1.0)


class Leverage(Quantity):
    kind = "leverage"

    def form(self, problem: "Problem") -> forms.AbsSum:
        return forms.AbsSum(filled(problem.size, 1.0), self.centre, problem.centres[self.centre])


class Turnover(Quantity):
    kind = "turnover"

    def form(self, problem: "Problem") -> forms.AbsSum:
        return forms.AbsSum(filled(problem.size, 0.5), Centre.HOLDINGS, problem.holdings)


class Risk(Quantity):
    kind = "risk"

    def form(self, problem: "Problem") -> forms.Risk:
        return problem.worst_case_risk(self.centre)


class ExpectedReturn(Quantity):
    kind = "expected_return"

    def form(self, problem: "Problem") -> forms.Linear:
        return problem.expected_return(self.centre)


class LiquidationCost(Quantity):
    kind = "liquidation_cost"

    def form(self, problem: "Problem") -> forms.AbsSum:
        return forms.AbsSum(problem.costs.half_spread, Centre.ZERO, problem.centres[Centre.ZERO])


@dataclass(frozen=True)
class Concentration(Quantity):
    kind = "concentration"
    count: int

    def form(self, problem: "Problem") -> forms.LargestSum:
        return forms.LargestSum(min(self.count, problem.size))


@dataclass(frozen=True)
class Linear(Quantity):
    kind = "linear"
    coefficients: Vector

    def form(self, problem: "Problem") -> forms.Linear:
        return self._exposure(problem, self.coefficients)


@dataclass(frozen=True)
class FactorExposure(Quantity):
    kind = "factor_exposure"
    factor: int

    def form(self, problem: "Problem") -> forms.Linear:
        assert problem.risk.factors is not None
        return self._exposure(problem, problem.risk.factors.loadings[:, self.factor].copy())


@dataclass(frozen=True)
class FactorBeta(Quantity):
    kind = "factor_beta"
    factor: int

    def form(self, problem: "Problem") -> forms.Linear:
        assert problem.risk.factors is not None
        row = problem.risk.factors.covariance[self.factor]
        # The row of a factor without variance is zero, and so is every beta to it.
        betas = problem.risk.factors.loadings @ row / (row[self.factor] or 1.0)
        return self._exposure(problem, betas)


class MinHolding(Quantity):
    kind = "min_holding"
    per_asset = True
    convex = False

    def form(self, problem: "Problem") -> forms.NonzeroSize:
        return forms.NonzeroSize(Centre.ZERO, problem.centres[Centre.ZERO])


class MinTrade(Quantity):
    kind = "min_trade"
    per_asset = True
    convex = False

    def form(self, problem: "Problem") -> forms.NonzeroSize:
        return forms.NonzeroSize(Centre.HOLDINGS, problem.holdings)


class HoldingsCount(Quantity):
    kind = "holdings_count"
    convex = False

    def form(self, problem: "Problem") -> forms.NonzeroCount:
        return forms.NonzeroCount(Centre.ZERO, problem.centres[Centre.ZERO])


class TradesCount(Quantity):
    kind = "trades_count"
    convex = False

    def form(self, problem: "Problem") -> forms.NonzeroCount:
        return forms.NonzeroCount(Centre.HOLDINGS, problem.holdings)
