"""The convex kinds of limit, one small class each. A class gives the form of the weights w that its
kind bounds; z is the trades. An active limit has w less the benchmark in place of w.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from service.errors import listed
from service.model import forms
from service.model.account import cash_form
from service.model.arrays import Indices, Vector, filled, names_where
from service.model.forms.scenario_risk import Measure, measure_name
from service.model.limit import Limit, Quantity
from service.model.risk import RiskModel
from service.model.separable_terms import Centre

if TYPE_CHECKING:
    from service.model.problem import Problem


class Weight(Quantity):
    kind = "weight"
    noun = "weights"
    per_asset = True

    def form(self, problem: "Problem") -> forms.Elementwise:
        return forms.Elementwise(problem.centres[self.centre])


class Trade(Quantity):
    kind = "trade"
    of_trades = True
    noun = "trades"
    per_asset = True

    def form(self, problem: "Problem") -> forms.Elementwise:
        return forms.Elementwise(problem.holdings)


class Participation(Quantity):
    """|z_i| / volume_i, for each asset."""

    kind = "participation"
    of_trades = True
    per_asset = True

    def form(self, problem: "Problem") -> forms.Elementwise:
        assert problem.costs.volume is not None
        return forms.Elementwise(problem.holdings, problem.costs.volume)


class Cash(Quantity):
    kind = "cash"

    def form(self, problem: "Problem") -> forms.Linear:
        return cash_form(problem.size)


@dataclass(frozen=True)
class Leverage(Quantity):
    """The sum of |w_i|; or, by its `side`, of the long or the short positions alone."""

    kind = "leverage"
    side: str = "gross"

    def form(self, problem: "Problem") -> forms.SeparableSum:
        ones, origin = filled(problem.size, 1.0), problem.centres[self.centre]
        return forms.SeparableSum.of_side(forms.SIDES[self.side], ones, self.centre, origin)

    def subject(self, problem: "Problem", limit: Limit) -> str:
        return "leverage" if self.side == "gross" else f"{self.side} book"


@dataclass(frozen=True)
class Turnover(Quantity):
    """Half of the sum of |z_i|; or, by its `side`, all of the purchases or of the sales."""

    kind = "turnover"
    of_trades = True
    periodic = True
    side: str = "both"

    def form(self, problem: "Problem") -> forms.SeparableSum:
        side = forms.SIDES[{"both": "gross", "buy": "long", "sell": "short"}[self.side]]
        scales = filled(problem.size, 0.5 if self.side == "both" else 1.0)
        return forms.SeparableSum.of_side(side, scales, Centre.HOLDINGS, problem.holdings)

    def subject(self, problem: "Problem", limit: Limit) -> str:
        return {"both": "turnover", "buy": "sum of purchases", "sell": "sum of sales"}[self.side]


class TradingCost(Quantity):
    kind = "trading_cost"
    of_trades = True

    def form(self, problem: "Problem") -> forms.SeparableSum | forms.TradeCosts:
        standard = problem.costs.of_trading(problem.holdings)
        return (
            forms.TradeCosts(problem.costs.other, problem.holdings, standard)
            if problem.costs.other
            else standard
        )


class EffectiveHoldings(Quantity):
    """The sum of w_i^2. The request puts a floor under its reciprocal, which is a cap on this."""

    kind = "effective_holdings"
    noun = "sum of squared weights"
    fraction = False
    reciprocal = True

    def form(self, problem: "Problem") -> forms.SeparableSum:
        origin = problem.centres[Centre.ZERO]
        return forms.SeparableSum(None, Centre.ZERO, origin, squares=filled(problem.size, 1.0))


@dataclass(frozen=True)
class Volatility(Quantity):
    """The worst-case volatility per period; or that of the factor or the idiosyncratic `part`
    alone, which has no uncertainty. It may have a risk model and a benchmark of its own."""

    kind = "risk"
    periodic = True
    part: str = "total"
    risk_model: RiskModel | None = None
    benchmark: Vector | None = None

    def form(self, problem: "Problem") -> forms.Risk:
        model, uncertainty = (
            self.risk_model or problem.risk,
            problem.forecast.covariance_uncertainty,
        )
        if self.part != "total":
            model, uncertainty = model.parts[self.part], 0.0
        centre = self.centre if self.benchmark is None else problem.centre_at(self.benchmark)
        return forms.Risk(model, uncertainty, centre, problem.centres[centre])

    def subject(self, problem: "Problem", limit: Limit) -> str:
        return "risk" if self.part == "total" else f"{self.part} risk"


@dataclass(frozen=True)
class ScenarioMeasure(Quantity):
    kind = "scenario_risk"
    particular = True
    measure: Measure
    level: float = 0.95

    def form(self, problem: "Problem") -> forms.ScenarioRisk:
        return problem.scenario_risk(self.measure, self.level, self.active)

    def subject(self, problem: "Problem", limit: Limit) -> str:
        return measure_name(self.measure, self.level)


@dataclass(frozen=True)
class Group(Quantity):
    """The sum of one `side` of the weights in each group of the classification `by`."""

    kind = "group"
    particular = True
    by: str
    labels: tuple[str, ...]
    members: Indices  # each asset's place in `labels`; -1 for none
    side: str = "net"

    def form(self, problem: "Problem") -> forms.GroupSums:
        side, origin = forms.SIDES[self.side], problem.centres[self.centre]
        return forms.GroupSums(self.members, len(self.labels), side, self.centre, origin)

    def subject(self, problem: "Problem", limit: Limit) -> str:
        return f"{'' if self.side == 'net' else f'{self.side} '}weight by {self.by!r}"

    def entries(self, problem: "Problem") -> Sequence[str]:
        return self.labels


class ExpectedReturn(Quantity):
    kind = "expected_return"
    periodic = True

    def form(self, problem: "Problem") -> forms.Linear:
        return problem.expected_return(self.centre)


class LiquidationCost(Quantity):
    """The sum of half_spread_i |w_i|: what closing every position would cost in spreads."""

    kind = "liquidation_cost"

    def form(self, problem: "Problem") -> forms.SeparableSum:
        return forms.SeparableSum(
            problem.costs.half_spread, Centre.ZERO, problem.centres[Centre.ZERO]
        )


@dataclass(frozen=True)
class Concentration(Quantity):
    """The sum of the `count` largest |w_i|."""

    kind = "concentration"
    count: int

    def form(self, problem: "Problem") -> forms.SumOfLargest:
        return forms.SumOfLargest(min(self.count, problem.size))

    def subject(self, problem: "Problem", limit: Limit) -> str:
        return f"weight in the {self.count} largest positions"


@dataclass(frozen=True)
class LinearExposure(Quantity):
    kind = "linear"
    fraction = False
    particular = True
    coefficients: Vector

    def form(self, problem: "Problem") -> forms.Linear:
        return self._exposure(problem, self.coefficients)

    def subject(self, problem: "Problem", limit: Limit) -> str:
        members = self.coefficients != 0
        what = "weight in" if (self.coefficients[members] == 1).all() else "weighted sum of"
        return f"{what} {listed(names_where(problem.assets, members), 3) or 'no asset'}"


@dataclass(frozen=True)
class FactorExposure(Quantity):
    """The weights times their loadings on the factor with this index."""

    kind = "factor_exposure"
    fraction = False
    particular = True
    factor: int

    def form(self, problem: "Problem") -> forms.Linear:
        assert problem.risk.factors is not None
        return self._exposure(problem, problem.risk.factors.loadings[:, self.factor].copy())

    def subject(self, problem: "Problem", limit: Limit) -> str:
        assert problem.risk.factors is not None
        return f"exposure to {problem.risk.factors.names[self.factor]!r}"


@dataclass(frozen=True)
class FactorBeta(Quantity):
    """The portfolio's covariance with the factor of this index, over that factor's variance."""

    kind = "factor_beta"
    fraction = False
    particular = True
    factor: int

    def form(self, problem: "Problem") -> forms.Linear:
        assert problem.risk.factors is not None
        row = problem.risk.factors.covariance[self.factor]
        # The row of a factor without variance is zero, and so is every beta to it.
        betas = problem.risk.factors.loadings @ row / (row[self.factor] or 1.0)
        return self._exposure(problem, betas)

    def subject(self, problem: "Problem", limit: Limit) -> str:
        assert problem.risk.factors is not None
        return f"beta to {problem.risk.factors.names[self.factor]!r}"
