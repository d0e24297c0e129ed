"""How much of a portfolio each limit and the costs account for (Stubbs and Vandenbussche, 2008).

Let x be the weights, or the active weights. Apart from the costs, the objective has the slope
p - 2 gamma Q x, where p holds its driving returns. Stationarity then reads

    2 gamma Q x = p - (the costs' slope) - sum over limits of (dual * the limit's slope).

Each term on the right is one share's implied returns. (2 gamma Q)^-1 turns them into holdings that
add up to x. The share of p is the unconstrained portfolio.

    objective                 Q             driving returns p
    max_return, max_sharpe    Sigma         the means above cash
    min_variance              Sigma         0
    hierarchical              Sigma         2 Sigma h, so that its holdings are the hierarchy's h
      with relative distance  diag(1 / h)   2, likewise
    risk_budget               Sigma         lambda budgets / w, with gamma = 1 / (2 risk)
    min_scenario_risk         Sigma         minus the measure's slope, with gamma from risk limits

Any other term of the objective is a cost. Frozen assets have no equation. They stay in the
unconstrained portfolio, with the hedge that they induce in the others.
"""

from collections.abc import Callable
from math import inf, sqrt
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from service.construction.optimum import Solved
from service.model import forms
from service.model.arrays import Mask, Matrix, Vector
from service.model.covariance import rank_of
from service.model.problem import Problem
from service.model.program import INTERNAL, Row
from service.model.risk import RiskModel
from service.model.rules import OF_THE_OBJECTIVE
from service.model.separable_terms import SeparableTerms

# Without Woodbury's identity, Sigma is factorised whole, in n^3 / 3 operations and 8 n^2 bytes.
# Past this many assets that is too slow for a report, and the shares have no holdings.
_MOST_DENSE = 3000
# An idiosyncratic variance below this fraction of the asset's counts as none. Woodbury's identity
# divides by it, and would lose half the digits.
_LEAST_SPECIFIC = 1e-8
# A risk below this fraction of a typical asset's is zero but for a solver's error.
_ZERO_RISK = 1e-9
# The costs' row of the slopes is the last, so that internal constraints, which no limit states,
# are counted among the costs.
_COSTS = INTERNAL


class PortfolioShare(NamedTuple):
    implied_returns: Vector  # (n,), per period
    holdings: Vector | None  # (n,), as weights; None unless Q has an inverse and gamma > 0
    expected_return: float | None  # of those holdings, above cash


class PortfolioShares(NamedTuple):
    unconstrained: PortfolioShare
    costs: PortfolioShare
    limits: list[PortfolioShare]  # one for each of the problem's limits
    transfer_coefficient: float | None


def limit_shares(problem: Problem, solved: Solved) -> PortfolioShares:
    weights, terms = solved.solution.weights, _Stationarity(problem, solved)
    centre = problem.centres[problem.objective.centre]
    x, alpha = weights - centre, problem.forecast.mean - problem.forecast.risk_free
    tradable = np.ones(problem.size, dtype=bool) if problem.frozen is None else ~problem.frozen
    of_sigma = _CovarianceInverse.of(problem.risk, tradable)
    of_q = of_sigma
    if terms.metric is not problem.risk:
        of_q = _CovarianceInverse.of(terms.metric, tradable)

    def share(returns: Vector, unconstrained: bool = False) -> PortfolioShare:
        returns = returns * tradable + 0.0
        if of_q is None or not terms.aversion:
            return PortfolioShare(returns, None, None)
        holdings = of_q.times(returns) / (2 * terms.aversion)
        holdings += of_q.hedged(x) if unconstrained else 0.0
        return PortfolioShare(returns, holdings, float((alpha * tradable) @ holdings) + 0.0)

    # `terms` measures the weights from the objective's own origin, and x is from the centre.
    shift = 2 * terms.aversion * terms.metric.times(terms.origin - centre)
    unconstrained = share(terms.driving_returns + shift, unconstrained=True)
    *limits, costs = map(share, terms.implied_returns())
    transfer = of_sigma and _transfer_coefficient(
        of_sigma, alpha * tradable, x - of_sigma.hedged(x)
    )
    return PortfolioShares(unconstrained, costs, limits, transfer)


def _transfer_coefficient(inverse: "_CovarianceInverse", alpha: Vector, x: Vector) -> float | None:
    """alpha'x / risk(x), over the greatest that any portfolio has: sqrt(alpha' Sigma^-1 alpha)."""
    scale = sqrt(max(float(alpha @ inverse.times(alpha)), 0.0) * inverse.model.variance(x))
    return float(alpha @ x) / scale if scale > 0 else None


class _Stationarity:
    """The terms of the stationarity condition at a solution.

    `driving_returns`, `aversion` and `metric` are the module's p, gamma and Q, for weights that are
    measured from `origin`. `_slopes` (limits + 1, n) has the slope of each limit's term in the
    Lagrangian, and last the costs'. For an asset at a kink, that is the middle of an interval of
    subgradients, and `_half_widths` has half its width.
    """

    def __init__(self, problem: Problem, solved: Solved) -> None:
        self._problem, self._program, self._solution = problem, solved.program, solved.solution
        self._weights = solved.solution.weights
        self.driving_returns, self.aversion = np.zeros(problem.size), self._program.risk_aversion
        self.metric, self.origin = problem.risk, self._program.risk.origin
        self._slopes, self._half_widths = np.zeros((2, len(problem.limits) + 1, problem.size))
        self._at_zero_risk = INTERNAL  # or else the index of a limit that holds a risk at zero
        self._read_objective()
        self._aversion_from_limits = not self.aversion
        self._read_constraints()
        if self.metric is problem.risk:
            self._add_robust_term(_COSTS, self._program.risk, 2 * self.aversion)

    def implied_returns(self) -> Matrix:
        """Those of each limit, and last of the costs, of shape (limits + 1, n).

        Stationarity fixes only the sum of the subgradients at an asset's kinks. Each kink takes a
        part of the residual in proportion to its width.
        """
        risk_slope = 2 * self.aversion * self.metric.times(self._weights - self.origin)
        residual = self.driving_returns - risk_slope - self._slopes.sum(axis=0)
        width, assets = self._half_widths.sum(axis=0), np.arange(residual.size)
        fraction = np.divide(residual, width, out=np.zeros(residual.size), where=width > 0)
        fraction = np.clip(fraction, -1, 1)
        slopes: Matrix = self._slopes + fraction * self._half_widths
        remainder = residual - fraction * width
        if self._at_zero_risk != INTERNAL:
            # A risk of zero has no gradient, so its slope is whatever the others leave.
            slopes[self._at_zero_risk] += remainder
        else:
            # The remainder is the solver's error, which is least out of place in the largest share.
            slopes[np.abs(slopes).argmax(axis=0), assets] += remainder * slopes.any(axis=0)
        return -slopes

    def _read_objective(self) -> None:
        """Starts with all the separable terms as costs, and takes out those that are not."""
        problem, program = self._problem, self._program
        self._slopes[_COSTS], self._half_widths[_COSTS] = program.separable.slopes(self._weights)
        if problem.objective.seeks_return:
            self.driving_returns += problem.forecast.mean - problem.forecast.risk_free
            self._slopes[_COSTS] += self.driving_returns
        if problem.objective.distance == "relative":
            distance = problem.relative_distance
            assert distance.squares is not None
            # An asset without a term is fixed by a rule, whose dual takes up any curvature.
            curvature = np.where(distance.squares > 0, distance.squares, 1.0)
            self.metric = RiskModel(np.zeros((problem.size, 1)), curvature)
            self.aversion, self.origin = 1.0, distance.origin
            self._slopes[_COSTS] -= self.separable_slopes(distance, 1.0)[0]
        for number, (form, coefficient) in enumerate(program.objective_terms):
            _OBJECTIVE_TERMS[form](self, ~number, form, coefficient)

    def _read_constraints(self) -> None:
        program, solution = self._program, self._solution
        duals = solution.row_duals.tolist()
        for number, (row, dual) in enumerate(zip(program.rows, duals, strict=True)):
            if dual:
                _ROWS[row.form](self, number, row, row.form, dual)
        for block, block_duals in zip(program.blocks, solution.block_duals, strict=True):
            self._add(block.limit, block.form.weighted(block_duals), 1.0)
        for box, box_duals in zip(program.boxes, solution.box_duals, strict=True):
            if box.rule in OF_THE_OBJECTIVE:
                self.driving_returns -= box_duals
            elif box.limit == INTERNAL and box.rule is None:  # a nonconvex search's pattern
                self._slopes[_limit_behind_pattern(self._problem)] += box_duals
            else:
                self._slopes[box.limit] += box_duals

    # The entries of `_OBJECTIVE_TERMS`. `number` is the term's in `Program.terms`.

    def risk_term(self, number: int, form: forms.Risk, coefficient: float) -> None:
        self.aversion += coefficient / (2 * form.value(self._weights))

    def driving_term(self, number: int, form: forms.Nonseparable, coefficient: float) -> None:
        self.driving_returns -= coefficient * self._subgradient(number, form)

    def cost_term(self, number: int, form: forms.Nonseparable, coefficient: float) -> None:
        self._slopes[_COSTS] += coefficient * self._subgradient(number, form)

    def _subgradient(self, number: int, form: forms.Nonseparable) -> Vector:
        """The minorant's slope, which at a kink of the form is the one that the solver chose."""
        return self._solution.minorants.get(number, form).gradient(self._weights)

    # The entries of `_ROWS`.

    def risk_row(self, number: int, row: Row, form: forms.Risk, dual: float) -> None:
        if (risk := form.value(self._weights)) < _ZERO_RISK * form.scale():
            self._at_zero_risk = row.limit
        elif self._aversion_from_limits and form.key == self._program.risk.key:
            self.aversion += dual / (2 * risk)  # it sets the scale of the unconstrained portfolio
        else:
            self._slopes[row.limit] += dual / risk * form.model.times(self._weights - form.origin)
            self._add_robust_term(row.limit, form, dual / risk)

    def nonseparable_row(self, number: int, row: Row, form: forms.Form, dual: float) -> None:
        self._add(row.limit, self._solution.minorants[number], dual)

    def separable_row(self, number: int, row: Row, form: forms.Separable, dual: float) -> None:
        if row.limit == INTERNAL and row.priority == inf:  # the sum that risk budgets invest
            self.driving_returns -= dual * form.gradient(self._weights)
        else:
            self._add(row.limit, form, dual)

    # The entries of `_SLOPES`: the slopes (n,) of multiplier * form, and their half-widths.

    def linear_slopes(self, form: forms.Linear, multiplier: float) -> tuple[Vector, float]:
        return multiplier * form.coefficients, 0.0

    def separable_slopes(self, form: forms.Separable, multiplier: float) -> tuple[Vector, Vector]:
        terms = SeparableTerms.none(self._program.centres)
        form.add_to(terms, multiplier)
        return terms.slopes(self._weights)

    def _add(self, limit: int, form: forms.Separable, multiplier: float) -> None:
        slopes, half_widths = _SLOPES[form](self, form, multiplier)
        self._slopes[limit] += slopes
        self._half_widths[limit] += half_widths

    def _add_robust_term(self, limit: int, form: forms.Risk, theta: float) -> None:
        """Adds the slope of theta / 2 * uncertainty * (s'|x|)^2, for the volatilities s. That is
        the part of theta / 2 times the worst-case variance that Sigma leaves out."""
        sizes = forms.SeparableSum(form.model.volatility, form.centre, form.origin)
        self._add(limit, sizes, theta * form.uncertainty * sizes.value(self._weights))


_OBJECTIVE_TERMS: forms.FormTable[Callable[[_Stationarity, int, Any, float], None]]
_OBJECTIVE_TERMS = forms.FormTable(
    {
        forms.Risk: _Stationarity.risk_term,
        forms.ScenarioRisk: _Stationarity.driving_term,
        forms.LogBarrier: _Stationarity.driving_term,
        forms.Nonseparable: _Stationarity.cost_term,  # such as `forms.TradeCosts`
    }
)
_ROWS: forms.FormTable[Callable[[_Stationarity, int, Row, Any, float], None]] = forms.FormTable(
    {
        forms.Risk: _Stationarity.risk_row,
        forms.Nonseparable: _Stationarity.nonseparable_row,
        forms.Separable: _Stationarity.separable_row,
    }
)
_SLOPES: forms.FormTable[Callable[[_Stationarity, Any, float], tuple[Vector, Vector | float]]]
_SLOPES = forms.FormTable(
    {forms.Linear: _Stationarity.linear_slopes, forms.Separable: _Stationarity.separable_slopes}
)


def _limit_behind_pattern(problem: Problem) -> int:
    """The index of the limit that a pattern's bounds are put down to: the first count, or else the
    first minimum size. With neither, fees or tax chose the pattern."""
    counts, sizes = problem.limits_of(forms.NonzeroCount), problem.limits_of(forms.NonzeroSize)
    return next((index for index, _, _ in (*counts, *sizes)), _COSTS)


class _CovarianceInverse(NamedTuple):
    """The inverse of a model's covariance, restricted to the assets that are not frozen."""

    model: RiskModel
    tradable: Mask
    solve: Callable[[Vector], Vector]

    @classmethod
    def of(cls, model: RiskModel, tradable: Mask) -> "_CovarianceInverse | None":
        """None if that covariance is singular, or too large to factorise."""
        solve = _factorised(model if tradable.all() else model.subset(np.flatnonzero(tradable)))
        return None if solve is None else cls(model, tradable, solve)

    def times(self, returns: Vector) -> Vector:
        holdings = np.zeros(returns.size)
        if returns.any():
            holdings[self.tradable] = self.solve(returns[self.tradable])
        return holdings

    def hedged(self, x: Vector) -> Vector:
        """The frozen part of x, with the tradable weights that minimise its variance."""
        fixed = x * ~self.tradable
        return fixed - self.times(self.model.times(fixed)) if fixed.any() else fixed


def _factorised(model: RiskModel) -> Callable[[Vector], Vector] | None:
    """A function that applies the inverse of Sigma = G G' + D, if `_CovarianceInverse` has one."""
    root, specific = model.root, model.specific
    if (specific > _LEAST_SPECIFIC * model.volatility**2).all():  # by Woodbury's identity
        scaled = root / specific[:, None]
        factor = cho_factor(np.eye(root.shape[1]) + root.T @ scaled)
        return lambda x: x / specific - scaled @ cho_solve(factor, x @ scaled)
    without_specific = specific <= _LEAST_SPECIFIC * model.volatility**2
    # Sigma is regular only if the loadings of those assets are linearly independent.
    if specific.size > _MOST_DENSE or rank_of(root[without_specific]) < without_specific.sum():
        return None
    whole = cho_factor(model.covariance())
    return lambda x: np.asarray(cho_solve(whole, x), dtype=float)
