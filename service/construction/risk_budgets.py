"""Risk budgets under limits (Richard and Roncalli, 2019).

For budgets b that sum to one, minimise

    risk(w) - lambda b' log w

within the limits. Without limits or costs, each asset's share of risk is then its budget, and the
risk is lambda. So the barrier weight lambda sets the portfolio's size, and is sought such that the
weights add up to what is to be invested.

Sizing limits are those on the sum of the weights (cash and leverage) and on the total risk. They
are left out of that search: while one binds, many values of lambda give the same sum.
"""

from collections.abc import Callable
from dataclasses import replace
from math import exp, inf, log
from typing import Any

import numpy as np
import scipy

from service.construction.convex import solve_from_guess
from service.construction.optimum import Optimum, Solved, to_optimum
from service.construction.parity import parity_weights
from service.errors import InvalidInputError, NoSolutionFoundError, UnboundedError, listed
from service.model import forms
from service.model.arrays import Mask, Vector, names_where
from service.model.notice import Notice
from service.model.problem import Problem
from service.model.program import INTERNAL, Program, Row
from service.model.separable_terms import Centre
from service.model.translation import to_program
from service.solvers.diagnosis import solve_or_explain
from service.solvers.solution import Solution, SolveOptions

# The search keeps log(lambda) within this of its value without limits. Further off, one term of the
# objective swamps the other, and the weights hardly respond.
_SEARCH_RADIUS = log(1e4)
# The relative error in the weights' sum, and the error in log(lambda), at which the search ends. It
# is below the tolerance of a hard limit.
_ROOT_TOLERANCE = 1e-10
# Steps aim this far past the predicted root, so that they are likely to bracket it.
_OVERSHOOT = 1.2
# A floor on the secant's slope, which is zero where the limits fix the sum.
_LEAST_SLOPE = 1e-9
# A sizing limit that the root violates by more than this, times its scale, binds. Less may be only
# the search's error, which the last solve removes.
_SIZING_TOLERANCE = 1e-7
# Stands for a weight just above zero, where a logarithm is finite and a kink has a side.
_TINY = 1e-300
_NO_ROOT = (
    "Under these limits no price of the budgets invests the portfolio exactly, so the price that "
    "they have without limits was used. See summary.allocation for the shares of risk."
)


def solve_risk_budgets(problem: Problem, program: Program, options: SolveOptions) -> Optimum:
    """The optimum's problem has the barrier weight that was found, and the budgets shared among the
    assets that may be held."""
    invested, budgets = _to_invest(program), _usable_budgets(problem, program)
    if invested <= 0 or not budgets.any():
        # If the limits conflict, this raises the more useful error.
        solve_or_explain(problem, program.without_objective(), options)
        raise NoSolutionFoundError(
            "The limits leave nothing to invest in the assets with a budget."
        )
    if (parity := parity_weights(program.risk, budgets)) is None:
        raise UnboundedError(
            "The risk model sees no risk in some long-only mix, so shares of risk have no meaning. "
            "Use a covariance of full rank, or set forecast.covariance_uncertainty."
        )
    search = _BarrierWeightSearch(problem, budgets, invested, options)
    # Without limits or costs, lambda is the risk of the parity weights, and they are the answer.
    unconstrained = log(program.risk.value(invested * parity))
    problem, program = search.problem_at(unconstrained)
    if solution := solve_from_guess(program, invested * parity, options):
        return to_optimum(problem, Solved(program, solution, solution.gap))
    root = search.root(unconstrained)
    problem, program = search.problem_at(unconstrained if root is None else root)
    if root is not None and (solved := search.exactly_invested(problem, program, root)):
        return to_optimum(problem, solved)
    # There is no root, or a sizing limit binds at it. So solve with all the limits in force.
    solution = solve_or_explain(problem, program, options)
    notices = (Notice("budgets_unpriced", _NO_ROOT, "/limits"),) if root is None else ()
    return to_optimum(problem, Solved(program, solution, solution.gap, notices=notices))


class _BarrierWeightSearch:
    """Seeks the log(lambda) at which the optimum without sizing limits sums to `invested`."""

    def __init__(
        self, problem: Problem, budgets: Vector, invested: float, options: SolveOptions
    ) -> None:
        self._problem, self._budgets, self._invested = problem, budgets, invested
        self._options, self._solutions = options, dict[float, Solution]()

    def problem_at(self, log_lambda: float) -> tuple[Problem, Program]:
        objective = replace(
            self._problem.objective, budgets=self._budgets, barrier_weight=exp(log_lambda)
        )
        problem = replace(self._problem, objective=objective)
        return problem, to_program(problem)

    def root(self, start: float) -> float | None:
        """Takes secant steps from `start` until they bracket the root, and then Brent's method.
        None if there is no root within the search's radius."""
        near, residual = start, self._residual(start)
        step = -_OVERSHOOT * residual  # without limits, the sum is in proportion to lambda
        while residual:
            if abs(near - start) >= _SEARCH_RADIUS:
                return None
            far = min(max(near + step, start - _SEARCH_RADIUS), start + _SEARCH_RADIUS)
            if residual * self._residual(far) < 0:
                root = scipy.optimize.brentq(
                    self._residual, near, far, xtol=_ROOT_TOLERANCE, disp=False
                )
                return float(root)
            slope = (self._residual(far) - residual) / (far - near)
            near, residual = far, self._residual(far)
            secant_step = _OVERSHOOT * abs(residual) / max(slope, _LEAST_SLOPE)
            # Where the sum is flat, the steps grow geometrically instead of leaping.
            step = -np.sign(residual) * min(secant_step, 1 + 2 * abs(step))
        return near

    def exactly_invested(self, problem: Problem, program: Program, root: float) -> Solved | None:
        """Solves once more, with an equation on the weights' sum in place of the sizing limits, to
        remove the search's error. None if a sizing limit binds after all."""
        near = self._solution(root).weights
        for row in (program.rows[j] for j in _sizing_rows(program)):
            if row.violation(row.form.value(near)) > _SIZING_TOLERANCE * row.scale:
                return None
        total = Row(
            form=forms.Linear(np.ones(program.size)),
            lower=self._invested,
            upper=self._invested,
            priority=inf,
            scale=1.0,
            limit=INTERNAL,
        )
        exact = _without_sizing(program, total)
        solution = solve_or_explain(problem, exact, self._options)
        if not program.keeps_sums(solution.weights):
            return None
        return Solved(exact, solution, solution.gap)

    def _residual(self, log_lambda: float) -> float:
        """log(sum(w) / invested), or exactly 0 within the tolerance."""
        total = float(self._solution(log_lambda).weights.sum())
        residual = log(max(total, _TINY) / self._invested)
        return residual if abs(residual) > _ROOT_TOLERANCE else 0.0

    def _solution(self, log_lambda: float) -> Solution:
        if log_lambda not in self._solutions:
            problem, program = self.problem_at(log_lambda)
            if not self._solutions:  # once with all the limits, so that a conflict is explained
                solve_or_explain(problem, program, self._options)
            self._solutions[log_lambda] = solve_or_explain(
                problem, _without_sizing(program), self._options
            )
        return self._solutions[log_lambda]


def _without_sizing(program: Program, *more: Row) -> Program:
    sizing = _sizing_rows(program)
    kept = (row for j, row in enumerate(program.rows) if j not in sizing)
    return replace(program, rows=(*kept, *more))


def _sizing_rows(program: Program) -> set[int]:
    """The numbers of the rows on the total risk, or on the sum of the weights."""
    on_risk = {j for j, _, form in program.rows_of(forms.Risk) if form.key == program.risk.key}
    return on_risk | {j for j, row in enumerate(program.rows) if _slope_in_sum(program, row)}


# Whether a form is taken to be linear while all weights are positive.
_LINEAR_WHEN_LONG: forms.FormTable[Callable[[Any], bool]] = forms.FormTable(
    {
        forms.Linear: lambda form: True,
        forms.SeparableSum: lambda form: form.centre == Centre.ZERO and form.squares is None,
        forms.ScalarForm: lambda form: False,
    }
)


def _slope_in_sum(program: Program, row: Row) -> float:
    """c, if the row's form is c sum(w) plus a constant for long positions, as cash and leverage
    are. Otherwise 0."""
    if not _LINEAR_WHEN_LONG[row.form](row.form):
        return 0.0
    slopes = row.form.gradient(np.ones(program.size))
    return float(slopes[0]) if (slopes == slopes[0]).all() else 0.0


def _to_invest(program: Program) -> float:
    """The sum of the weights: 1, or as near to that as the limits on it allow. They are applied in
    rising order of priority, so that the hard ones have the last word."""
    invested = 1.0
    for row in sorted(program.rows, key=lambda row: row.priority * row.scale):
        if slope := _slope_in_sum(program, row):
            constant = row.form.value(np.zeros(program.size))
            least, most = sorted((bound - constant) / slope for bound in (row.lower, row.upper))
            invested = min(max(invested, least), most)
    return invested


def _usable_budgets(problem: Problem, program: Program) -> Vector:
    """The budgets (n,), with that of any asset that may not be held shared among the others. Its
    logarithm would be infinite."""
    assert problem.objective.budgets is not None
    budgets = np.where(_barred(program), 0.0, problem.objective.budgets)
    if problem.frozen is not None:
        budgets[problem.frozen & problem.risk.riskless] = 0.0
    require_variance(problem, budgets > 0)
    return budgets / (budgets.sum() or 1.0)


def _barred(program: Program) -> Mask:
    """The assets that may not be held long: by a hard bound of their own, or by a hard cap on a sum
    that has no room at w = 0, rises with them, and falls with no asset. A limit of any other form
    bars none here, and is left to the solve."""
    barred, zero = program.hard_bounds[1] <= 0, np.zeros(program.size)
    sums = program.rows_of((forms.Linear, forms.SeparableSum, forms.TradeCosts))
    hard = [row for _, row, _ in sums if row.priority == inf]
    for block in (block for block in program.blocks if block.priority == inf):
        hard += map(block.row, np.flatnonzero(block.upper <= block.form.values(zero)).tolist())
    for row in hard:
        if row.upper <= row.form.value(zero):
            slopes = row.form.gradient(zero + _TINY)
            barred |= (slopes > 0) & (slopes.min() >= 0)
    return barred


def require_variance(problem: Problem, which: Mask) -> None:
    """Refuses the problem if any asset in `which` (n,) has no variance."""
    riskless = which & problem.risk.riskless
    if riskless.any():
        raise InvalidInputError(
            f"The risk model gives {listed(names_where(problem.assets, riskless))} no variance, so "
            f"the objective {problem.objective.kind} has no weight for it. If that is your cash, "
            "leave it out and set a cash limit; or give it its variance.",
            "/risk_model",
        )
