"""Decide whether a solver's claim is true, without trusting anything that it says.

Limits and the objective are recomputed from the weights. The claimed multipliers give a
Lagrangian bound on the optimum, valid whatever they are; its distance from the objective
is the gap. An asset without bounds could make that bound infinite through a rounding error in
its price, so each weight is confined to max(1, largest |weight|) around the answer.
"""

from collections.abc import Sequence
from math import isfinite

import numpy as np

from service.model.arrays import Matrix, Vector
from service.model.program import Box, Program, Stages, scale_of
from service.model.separable_terms import LARGEST_WEIGHT
from service.solvers.asset_check import check_assets, value_assets
from service.solvers.lagrangian import Lagrangian
from service.solvers.solution import Candidate, CheckFailedError, Method, Solution

# Of the size of the objective's terms.
GAP_TOLERANCE = 1e-7
_ROUNDING = 1e-13  # between a trade and the change in its weight


def check(program: Program, candidate: Candidate, method: Method) -> Solution:
    solution, gap, size = _examine(program, candidate, method)
    _require_small(gap, max(size, 0.01 * program.scale))
    return solution


def check_stages(stages: Stages, claims: Sequence[Candidate], method: Method) -> list[Solution]:
    """With the trades priced at their links, the stages come apart, and their gaps add up."""
    links = [claim.link for claim in claims[1::2]]
    examined = []
    for index, (program, claim) in enumerate(zip(stages, claims, strict=True)):
        period, slopes, onward = index // 2, claim.link, None
        if slopes is not None:
            moved = claims[index + 1].weights - claims[index - 1].weights
            if not np.abs(moved - claim.weights).max() <= _ROUNDING * max(1, np.abs(moved).max()):
                raise CheckFailedError("trades do not add up")
            slopes = -slopes
        else:
            after = links[period] if period < len(links) else None
            slopes, onward = (
                links[period - 1] if period else None,
                None if after is None else -after,
            )
        examined.append(_examine(program, claim, method, slopes, onward))
    solutions, gaps, sizes = zip(*examined, strict=True)
    _require_small(sum(gaps), max(sum(sizes), 0.01 * scale_of(stages)))
    return list(solutions)


def _require_small(gap: float, size: float) -> None:
    if not abs(gap) <= GAP_TOLERANCE * size:
        raise CheckFailedError(f"relative gap {gap / size:.1e}")


def _examine(
    program: Program,
    candidate: Candidate,
    method: Method,
    linked: Vector | None = None,
    onward: Vector | None = None,
) -> tuple[Solution, float, float]:
    """With the gap, and the size of the objective's terms. The links' prices add to the slopes."""
    weights, own = np.ascontiguousarray(candidate.weights), program.separable
    linear, linear_size, charges, largest, within = value_assets(
        own.coefficients, own.centres, weights, *program.hard_bounds
    )
    if not largest <= LARGEST_WEIGHT or not isfinite(sum(candidate.row_duals.tolist())):
        raise CheckFailedError("not finite")
    if not within:
        raise CheckFailedError("breaks a per-asset limit")

    priced = Lagrangian(program, candidate)
    for slopes in (linked, onward):
        if slopes is not None:
            priced.own.slope[:] += slopes
    boxes = stacked(program.boxes, program.size)
    gain, box_penalty, box_duals = check_assets(
        priced.own.coefficients, program.centres, boxes, weights, max(1.0, largest)
    )
    gap, charges = priced.gap + gain, charges + priced.penalty + box_penalty
    size = charges + priced.charged_size + linear_size
    solution = Solution(
        weights=weights,
        objective=program.constant - linear - charges,
        gap=max(gap, 0.0),
        row_duals=np.array(priced.row_duals),
        box_duals=box_duals,
        block_duals=priced.block_duals,
        minorants=priced.below,
        budget_dual=priced.budget_dual,
        lagrangian=priced.own,
        method=method,
        iterations=candidate.iterations,
        cached=candidate.cached,
        onward=onward,
    )
    return solution, gap, size


def stacked(boxes: Sequence[Box], size: int) -> Matrix:
    stack = np.empty((3, len(boxes), size))
    for index, box in enumerate(boxes):
        stack[0, index], stack[1, index] = box.lower, box.upper
        stack[2, index] = box.priority / box.size
    return stack
