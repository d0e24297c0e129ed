"""Group limits, as the rounding takes them."""

from dataclasses import replace
from math import inf

import numpy as np

from service.construction.optimum import Solved
from service.construction.orders.grid import SLACK
from service.model.arrays import Indices, Vector
from service.model.program import Block, Program, Row

_FEW = 100  # groups, each of which can have a column of its own


def with_few_groups_as_rows(program: Program, solved: Solved | None) -> tuple[Program, Vector]:
    """And the rows' duals. A block that is left has a row without bounds, which only prices it."""
    rows, blocks, of_rows, of_blocks = list(program.rows), [], {}, {}
    if solved is not None:
        theirs, solution = solved.program, solved.solution
        of_rows = {x.limit: float(solution.row_duals[j]) for j, x in enumerate(theirs.rows)}
        of_blocks = {x.limit: solution.block_duals[b] for b, x in enumerate(theirs.blocks)}
    duals = [of_rows.get(row.limit, 0.0) for row in rows]
    for block in program.blocks:
        prices = of_blocks.get(block.limit, np.zeros(block.lower.size))
        if (bounded := np.flatnonzero(block.bounded)).size <= _FEW:
            rows += map(block.row, bounded.tolist())
            duals += prices[bounded].tolist()
        else:
            blocks.append(block)
            rows.append(Row(block.form.weighted(prices), -inf, inf, 0.0, 1.0, block.limit))
            duals.append(1.0)
    return replace(program, rows=tuple(rows), blocks=tuple(blocks)), np.array(duals)


def outside(block: Block, values: Vector, groups: Indices | slice = slice(None)) -> Vector:
    excess = np.maximum(values - block.upper[groups], block.lower[groups] - values)
    return np.where(excess > SLACK, excess, 0.0)


def violation_changes(
    block: Block, values: Vector, assets: Indices, before: Vector, after: Vector
) -> Vector:
    """What each asset's move alone does to the sum of the violations."""
    groups = block.form.members[assets]
    now, shift = values[groups], block.form.terms(after, assets) - block.form.terms(before, assets)
    changes: Vector = outside(block, now + shift, groups) - outside(block, now, groups)
    return changes * (groups >= 0)
