"""Risk budgets under limits (Richard and Roncalli, 2019).

Minimise risk - price * budgets' log w within the limits, at the price for which the weights add up
to what is to be invested. Limits that only set the portfolio's size have no part in finding it.
"""

from dataclasses import replace
from math import exp, inf, log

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

_FURTHEST = log(1e4)  # from the price without limits
_INVESTED = 1e-10  # the error in the weights' sum
_NO_PRICE = (
    "Under these limits no price of the budgets invests the portfolio exactly, so the price that "
    "they have without limits was used. See summary.allocation for the shares of risk."
)


def solve_risk_budgets(problem: Problem, program: Program, options: SolveOptions) -> Optimum:
    """The optimum's problem has the price, and the budgets of the assets that may be held."""
    invested, budgets = _to_invest(program), _usable_budgets(problem, program)
    if invested <= 0 or not budgets.any():
        solve_or_explain(problem, program.without_objective(), options)
        raise NoSolutionFoundError(
            "The limits leave nothing to invest in the assets with a budget."
        )
    if (parity := parity_weights(program.risk, budgets)) is None:
        raise UnboundedError(
            "The risk model sees no risk in some long-only mix, so shares of risk have no meaning. "
            "Use a covariance of full rank, or set forecast.covariance_uncertainty."
        )
    search = _Search(problem, budgets, invested, options)
    natural = log(program.risk.value(invested * parity))
    problem, program = search.priced(natural)
    if solution := solve_from_guess(program, invested * parity, options):
        return to_optimum(problem, Solved(program, solution, solution.gap))
    found = search.root(natural)
    problem, program = search.priced(natural if found is None else found)
    if found is not None and (solved := search.exactly_invested(problem, program, found)):
        return to_optimum(problem, solved)
    solution = solve_or_explain(problem, program, options)
    notices = (Notice("budgets_unpriced", _NO_PRICE, "/limits"),) if found is None else ()
    return to_optimum(problem, Solved(program, solution, solution.gap, notices=notices))


class _Search:
    """Prices are given as their logarithms."""

    def __init__(
        self, problem: Problem, budgets: Vector, invested: float, options: SolveOptions
    ) -> None:
        self._problem, self._budgets, self._invested = problem, budgets, invested
        self._options, self._solutions = options, dict[float, Solution]()

    def priced(self, price: float) -> tuple[Problem, Program]:
        objective = replace(
            self._problem.objective, budgets=self._budgets, barrier_weight=exp(price)
        )
        problem = replace(self._problem, objective=objective)
        return problem, to_program(problem)

    def root(self, natural: float) -> float | None:
        near, miss = natural, self._miss(natural)
        step = -1.2 * miss  # without limits, the sum is in proportion to the price
        while miss:
            if abs(near - natural) >= _FURTHEST:
                return None
            far = min(max(near + step, natural - _FURTHEST), natural + _FURTHEST)
            if miss * self._miss(far) < 0:
                return float(scipy.optimize.brentq(self._miss, near, far, xtol=1e-10, disp=False))
            slope = (self._miss(far) - miss) / (far - near)
            near, miss = far, self._miss(far)
            step = -np.sign(miss) * min(1.2 * abs(miss) / max(slope, 1e-9), 1 + 2 * abs(step))
        return near

    def exactly_invested(self, problem: Problem, program: Program, price: float) -> Solved | None:
        """None if a limit on the portfolio's size binds after all."""
        sizing = [row for row in program.rows if _sets_size(program, row)]
        near = self._solution(price).weights
        if any(row.violation(row.form.value(near)) > 1e-7 * row.scale for row in sizing):
            return None
        total = forms.Linear(np.ones(program.size))
        exact = _without_sizing(
            program, Row(total, self._invested, self._invested, inf, 1.0, INTERNAL)
        )
        solution = solve_or_explain(problem, exact, self._options)
        return (
            Solved(exact, solution, solution.gap) if program.keeps_sums(solution.weights) else None
        )

    def _miss(self, price: float) -> float:
        miss = log(max(float(self._solution(price).weights.sum()), 1e-300) / self._invested)
        return miss if abs(miss) > _INVESTED else 0.0

    def _solution(self, price: float) -> Solution:
        if price not in self._solutions:
            problem, program = self.priced(price)
            if not self._solutions:  # a conflict is explained with all the limits
                solve_or_explain(problem, program, self._options)
            self._solutions[price] = solve_or_explain(
                problem, _without_sizing(program), self._options
            )
        return self._solutions[price]


def _without_sizing(program: Program, *more: Row) -> Program:
    return replace(program, rows=(*(x for x in program.rows if not _sets_size(program, x)), *more))


def _sets_size(program: Program, row: Row) -> bool:
    total_risk = isinstance(row.form, forms.Risk) and row.form.key == program.risk.key
    return total_risk or _slope_in_sum(program, row) != 0


def _slope_in_sum(program: Program, row: Row) -> float:
    """0 unless it is linear in the sum of long positions, as cash and leverage are."""
    form = row.form
    if isinstance(form, forms.SeparableSum):
        if form.centre != Centre.ZERO or form.squares is not None:
            return 0.0
    elif not isinstance(form, forms.Linear):
        return 0.0
    slopes = form.gradient(np.ones(program.size))
    return float(slopes[0]) if (slopes == slopes[0]).all() else 0.0


def _to_invest(program: Program) -> float:
    """All the portfolio, or as near to that as the limits on the weights' sum allow."""
    invested = 1.0
    for row in sorted(program.rows, key=lambda row: row.priority * row.scale):
        if slope := _slope_in_sum(program, row):
            none = row.form.value(np.zeros(program.size))
            least, most = sorted((bound - none) / slope for bound in (row.lower, row.upper))
            invested = min(max(invested, least), most)
    return invested


def _usable_budgets(problem: Problem, program: Program) -> Vector:
    """The budget of an asset that may not be held goes to the others."""
    assert problem.objective.budgets is not None
    budgets = np.where(_barred(program), 0.0, problem.objective.budgets)
    if problem.frozen is not None:
        budgets[problem.frozen & problem.risk.riskless] = 0.0
    require_variance(problem, budgets > 0)
    return budgets / (budgets.sum() or 1.0)


def _barred(program: Program) -> Mask:
    """By a bound of its own, or by a sum of long positions that must be zero."""
    barred, zero = program.hard_bounds[1] <= 0, np.zeros(program.size)
    hard = [row for row in program.rows if row.priority == inf]
    for block in (block for block in program.blocks if block.priority == inf):
        hard += map(block.row, np.flatnonzero(block.upper <= block.form.values(zero)).tolist())
    for row in hard:
        if isinstance(row.form, forms.Linear | forms.SeparableSum) and row.upper <= row.form.value(
            zero
        ):
            slopes = row.form.gradient(zero + 1e-300)
            barred |= (slopes > 0) & (slopes.min() >= 0)
    return barred


def require_variance(problem: Problem, which: Mask) -> None:
    riskless = which & problem.risk.riskless
    if riskless.any():
        raise InvalidInputError(
            f"The risk model gives {listed(names_where(problem.assets, riskless))} no variance, so "
            f"the objective {problem.objective.kind} has no weight for it. If that is your cash, "
            "leave it out and set a cash limit; or give it its variance.",
            "/risk_model",
        )
