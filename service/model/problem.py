"""One rebalance, in the paper's terms. Everything is per period and a fraction of value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self, TypeVar

import numpy as np

from service.lazy import cached_property
from service.model import forms
from service.model.arrays import Mask, Matrix, Vector
from service.model.costs import Costs
from service.model.forms.scenario_risk import Measure
from service.model.limit import Limit
from service.model.risk import RiskModel
from service.model.scenarios import Scenarios
from service.model.separable_terms import Centre
from service.model.tax import Tax

Form = TypeVar("Form", bound=forms.Form)
Kind = Literal[
    "max_return", "min_variance", "max_sharpe", "min_scenario_risk", "risk_budget", "hierarchical"
]


@dataclass(frozen=True)
class Forecast:
    """Per period. Each mean (n,) is known to within `mean_uncertainty` (n,), and each correlation
    to within `covariance_uncertainty`: the rho and the varrho of the paper."""

    mean: Vector
    mean_uncertainty: Vector
    risk_free: float = 0.0
    covariance_uncertainty: float = 0.0


@dataclass(frozen=True)
class Objective:
    """What is maximised. The scales multiply the costs of holding, trading and tax, as the paper's
    gammas do. `active` measures return and risk from the benchmark. `measure` and `level` are for
    `min_scenario_risk`."""

    kind: Kind = "max_return"
    hold_scale: float = 1.0
    trade_scale: float = 1.0
    risk_aversion: float = 0.0
    active: bool = False
    tax_scale: float = 1.0
    measure: Measure | None = None
    level: float = 0.95
    budgets: Vector | None = None  # (n,) shares of the risk, which sum to one
    barrier_weight: float = 0.0  # of the budgets' log barrier; the solve finds it
    distance: Literal["tracking", "relative"] | None = None  # from the hierarchical weights

    @property
    def seeks_return(self) -> bool:
        return self.kind in ("max_return", "max_sharpe")

    @property
    def centre(self) -> Centre:
        return Centre.BENCHMARK if self.active else Centre.ZERO


class Horizon(NamedTuple):
    """The problem is the first of this many periods, which differ only in their means."""

    periods: int
    decay: float  # what is left of the means above cash after a period


@dataclass(frozen=True)
class Problem:
    assets: Sequence[str]
    holdings: Vector  # pre-trade weights
    forecast: Forecast
    risk: RiskModel
    costs: Costs
    objective: Objective = Objective()
    limits: tuple[Limit, ...] = ()
    benchmark: Vector | None = None
    frozen: Mask | None = None  # cannot trade, and so are exempt from per-asset limits
    periods_per_year: float = 252.0  # only for figures that are reported by the year
    tax: Tax | None = None
    scenarios: Scenarios | None = None
    target: Vector | None = None  # the weights that a hierarchical objective tracks
    horizon: Horizon | None = None

    @property
    def size(self) -> int:
        return len(self.holdings)

    @cached_property
    def centres(self) -> Matrix:
        """A row for each `Centre`, and then one for the target and each limit's own benchmark."""
        centres = np.zeros((3, self.size))
        centres[Centre.HOLDINGS] = self.holdings
        if self.benchmark is not None:
            centres[Centre.BENCHMARK] = self.benchmark
        for own in (self.target, *(getattr(x.quantity, "benchmark", None) for x in self.limits)):
            if own is not None and not (centres[Centre.BENCHMARK :] == own).all(axis=1).any():
                centres = np.vstack((centres, own))
        return centres

    def centre_at(self, benchmark: Vector) -> int:
        """The row of `centres` that holds this benchmark."""
        same = (self.centres[Centre.BENCHMARK :] == benchmark).all(axis=1)
        return Centre.BENCHMARK + int(np.argmax(same))

    @cached_property
    def limit_forms(self) -> tuple[forms.Form, ...]:
        return tuple(limit.quantity.form(self) for limit in self.limits)

    def limits_of(self, kind: type[Form] | tuple[type[Form], ...]) -> list[tuple[int, Limit, Form]]:
        """The limits whose form is of this class, each with its index and that form."""
        pairs = enumerate(zip(self.limits, self.limit_forms, strict=True))
        return [(index, limit, form) for index, (limit, form) in pairs if isinstance(form, kind)]

    @cached_property
    def cash_limits(self) -> dict[int, Limit]:
        """By their index."""
        return {i: limit for i, limit in enumerate(self.limits) if limit.quantity.kind == "cash"}

    @property
    def convex(self) -> bool:
        """Whether its program says all of it, so that no search is needed."""
        return not self.has_fees_or_tax and all(limit.quantity.convex for limit in self.limits)

    @property
    def has_fees_or_tax(self) -> bool:
        """Whether fixed fees or tax bear on the answer. A program leaves both out."""
        if self.tax is not None and self.objective.tax_scale > 0:
            return True
        return self.costs.fixed is not None and (
            self.objective.trade_scale > 0
            or any(limit.quantity.kind == "trading_cost" for limit in self.limits)
        )

    def expected_return(self, centre: Centre) -> forms.Linear:
        """The total return mu'w + risk_free * cash; or, about the benchmark b, the active return
        (mu - risk_free)'(w - b), since what the benchmark leaves in cash earns interest too."""
        risk_free = self.forecast.risk_free
        excess = self.forecast.mean - risk_free
        constant = self.riskless_return(centre) - float(excess.dot(self.centres[centre]))
        return forms.Linear(excess, constant, cash=risk_free)

    def riskless_return(self, centre: Centre) -> float:
        """The return at no risk: the interest on cash, or no active return in the benchmark."""
        return self.forecast.risk_free if centre == Centre.ZERO else 0.0

    def worst_case_risk(self, centre: int) -> forms.Risk:
        uncertainty = self.forecast.covariance_uncertainty
        return forms.Risk(self.risk, uncertainty, centre, self.centres[centre])

    def scenario_risk(self, measure: Measure, level: float, active: bool) -> forms.ScenarioRisk:
        scenarios, risk_free = self.scenarios, self.forecast.risk_free
        assert scenarios is not None
        benchmark = self.centres[Centre.BENCHMARK] if active else None
        return forms.ScenarioRisk.of(scenarios, measure, level, risk_free, benchmark)

    @cached_property
    def objective_risk(self) -> forms.Risk | forms.ScenarioRisk:
        """The risk that the objective penalises or minimises."""
        objective = self.objective
        if objective.measure is not None:
            return self.scenario_risk(objective.measure, objective.level, objective.active)
        centre = objective.centre if self.target is None else self.centre_at(self.target)
        return self.worst_case_risk(centre)

    @cached_property
    def relative_distance(self) -> forms.SeparableSum:
        """The sum of (w_i - h_i)^2 / h_i, from the hierarchical weights h. An asset whose h_i is
        not positive has no term, since a rule fixes its weight."""
        assert self.target is not None
        squares = np.divide(1.0, self.target, out=np.zeros(self.size), where=self.target > 0)
        return forms.SeparableSum(None, self.centre_at(self.target), self.target, squares=squares)

    def with_limits(self, *extra: Limit) -> Self:
        return replace(self, limits=(*self.limits, *extra))
