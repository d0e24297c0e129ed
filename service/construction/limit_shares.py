"""How much of a portfolio each limit and the costs account for (Stubbs and Vandenbussche, 2008).

Write the objective as a pull p on the weights, against gamma x'Qx and the costs, where x is the
weights, or the active weights. Stationarity then reads

    2 gamma Q x = p + (what the costs add) + (what each priced limit adds).

Each term is a share's implied returns. (2 gamma Q)^-1 turns them into holdings that add up to x.

    objective                 Q             pull p
    max_return, max_sharpe    Sigma         the means above cash
    min_variance              Sigma         0
    hierarchical              Sigma         2 Sigma h, so that its holdings are the hierarchy's h
      with relative distance  diag(1 / h)   2, likewise
    risk_budget               Sigma         lambda budgets / w, with gamma = 1 / (2 risk)
    min_scenario_risk         Sigma         minus the measure's slope, with gamma from risk limits

Assets that cannot trade have no equation. They stay in the unconstrained portfolio, with the hedge
that they induce in the others.
"""

from collections.abc import Callable
from math import inf, sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from service.construction.optimum import Solved
from service.model import forms
from service.model.arrays import Mask, Matrix, Vector
from service.model.covariance import rank_of
from service.model.problem import Problem
from service.model.program import INTERNAL, Program
from service.model.risk import RiskModel
from service.model.rules import OF_THE_OBJECTIVE
from service.model.separable_terms import SeparableTerms
from service.solvers.solution import Solution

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
    weights, slopes = solved.solution.weights, _Slopes(problem, solved)
    centre = problem.centres[problem.objective.centre]
    x, alpha = weights - centre, problem.forecast.mean - problem.forecast.risk_free
    free = np.ones(problem.size, dtype=bool) if problem.frozen is None else ~problem.frozen
    by_risk = _Inverse.of(problem.risk, free)
    inverse = by_risk if slopes.metric is problem.risk else _Inverse.of(slopes.metric, free)

    def share(returns: Vector, unconstrained: bool = False) -> Share:
        returns = returns * free + 0.0
        if inverse is None or not slopes.aversion:
            return Share(returns, None, None)
        holdings = inverse.times(returns) / (2 * slopes.aversion)
        holdings += inverse.hedged(x) if unconstrained else 0.0
        return Share(returns, holdings, float((alpha * free) @ holdings) + 0.0)

    # The slopes measure the weights from the objective's own origin, and x from the centre.
    pull = slopes.pull + 2 * slopes.aversion * slopes.metric.times(slopes.origin - centre)
    *limits, costs = map(share, slopes.implied_returns())
    transfer = by_risk and _transfer_coefficient(by_risk, alpha * free, x - by_risk.hedged(x))
    return Shares(share(pull, unconstrained=True), costs, limits, transfer)


def _transfer_coefficient(inverse: "_Inverse", alpha: Vector, x: Vector) -> float | None:
    """alpha'x / risk(x), over the greatest that any portfolio has: sqrt(alpha' Sigma^-1 alpha)."""
    scale = sqrt(max(float(alpha @ inverse.times(alpha)), 0.0) * inverse.model.variance(x))
    return float(alpha @ x) / scale if scale > 0 else None


class _Slopes:
    """The slope of each limit's priced term, and last of the costs; with the spread of the kinks
    that each asset sits on. `pull`, `aversion` and `metric` are the module's p, gamma and Q, for
    weights that are measured from `origin`."""

    def __init__(self, problem: Problem, solved: Solved) -> None:
        program, solution = solved.program, solved.solution
        self._places, self._weights = program.centres, solution.weights
        self._middle, self._spread = np.zeros((2, len(problem.limits) + 1, problem.size))
        self._undefined = INTERNAL
        self._middle[INTERNAL], self._spread[INTERNAL] = program.separable.slopes(self._weights)
        self._read_objective(problem, program, solution)
        self._scaled_by_limit = not self.aversion
        duals = solution.row_duals.tolist()
        for index, (row, dual) in enumerate(zip(program.rows, duals, strict=True)):
            if dual and isinstance(row.form, forms.Risk):
                self._add_risk(program, row.limit, row.form, dual)
            elif dual and isinstance(row.form, forms.Nonseparable):
                self._add(row.limit, solution.minorants[index], dual)
            elif dual and row.limit == INTERNAL and row.priority == inf:  # the sum to be invested
                self.pull -= dual * row.form.gradient(self._weights)
            elif dual and isinstance(row.form, forms.Separable):
                self._add(row.limit, row.form, dual)
        for block, block_duals in zip(program.blocks, solution.block_duals, strict=True):
            self._add(block.limit, block.form.weighted(block_duals), 1.0)
        for box, box_duals in zip(program.boxes, solution.box_duals, strict=True):
            if box.rule in OF_THE_OBJECTIVE:
                self.pull -= box_duals
            else:
                pattern = box.limit == INTERNAL and box.rule is None
                self._middle[_chooser(problem) if pattern else box.limit] += box_duals
        if self.metric is problem.risk:
            self._add_robust(INTERNAL, program.risk, 2 * self.aversion)

    def _read_objective(self, problem: Problem, program: Program, solution: Solution) -> None:
        """Takes out of the program's own terms, which stand for the costs, what is no cost."""
        self.pull, self.aversion = np.zeros(problem.size), program.risk_aversion
        self.metric, self.origin = problem.risk, program.risk.origin
        if problem.objective.seeks_return:
            self.pull += problem.forecast.mean - problem.forecast.risk_free
            self._middle[INTERNAL] += self.pull
        if problem.objective.distance == "relative":
            distance = problem.relative_distance
            assert distance.squares is not None
            # An asset without a term is fixed by a rule, whose dual takes up any curvature.
            curvature = np.where(distance.squares > 0, distance.squares, 1.0)
            self.metric = RiskModel(np.zeros((problem.size, 1)), curvature)
            self.aversion, self.origin = 1.0, distance.origin
            distance.add_to(own := SeparableTerms.none(self._places), 1.0)
            self._middle[INTERNAL] -= own.slopes(self._weights)[0]
        for number, (form, price) in enumerate(program.objective_terms):
            if isinstance(form, forms.Risk):
                self.aversion += price / (2 * form.value(self._weights))
            else:
                self.pull -= price * solution.minorants.get(~number, form).gradient(self._weights)

    def implied_returns(self) -> Matrix:
        """The kinks share what the rest leaves, in proportion to their sizes."""
        risk = 2 * self.aversion * self.metric.times(self._weights - self.origin)
        left = self.pull - risk - self._middle.sum(axis=0)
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
        form.add_to(own := SeparableTerms.none(self._places), price)
        middle, spread = own.slopes(self._weights)
        self._middle[limit] += middle
        self._spread[limit] += spread

    def _add_risk(self, program: Program, limit: int, form: forms.Risk, dual: float) -> None:
        if (risk := form.value(self._weights)) < 1e-9 * form.scale():
            self._undefined = limit  # a risk of zero has no gradient
        elif self._scaled_by_limit and form.key == program.risk.key:
            self.aversion += dual / (2 * risk)  # it sets the scale of the unconstrained portfolio
        else:
            self._middle[limit] += dual / risk * form.model.times(self._weights - form.origin)
            self._add_robust(limit, form, dual / risk)

    def _add_robust(self, limit: int, form: forms.Risk, theta: float) -> None:
        sizes = forms.SeparableSum(form.model.volatility, form.centre, form.origin)
        self._add(limit, sizes, theta * form.uncertainty * sizes.value(self._weights))


def _chooser(problem: Problem) -> int:
    """The nonconvex limit that the choice of assets is put down to: a count, if there is one."""
    choices = forms.NonzeroCount | forms.NonzeroSize
    nonconvex = (i for i, form in enumerate(problem.limit_forms) if isinstance(form, choices))
    return min(nonconvex, key=lambda i: problem.limits[i].quantity.per_asset, default=INTERNAL)


class _Inverse(NamedTuple):
    """That of a model's matrix, over the assets that are free to trade."""

    model: RiskModel
    free: Mask
    solve: Callable[[Vector], Vector]

    @classmethod
    def of(cls, model: RiskModel, free: Mask) -> "_Inverse | None":
        """None if it is singular."""
        solve = _solver(model if free.all() else model.subset(np.flatnonzero(free)))
        return None if solve is None else cls(model, free, solve)

    def times(self, returns: Vector) -> Vector:
        holdings = np.zeros(returns.size)
        if returns.any():
            holdings[self.free] = self.solve(returns[self.free])
        return holdings

    def hedged(self, x: Vector) -> Vector:
        """The part of x that cannot trade, with the free weights that hedge it best."""
        fixed = x * ~self.free
        return fixed - self.times(self.model.times(fixed)) if fixed.any() else fixed


def _solver(model: RiskModel) -> Callable[[Vector], Vector] | None:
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
