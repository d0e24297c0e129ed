"""How much of a portfolio each limit and the costs account for (Stubbs and Vandenbussche, 2008).

At the optimum, 2 gamma Sigma x is the forecast plus what each priced limit adds to it. Sigma's
inverse turns each of those implied returns into holdings, which add up to x.
"""

from collections.abc import Callable
from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from service.construction.optimum import Solved
from service.model import forms
from service.model.arrays import Matrix, Vector
from service.model.covariance import rank_of
from service.model.own_terms import OwnTerms
from service.model.problem import Problem
from service.model.program import INTERNAL, Program
from service.model.risk import RiskModel

_MOST_DENSE = 3000  # assets without variance of their own, for Sigma's inverse


class Share(NamedTuple):
    implied_returns: Vector
    holdings: Vector | None  # if Sigma has an inverse, and risk has a price
    expected_return: float | None


class Shares(NamedTuple):
    unconstrained: Share
    costs: Share
    limits: list[Share]
    transfer_coefficient: float | None


def limit_shares(problem: Problem, solved: Solved) -> Shares:
    weights, risk = solved.solution.weights, solved.program.risk
    x, alpha = weights - risk.origin, problem.forecast.mean - problem.forecast.risk_free
    sought = alpha * problem.objective.seeks_return
    slopes = _Slopes(problem, solved, sought)
    inverse = _inverse(problem.risk)

    def share(returns: Vector) -> Share:
        if inverse is None or not slopes.aversion:
            return Share(returns, None, None)
        holdings = inverse(returns) / (2 * slopes.aversion) if returns.any() else 0 * returns
        return Share(returns, holdings, float(alpha @ holdings) + 0.0)

    ideal = 0.0 if inverse is None else float(alpha @ inverse(alpha))
    scale = sqrt(max(ideal, 0.0) * problem.risk.variance(x))
    transfer = float(alpha @ x) / scale if scale > 0 else None
    *limits, costs = (share(returns + 0.0) for returns in slopes.implied_returns())
    return Shares(share(sought), costs, limits, transfer)


class _Slopes:
    """Of each limit's priced term, and last of the costs; with the spread of the kinks that each
    asset sits on."""

    def __init__(self, problem: Problem, solved: Solved, sought: Vector) -> None:
        program, solution = solved.program, solved.solution
        self._places, self._weights = program.centres, solution.weights
        self._middle, self._spread = np.zeros((2, len(problem.limits) + 1, problem.size))
        self._sought, self._undefined = sought, INTERNAL
        self._middle[INTERNAL], self._spread[INTERNAL] = program.own.slopes(self._weights)
        self._middle[INTERNAL] += sought
        self.aversion = program.risk_aversion
        for index, (row, dual) in enumerate(
            zip(program.rows, solution.row_duals.tolist(), strict=True)
        ):
            if dual and isinstance(row.form, forms.Risk):
                self._add_risk(program, row.limit, row.form, dual)
            elif dual and isinstance(row.form, forms.Priced):
                self._add(row.limit, solution.below[index], dual)
            elif dual and isinstance(row.form, forms.Separable):
                self._add(row.limit, row.form, dual)
        for number, (form, price) in enumerate(program.charges):
            below = solution.below.get(~number)
            self._add(INTERNAL, below or forms.Linear(form.gradient(self._weights)), price)
        for block, duals in zip(program.blocks, solution.block_duals, strict=True):
            self._add(block.limit, block.form.weighted(duals), 1.0)
        for box, duals in zip(program.boxes, solution.box_duals, strict=True):
            chosen = box.limit == INTERNAL and box is program.boxes[-1] and not problem.convex
            self._middle[_chooser(problem) if chosen else box.limit] += duals
        self._add_robust(INTERNAL, program.risk, 2 * self.aversion)
        self._risk = 2 * self.aversion * problem.risk.times(self._weights - program.risk.origin)

    def implied_returns(self) -> Matrix:
        """The kinks share what the rest leaves, in proportion to their sizes."""
        left = self._sought - self._risk - self._middle.sum(axis=0)
        spread = self._spread.sum(axis=0)
        share = np.clip(np.divide(left, spread, out=np.zeros(left.size), where=spread > 0), -1, 1)
        slopes: Matrix = self._middle + share * self._spread
        # What a solver's error leaves is least out of place in the largest share.
        takers = np.abs(slopes).argmax(axis=0) if self._undefined == INTERNAL else self._undefined
        slopes[takers, np.arange(left.size)] += (left - share * spread) * (
            slopes.any(axis=0) | (self._undefined != INTERNAL)
        )
        return -slopes

    def _add(self, limit: int, form: forms.Separable, price: float) -> None:
        if isinstance(form, forms.Linear):
            self._middle[limit] += price * form.coefficients
            return
        form.add_to(own := OwnTerms.none(self._places), price)
        middle, spread = own.slopes(self._weights)
        self._middle[limit] += middle
        self._spread[limit] += spread

    def _add_risk(self, program: Program, limit: int, form: forms.Risk, dual: float) -> None:
        if (risk := form.value(self._weights)) < 1e-9 * form.unit():
            self._undefined = limit  # a risk of zero has no gradient
        elif not program.risk_aversion and form.key == program.risk.key:
            self.aversion += dual / (2 * risk)  # it sets the scale of the unconstrained portfolio
        else:
            self._middle[limit] += dual / risk * form.model.times(self._weights - form.origin)
            self._add_robust(limit, form, dual / risk)

    def _add_robust(self, limit: int, form: forms.Risk, theta: float) -> None:
        sizes = forms.OwnSum(form.model.volatility, form.centre, form.origin)
        self._add(limit, sizes, theta * form.uncertainty * sizes.value(self._weights))


def _chooser(problem: Problem) -> int:
    """The nonconvex limit that the choice of assets is put down to: a count, if there is one."""
    choices = forms.NonzeroCount | forms.NonzeroSize
    nonconvex = (i for i, form in enumerate(problem.limit_forms) if isinstance(form, choices))
    return min(nonconvex, key=lambda i: problem.limits[i].quantity.per_asset, default=INTERNAL)


def _inverse(model: RiskModel) -> Callable[[Vector], Vector] | None:
    root, specific = model.root, model.specific
    if (specific > 1e-8 * model.volatility**2).all():  # by Woodbury's identity
        scaled = root / specific[:, None]
        factor = cho_factor(np.eye(root.shape[1]) + root.T @ scaled)
        return lambda x: x / specific - scaled @ cho_solve(factor, x @ scaled)
    shared = specific <= 1e-8 * model.volatility**2
    if specific.size > _MOST_DENSE or rank_of(root[shared]) < shared.sum():
        return None
    whole = cho_factor(model.covariance())
    return lambda x: np.asarray(cho_solve(whole, x), dtype=float)
