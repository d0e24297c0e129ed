"""The answer to a problem, with its duals in the terms of the caller's limits.

A solver gives duals for a program's rows, blocks and boxes. `to_optimum` finds those that belong to
each limit, and converts them to the gain in the problem's objective for a unit more of the limit's
quantity. A dual is positive at an upper bound and negative at a lower one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from service.model import forms
from service.model.arrays import Vector
from service.model.evaluation import Evaluation, evaluate
from service.model.notice import Notice
from service.model.problem import Problem
from service.model.program import INTERNAL, Program
from service.model.widening import Widening
from service.solvers.solution import Solution

# A position or a trade this near its minimum size, as a weight, is on it. Solvers land on a bound
# exactly, so this allows only for rounding.
_AT_MINIMUM = 1e-12


class Solved(NamedTuple):
    """A convex solve that settles a problem, or one pattern of a nonconvex problem."""

    program: Program
    solution: Solution
    gap: float  # in the unit of the problem's objective
    dual_scale: float = 1.0  # the change in the problem's objective per unit of the program's
    notices: tuple[Notice, ...] = ()


class LimitDual(NamedTuple):
    """For a limit on each asset or each group, `dual` is the entry that is largest in size."""

    dual: float
    asset_duals: Vector | None = None  # (n,)
    group_duals: Vector | None = None  # (groups,)


@dataclass(frozen=True)
class Optimum:
    """The best portfolio that was found for a problem, before it is rounded to orders."""

    problem: Problem  # as it was solved: with any widened limits, target or barrier weight
    solved: Solved
    evaluation: Evaluation
    duals: list[LimitDual]  # one for each of the problem's limits
    proven: bool = True  # if not, it keeps the hard limits but may not be the best
    relaxed: tuple[Widening, ...] = ()  # the widenings of limits that have a `relax_order`

    @property
    def weights(self) -> Vector:
        return self.solved.solution.weights


def to_optimum(problem: Problem, solved: Solved, proven: bool = True) -> Optimum:
    """Evaluates the solution by the problem's definitions, and gives each limit its dual."""
    found = _DualsByLimit(problem, solved)
    duals = [_DUAL_OF[form](found, index, form) for index, form in enumerate(problem.limit_forms)]
    return Optimum(problem, solved, evaluate(problem, solved.solution.weights), duals, proven)


class _DualsByLimit:
    """A solution's duals, by the index of the limit that each row, block or box came from. A limit
    that the program leaves out has duals of zero. Adding 0.0 clears negative zeros."""

    def __init__(self, problem: Problem, solved: Solved) -> None:
        program, solution = solved.program, solved.solution
        self._problem, self._weights, self._scale = problem, solution.weights, solved.dual_scale
        rows = (row.limit for row in program.rows)
        self._rows = dict(zip(rows, solution.row_duals.tolist(), strict=True))
        # Where there are several internal boxes, the last is the nonconvex pattern's.
        boxes = (box.limit for box in program.boxes)
        self._boxes = dict(zip(boxes, solution.box_duals, strict=True))
        self._blocks = {x.limit: solution.block_duals[b] for b, x in enumerate(program.blocks)}

    def of_row(self, index: int, form: forms.Form) -> LimitDual:
        return LimitDual(self._scale * float(self._rows.get(index, 0.0)))

    def of_groups(self, index: int, form: forms.GroupSums) -> LimitDual:
        each = self._scale * self._blocks.get(index, np.zeros(form.count)) + 0.0
        return LimitDual(float(each[np.abs(each).argmax()]), group_duals=each)

    def of_box(self, index: int, form: forms.Elementwise) -> LimitDual:
        if index not in self._boxes:
            return self._by_asset(np.zeros(self._problem.size))
        each = self._boxes[index]
        # With a `size`, both ends of the box come from one cap on |w_i - origin_i| / size_i.
        return self._by_asset(each if form.size is None else np.abs(each) * form.size)

    def of_minimum_size(self, index: int, form: forms.NonzeroSize) -> LimitDual:
        """The duals of the pattern's bounds, for the assets that they hold up at the minimum."""
        if INTERNAL not in self._boxes:
            return self._by_asset(np.zeros(self._problem.size))
        sizes, minimum = form.values(self._weights), self._problem.limits[index].lower
        at_minimum = (sizes > 0) & (np.abs(sizes - minimum) < _AT_MINIMUM)
        outwards = np.sign(self._weights - form.origin)
        each = np.minimum(outwards * self._boxes[INTERNAL], 0)
        return self._by_asset(np.where(at_minimum, each, 0.0))

    def _by_asset(self, duals: Vector) -> LimitDual:
        each = self._scale * duals + 0.0
        return LimitDual(float(each[np.abs(each).argmax()]), each)


_DUAL_OF: forms.FormTable[Callable[[_DualsByLimit, int, Any], LimitDual]] = forms.FormTable(
    {
        forms.GroupSums: _DualsByLimit.of_groups,
        forms.Elementwise: _DualsByLimit.of_box,
        forms.NonzeroSize: _DualsByLimit.of_minimum_size,
        forms.Form: _DualsByLimit.of_row,  # every form with one value
    }
)


def effective_risk_aversion(program: Program, solution: Solution) -> float:
    """The coefficient of variance in the Lagrangian.

    It is the program's own, plus m / 2r for each risk r under the same model that has a dual or a
    coefficient m, since m r and (m / 2r) r^2 have the same slope.
    """
    risks = [(form, solution.row_duals[j]) for j, _, form in program.rows_of(forms.Risk)]
    risks += program.objective_terms_of(forms.Risk)
    aversion = program.risk_aversion
    for form, multiplier in risks:
        if multiplier and form.model is program.risk.model:
            aversion += multiplier / (2 * form.value(solution.weights) or np.inf)
    return float(aversion)
