"""Decide whether a solver's claim is true, without trusting anything that it says.

Limits and the objective are recomputed from the weights. The claimed multipliers give a
Lagrangian bound on the optimum, valid whatever they are; its distance from the objective
is the gap. An asset without bounds could make that bound infinite through a rounding error in
its price, so each weight is confined to max(1, largest |weight|) around the answer.
"""

from collections.abc import Sequence
from math import isfinite

import numpy as np

from service.model.arrays import Matrix
from service.model.own_terms import IMPACT, KINKS, LARGEST_WEIGHT, SQUARE, Centre
from service.model.program import Box, Program
from service.solvers.asset_check import check_assets
from service.solvers.lagrangian import Lagrangian
from service.solvers.solution import Candidate, CheckFailedError, Solution

# Of the size of the objective's terms.
GAP_TOLERANCE = 1e-7


def check(program: Program, candidate: Candidate, solver: str) -> Solution:
    weights = candidate.weights
    largest = abs(float(weights[np.abs(weights).argmax()]))
    if not largest <= LARGEST_WEIGHT or not isfinite(sum(candidate.row_duals.tolist())):
        raise CheckFailedError("not finite")
    lower, upper = program.hard_bounds
    if np.count_nonzero((weights < lower) | (weights > upper)):
        raise CheckFailedError("breaks a per-asset limit")

    priced = Lagrangian(program, candidate)
    boxes = stacked(program.boxes, program.size)
    gain, box_penalty, box_duals = check_assets(
        priced.own.layers, program.centres, boxes, weights, max(1.0, largest)
    )
    gap, own = priced.gap + gain, program.own
    distances = np.abs(weights - own.places)
    charges = priced.penalty + box_penalty + float(own.kinks.ravel().dot(distances.ravel()))
    if np.count_nonzero(own.layers[SQUARE:KINKS]):
        traded = distances[Centre.HOLDINGS]
        charges += float(
            traded.dot(own.layers[SQUARE] * traded + own.layers[IMPACT] * np.sqrt(traded))
        )
    size = charges + float(np.abs(own.slope).dot(distances[Centre.ZERO]))
    if not abs(gap) <= GAP_TOLERANCE * max(size, 0.01 * program.unit):
        raise CheckFailedError(f"relative gap {gap / max(size, 0.01 * program.unit):.1e}")
    return Solution(
        weights=weights,
        objective=program.constant - float(own.slope.dot(weights)) - charges,
        gap=max(gap, 0.0),
        row_duals=np.array(priced.row_duals),
        box_duals=box_duals,
        block_duals=priced.block_duals,
        concentration_prices=priced.concentration_prices,
        budget_dual=priced.budget_dual,
        prices=priced.own,
        solver=solver,
        iterations=candidate.iterations,
        cached=candidate.cached,
    )


def stacked(boxes: Sequence[Box], size: int) -> Matrix:
    stack = np.empty((3, len(boxes), size))
    for index, box in enumerate(boxes):
        stack[0, index], stack[1, index] = box.lower, box.upper
        stack[2, index] = box.priority / box.size
    return stack
