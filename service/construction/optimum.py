"""The answer to a problem, with its duals in the terms of the caller's limits."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from service.model import forms
from service.model.arrays import Vector
from service.model.evaluation import Evaluation, evaluate
from service.model.notice import Notice
from service.model.problem import Problem
from service.model.program import INTERNAL, Program
from service.model.widening import Widening
from service.solvers.solution import Solution


class Solved(NamedTuple):
    """A convex solve that settles a problem, or one pattern of a nonconvex problem."""

    program: Program
    solution: Solution
    gap: float  # in the unit of the problem's objective
    dual_scale: float = 1.0  # of the problem's objective, per unit of the program's
    notices: tuple[Notice, ...] = ()


class LimitDual(NamedTuple):
    dual: float
    asset_duals: Vector | None = None
    group_duals: Vector | None = None


@dataclass(frozen=True)
class Optimum:
    problem: Problem  # as it was solved: with limits that gave way, a target, a price of budgets
    solved: Solved
    evaluation: Evaluation
    duals: list[LimitDual]
    proven: bool = True
    relaxed: tuple[Widening, ...] = ()  # how the limits gave way

    @property
    def weights(self) -> Vector:
        return self.solved.solution.weights


def to_optimum(problem: Problem, solved: Solved, proven: bool = True) -> Optimum:
    program, solution, scale = solved.program, solved.solution, solved.dual_scale
    row_duals = dict(
        zip((row.limit for row in program.rows), solution.row_duals.tolist(), strict=True)
    )
    # Where there are several internal boxes, the last is the nonconvex pattern's.
    box_duals = dict(zip((box.limit for box in program.boxes), solution.box_duals, strict=True))
    block_duals = {x.limit: solution.block_duals[b] for b, x in enumerate(program.blocks)}
    duals = []
    for index, (limit, form) in enumerate(zip(problem.limits, problem.limit_forms, strict=True)):
        if isinstance(form, forms.GroupSums):
            each = scale * block_duals.get(index, np.zeros(form.count)) + 0.0
            duals.append(LimitDual(float(each[np.abs(each).argmax()]), group_duals=each))
            continue
        if not limit.quantity.per_asset:
            duals.append(LimitDual(scale * float(row_duals.get(index, 0.0))))
            continue
        if isinstance(form, forms.Elementwise) and index in box_duals:
            each = box_duals[index] if form.size is None else np.abs(box_duals[index]) * form.size
        elif isinstance(form, forms.NonzeroSize) and INTERNAL in box_duals:
            sizes = form.values(solution.weights)
            at_minimum = (sizes > 0) & (np.abs(sizes - limit.lower) < 1e-12)
            outwards = np.sign(solution.weights - form.origin)
            each = np.where(at_minimum, np.minimum(outwards * box_duals[INTERNAL], 0), 0.0)
        else:
            each = np.zeros(problem.size)
        each = scale * each + 0.0  # adding zero clears negative zeros
        duals.append(LimitDual(float(each[np.abs(each).argmax()]), each))
    return Optimum(problem, solved, evaluate(problem, solution.weights), duals, proven)


def variance_price(program: Program, solution: Solution) -> float:
    """The risk aversion in force: the objective's own, plus what binding risk limits add. A price
    p on risk r is one of p / 2r on variance."""
    price = program.risk_aversion
    priced = [*zip((row.form for row in program.rows), solution.row_duals, strict=True)]
    for form, dual in (*priced, *program.objective_terms):
        if dual and isinstance(form, forms.Risk) and form.model is program.risk.model:
            price += dual / (2 * form.value(solution.weights) or np.inf)
    return float(price)
