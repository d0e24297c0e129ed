"""A problem's hard limits as functions of an order in shares, for the rounding to search over."""

from dataclasses import dataclass
from math import inf

import numpy as np

from service.construction.account import Account
from service.model import forms
from service.model.arrays import Indices, Matrix, Vector
from service.model.limit import Limit
from service.model.problem import Problem


def weights_after(problem: Problem, account: Account, assets: Indices, orders: Vector) -> Vector:
    """Exactly zero where a position is closed, and exactly unchanged where there is no order."""
    weights = problem.holdings[assets] + orders * account.prices[assets] / account.value
    return np.where((orders != 0) & (orders == -account.shares[assets]), 0.0, weights)


@dataclass(frozen=True)
class HardLimit:
    """lower <= constant + the sum of per-asset terms <= upper, exactly or to first order."""

    problem: Problem
    limit: Limit
    form: forms.Form

    @property
    def is_cash(self) -> bool:
        return self.limit.quantity.kind == "cash"

    @property
    def unit(self) -> float:
        return self.form.unit() if isinstance(self.form, forms.ScalarForm) else 1.0

    @property
    def bounds(self) -> tuple[float, float]:
        """A per-asset kind becomes a bound of zero on the sum of its violations."""
        if self.limit.quantity.per_asset:
            return -inf, 0.0
        return float(self.limit.lower), float(self.limit.upper)

    def value(self, weights: Vector) -> float:
        if isinstance(self.form, forms.Each | forms.NonzeroSize):
            return float(self.terms(np.arange(weights.size), weights).sum())
        costs = self.problem.costs.trading(weights - self.problem.holdings) if self.is_cash else 0
        return self.form.value(weights) - costs

    def changes(self, weights: Vector, assets: Indices, moved: Vector) -> Vector:
        """How the value changes if one of `assets` alone goes to its entry of `moved`."""
        form, before = self.form, weights[assets]
        if isinstance(form, forms.Risk):
            risk, step = form.value(weights), moved - before
            own = (1 + form.uncertainty) * form.model.volatility[assets] ** 2
            variance = risk**2 + 2 * risk * form.gradient(weights)[assets] * step + own * step**2
            change: Vector = np.sqrt(np.maximum(variance, 0)) - risk
            return change
        if isinstance(form, forms.LargestSum):
            # Ties at the cut-off must all fall before the sum does, so each gets the credit.
            sizes = np.sort(np.abs(weights))
            cut, below = sizes[-form.count], np.append(0.0, sizes)[-form.count - 1]
            level = np.where(np.abs(before) >= cut, below if below < cut else 0.0, cut)
            return np.maximum(np.abs(moved), level) - np.maximum(np.abs(before), level)
        return self.terms(assets, moved) - self.terms(assets, before)

    def terms(self, assets: Indices, weights: Vector) -> Vector:
        problem, form = self.problem, self.form
        if isinstance(form, forms.Linear):
            terms = form.coefficients[assets] * weights
            if self.is_cash:
                terms -= problem.costs.subset(assets).per_trade(weights - problem.holdings[assets])
            return terms
        assert not isinstance(form, forms.Risk | forms.LargestSum)
        x = weights - form.origin[assets]
        if isinstance(form, forms.AbsSum):
            return form.coefficients[assets] * np.abs(x)
        if isinstance(form, forms.NonzeroCount):
            return np.where(x != 0, 1.0, 0.0)
        lower, upper = (
            bound if isinstance(bound, float) else bound[assets]
            for bound in (self.limit.lower, self.limit.upper)
        )
        if isinstance(form, forms.NonzeroSize):
            outside = np.minimum(np.abs(x), lower - np.abs(x))
        elif form.size is None:
            outside = np.maximum(lower - x, x - upper)
        else:
            outside = np.abs(x) - upper * form.size[assets]
        exempt = False if problem.frozen is None else problem.frozen[assets]
        return np.where((outside <= 1e-13) | exempt, 0.0, outside)


class Shortfall:
    """One number for how badly the hard limits are missed. The cash floor counts most, and
    equalities, which whole lots seldom meet, least."""

    def __init__(self, problem: Problem, typical_lot: float) -> None:
        self.limits = [
            HardLimit(problem, limit, form)
            for limit, form in zip(problem.limits, problem.limit_forms, strict=True)
            if not limit.soft
        ]
        columns = []
        for limit in self.limits:
            lower, upper = limit.bounds
            narrow = upper - lower < 0.5 * typical_lot * limit.unit and not upper - lower > 1e-3
            # Inside this allowance, further trades would chase pennies.
            allowance = 0.5 * typical_lot * limit.unit if narrow else 1e-13 * limit.unit
            weight = (1e-3 if narrow else 1.0) / limit.unit
            if not isinstance(limit.form, forms.ScalarForm):
                weight = 1e3  # no sum is worth breaking these, which any rounding can keep
            if limit.is_cash:
                columns.append((lower - 1e-13, upper + 2 * allowance, 1.0, weight))
            else:
                columns.append((lower - allowance, upper + allowance, weight, weight))
        self.lower, self.upper, self.below, self.above = np.array(columns).reshape(-1, 4).T

    def insist_on_cash(self) -> None:
        self.below = np.where([limit.is_cash for limit in self.limits], 1e9, self.below)

    def values(self, weights: Vector) -> Vector:
        return np.array([limit.value(weights) for limit in self.limits])

    def changes(self, weights: Vector, assets: Indices, moved: Vector) -> Matrix:
        """(moves, limits)"""
        return np.array([limit.changes(weights, assets, moved) for limit in self.limits]).T

    def of(self, values: Matrix) -> Vector:
        """For one row of values, or for each of many."""
        below, above = np.maximum(self.lower - values, 0), np.maximum(values - self.upper, 0)
        shortfall: Vector = below @ self.below + above @ self.above
        return shortfall

    def widest(self, values: Vector) -> float:
        """The largest miss of a sum, as the weight that would have to move."""
        misses = np.maximum(self.lower - values, values - self.upper)
        sums = [isinstance(limit.form, forms.ScalarForm) for limit in self.limits]
        return float((misses / [limit.unit for limit in self.limits])[sums].max(initial=0.0))
