"""Decide whether a candidate is optimal, without trusting anything that its solver says.

The limits and the minimised objective F are recomputed from the candidate's weights x. Its duals
give a separable function L, the Lagrangian, that is nowhere above F on the feasible set, whatever
they are. So by weak duality no feasible portfolio is better than x by more than

    gap = [F(x) - L(x)] + [L(x) - min_w L(w)]

`lagrangian.py` builds L and sums the first bracket; `asset_check.py` finds the second, one asset
at a time. An asset without bounds could make the minimum infinite through a rounding error in its
slope, so each w_i is confined to within max(1, largest |x_j|) of x_i.
"""

from collections.abc import Sequence
from math import isfinite
from typing import NamedTuple

import numpy as np

from service.model.arrays import Matrix, Vector
from service.model.program import Box, Program, Stages, scale_of
from service.model.separable_terms import LARGEST_WEIGHT
from service.solvers.asset_check import check_assets, value_assets
from service.solvers.lagrangian import Lagrangian
from service.solvers.solution import Candidate, CheckFailedError, Method, Solution

# The largest gap that passes, relative to the size of the objective's terms. The solvers aim well
# below it. A smaller one would refuse right answers for the rounding error in their duals.
GAP_TOLERANCE = 1e-7
# That size is at least this share of the objective's scale, as for a position of 1%. Otherwise an
# optimum at which every term is zero would allow no gap at all.
_LEAST_SIZE = 0.01
# How far a plan's trade may differ from the change in its weight: a few roundings of float64. The
# stages' gaps add up only if the two are equal.
_LINK_TOLERANCE = 1e-13


class _Examined(NamedTuple):
    """A feasible candidate, before its gap is judged. Both numbers are in the objective's unit."""

    solution: Solution
    gap: float  # unlike the solution's, it is not clipped at zero
    size: float  # the sum of the absolute values of the objective's terms


def check(program: Program, candidate: Candidate, method: Method) -> Solution:
    """Raises `CheckFailedError` unless the candidate keeps the hard limits and is optimal."""
    solution, gap, size = _examine(program, candidate, method)
    _require_small_gap(gap, size, program.scale)
    return solution


def check_stages(stages: Stages, candidates: Sequence[Candidate], method: Method) -> list[Solution]:
    """`check` for a plan, whose even stages are of weights and odd stages of trades.

    Only the equations w[t + 1] - w[t] - trades = 0 join the stages. Their duals y add the slopes
    y to w[t + 1], and -y to w[t] and to the trades. The Lagrangian then separates by stage, and
    the stages' gaps add up to the plan's.
    """
    links = [candidate.link for candidate in candidates[1::2]]
    examined = []
    for index, (program, candidate) in enumerate(zip(stages, candidates, strict=True)):
        if candidate.link is not None:
            change = candidates[index + 1].weights - candidates[index - 1].weights
            _require_trades_add_up(candidate.weights, change)
            examined.append(_examine(program, candidate, method, link_slopes=-candidate.link))
            continue
        period = index // 2
        link_before = links[period - 1] if period else None
        link_after = links[period] if period < len(links) else None
        later_slopes = None if link_after is None else -link_after
        examined.append(_examine(program, candidate, method, link_before, later_slopes))
    solutions, gaps, sizes = zip(*examined, strict=True)
    _require_small_gap(sum(gaps), sum(sizes), scale_of(stages))
    return list(solutions)


def _require_trades_add_up(trades: Vector, change: Vector) -> None:
    if not np.abs(change - trades).max() <= _LINK_TOLERANCE * max(1, np.abs(change).max()):
        raise CheckFailedError("trades do not add up")


def _require_small_gap(gap: float, size: float, scale: float) -> None:
    size = max(size, _LEAST_SIZE * scale)
    if not abs(gap) <= GAP_TOLERANCE * size:  # written so that NaN fails
        raise CheckFailedError(f"relative gap {gap / size:.1e}")


def _examine(
    program: Program,
    candidate: Candidate,
    method: Method,
    link_slopes: Vector | None = None,
    later_slopes: Vector | None = None,
) -> _Examined:
    """Raises `CheckFailedError` if a hard limit is broken, and otherwise measures the gap.

    In a plan, `link_slopes` and `later_slopes`, both (n,), add to the Lagrangian's slopes. They
    come from the linking equations of this stage's period and of the next one.
    """
    weights, separable = np.ascontiguousarray(candidate.weights), program.separable
    linear, linear_size, separable_costs, largest_weight, within_bounds = value_assets(
        separable.coefficients, separable.centres, weights, *program.hard_bounds
    )
    if not largest_weight <= LARGEST_WEIGHT or not isfinite(sum(candidate.row_duals.tolist())):
        raise CheckFailedError("not finite")
    if not within_bounds:
        raise CheckFailedError("breaks a per-asset limit")

    lagrangian = Lagrangian(program, candidate)
    for slopes in (link_slopes, later_slopes):
        if slopes is not None:
            lagrangian.separable.slope[:] += slopes
    boxes, radius = stacked_boxes(program.boxes, program.size), max(1.0, largest_weight)
    descent, box_penalty, box_duals = check_assets(
        lagrangian.separable.coefficients, program.centres, boxes, weights, radius
    )
    gap = lagrangian.gap + descent
    costs = separable_costs + lagrangian.costs + box_penalty
    solution = Solution(
        weights=weights,
        objective=program.constant - linear - costs,
        gap=max(gap, 0.0),
        row_duals=np.array(lagrangian.row_duals),
        box_duals=box_duals,
        block_duals=lagrangian.block_duals,
        minorants=lagrangian.minorants,
        budget_dual=lagrangian.budget_dual,
        lagrangian=lagrangian.separable,
        method=method,
        iterations=candidate.iterations,
        cached=candidate.cached,
        later_slopes=later_slopes,
    )
    return _Examined(solution, gap, costs + lagrangian.size_correction + linear_size)


def stacked_boxes(boxes: Sequence[Box], size: int) -> Matrix:
    """The boxes on `size` assets as the kernels take them, of shape (3, boxes, n): the lower
    bounds, the upper bounds, and the priorities per unit of weight."""
    stack = np.empty((3, len(boxes), size))
    for index, box in enumerate(boxes):
        stack[0, index], stack[1, index] = box.lower, box.upper
        stack[2, index] = box.priority / box.size
    return stack
