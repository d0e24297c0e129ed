"""Tax, realised gains and large holdings, as terms and sums that the rounding can measure."""

from dataclasses import replace
from math import inf

import numpy as np

from service.construction.nonconvex.lots import LotTerms, with_lot_places
from service.model import forms
from service.model.arrays import Vector
from service.model.problem import Problem
from service.model.program import Block, Program, Row


def with_tax_terms(problem: Problem, program: Program) -> Program:
    """Add tax to the objective, and a row for each cap on gains. Their kinks may be negative."""
    if problem.tax is not None:
        program = with_lot_places(program, problem.tax.tax)
        tax = LotTerms.of(problem.tax.tax, problem.objective.tax_scale, program.centres)
        tax.exact.add_to(program.separable, 1.0)
    rows = list(program.rows)
    for index, (limit, form) in enumerate(zip(problem.limits, problem.limit_forms, strict=True)):
        if isinstance(form, forms.LotSum):
            gains = LotTerms.of(form, 1.0, program.centres).exact
            rows.append(Row(gains, -inf, float(limit.upper), limit.priority, 1.0, index))
    return replace(program, rows=tuple(rows))


def with_large_holdings_as_in(problem: Problem, program: Program, weights: Vector) -> Program:
    """Make each `large_holdings` limit linear: only what is large in `weights` may be large.

    That is stricter than the limit itself, which would let another holding take its place.
    """
    rows, blocks = list(program.rows), list(program.blocks)
    for index, (limit, form) in enumerate(zip(problem.limits, problem.limit_forms, strict=True)):
        if isinstance(form, forms.LargeHoldingsSum) and limit.upper < inf:
            signs = np.sign(form.large(weights))
            rows.append(Row(form.groups.weighted(signs), -inf, float(limit.upper), inf, 1.0, index))
            lower, upper = (np.where(signs == way, inf, form.above) * way for way in (-1, 1))
            blocks.append(Block(lower, upper, inf, index, form.groups))
    return replace(program, rows=tuple(rows), blocks=tuple(blocks))
