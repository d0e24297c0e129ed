"""One rebalance, in the paper's terms. Everything is per period and a fraction of value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from service.model import forms
from service.model.arrays import Mask, Matrix, Vector
from service.model.costs import Costs
from service.model.limit import Limit
from service.model.own_terms import Centre
from service.model.risk import RiskModel
from service.model.tax import Tax


@dataclass(frozen=True)
class Forecast:
    mean: Vector
    mean_uncertainty: Vector
    risk_free: float = 0.0
    covariance_uncertainty: float = 0.0


@dataclass(frozen=True)
class Objective:
    kind: Literal["max_return", "min_variance", "max_sharpe"] = "max_return"
    hold_scale: float = 1.0
    trade_scale: float = 1.0
    risk_aversion: float = 0.0
    active: bool = False
    tax_scale: float = 1.0

    @property
    def centre(self) -> Centre:
        return Centre.BENCHMARK if self.active else Centre.ZERO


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

    @property
    def size(self) -> int:
        return len(self.holdings)

    @cached_property
    def centres(self) -> Matrix:
        """A row for each `Centre`, and then one for each other benchmark that a limit has."""
        centres = np.zeros((3, self.size))
        centres[Centre.HOLDINGS] = self.holdings
        if self.benchmark is not None:
            centres[Centre.BENCHMARK] = self.benchmark
        for limit in self.limits:
            own = getattr(limit.quantity, "benchmark", None)
            if own is not None and not (centres[Centre.BENCHMARK :] == own).all(axis=1).any():
                centres = np.vstack((centres, own))
        return centres

    def centre_at(self, benchmark: Vector) -> int:
        same = (self.centres[Centre.BENCHMARK :] == benchmark).all(axis=1)
        return Centre.BENCHMARK + int(np.argmax(same))

    @cached_property
    def limit_forms(self) -> tuple[forms.Form, ...]:
        return tuple(limit.quantity.form(self) for limit in self.limits)

    @property
    def convex(self) -> bool:
        return not self.has_charges and all(limit.quantity.convex for limit in self.limits)

    @property
    def has_charges(self) -> bool:
        """Whether fixed fees or tax bear on the answer. A program leaves both out."""
        if self.tax is not None and self.objective.tax_scale > 0:
            return True
        return self.costs.fixed is not None and (
            self.objective.trade_scale > 0
            or any(limit.quantity.kind == "trading_cost" for limit in self.limits)
        )

    def expected_return(self, centre: Centre) -> forms.Linear:
        """mu'(w - centre) + risk_free * cash."""
        mean, risk_free = self.forecast.mean, self.forecast.risk_free
        constant = risk_free - float(mean.dot(self.centres[centre]))
        return forms.Linear(mean - risk_free, constant, cash=risk_free)

    def worst_case_risk(self, centre: Centre) -> forms.Risk:
        uncertainty = self.forecast.covariance_uncertainty
        return forms.Risk(self.risk, uncertainty, centre, self.centres[centre])

    def with_limits(self, *extra: Limit) -> Self:
        return replace(self, limits=(*self.limits, *extra))
