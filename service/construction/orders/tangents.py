"""Scenarios, logarithms and later periods, as a quadratic model that the rounding can measure."""

from dataclasses import replace
from math import inf

import numpy as np

from service.construction.optimum import Solved
from service.model import forms
from service.model.arrays import Vector
from service.model.program import ObjectiveTerm, Program, Row
from service.model.separable_terms import SeparableTerms

_LEAST_RISK = 0.01  # of a typical asset's
_ROOM = 1.2  # times what a tangent missed by


def about_target(program: Program, solved: Solved | None, target: Vector) -> Program:
    """Each becomes its tangent. Their curvature is that of the variance about the target."""
    if solved is None:
        return program
    theirs, solution = solved.program, solved.solution
    if solution.onward is not None:
        program = program.tilted(solution.onward)
    priced = {row.limit: j for j, row in enumerate(theirs.rows)}
    rows, curving = list(program.rows), list(program.objective_terms)
    for j, row in enumerate(rows):
        if isinstance(row.form, forms.ScenarioRisk):
            below = solution.minorants.get(priced[row.limit]) or row.form.minorant(None, target)
            rows[j] = row._replace(form=below)
            curving.append(ObjectiveTerm(row.form, solution.row_duals[priced[row.limit]]))
    if not curving:
        return program
    own, constant = program.separable.copy(), program.constant
    for c, (form, price) in enumerate(program.objective_terms):
        (solution.minorants.get(~c) or forms.Linear(form.gradient(target))).add_to(own, price)
        constant -= price * form.value(target)
        if isinstance(form, forms.LogBarrier):
            squares = form.budgets / np.where(form.budgets > 0, 2 * target**2, 1.0)
            forms.SeparableSum(None, 0, target, squares=squares).add_to(own, price)
    constant += float((own.values(target) - program.separable.values(target)).sum())
    program = replace(
        program, separable=own, rows=tuple(rows), objective_terms=(), constant=constant
    )
    return program if program.risk_aversion else _tracking(program, curving, target)


def _tracking(program: Program, curving: list[ObjectiveTerm], target: Vector) -> Program:
    risk, own = program.risk, program.separable
    volatility = max(risk.value(target), _LEAST_RISK * risk.scale())
    sizes = (
        price * max(abs(form.value(target)), volatility)
        for form, price in curving
        if not isinstance(form, forms.LogBarrier)
    )
    return replace(
        program,
        separable=SeparableTerms(
            np.vstack((own.centres, target)), np.vstack((own.coefficients, 0 * target))
        ),
        risk=forms.Risk(risk.model, 0.0, len(own.centres), target),
        risk_aversion=sum(sizes) / (2 * volatility**2),
    )


def cuts(given: Program, model: Program, weights: Vector, tightened: bool = True) -> list[Row]:
    """For each hard limit on scenarios that these weights break: its tangent there. If `tightened`,
    that leaves some room for what the `model`'s rows could not see, which takes fewer cuts to get
    within the limit, but also cuts off weights that keep it."""
    found = []
    for row in given.rows:
        if isinstance(row.form, forms.ScenarioRisk) and row.priority == inf:
            value = row.form.value(weights)
            if row.violation(value):
                seen = max(x.form.value(weights) for x in model.rows if x.limit == row.limit)
                upper = min(x.upper for x in model.rows if x.limit == row.limit)
                upper = min(upper, row.upper - _ROOM * (value - seen)) if tightened else row.upper
                found.append(row._replace(form=row.form.minorant(None, weights), upper=upper))
    return found
