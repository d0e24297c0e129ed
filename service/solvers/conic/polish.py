"""Remove an interior-point solver's dust, and restore the limits that this disturbs."""

from collections.abc import Iterator

import numpy as np

from service.model import forms
from service.model.arrays import Mask, Vector
from service.model.own_terms import Centre
from service.model.program import Program, Row


def polish(program: Program, weights: Vector, dust: float) -> Vector:
    """Weights within `dust` of zero, of no trade or of a bound go exactly there. The others
    make the smallest move that puts each row that was near a bound exactly on it."""
    targets = []
    for row in (*program.rows, *_groups_near_bounds(program, weights, dust)):
        value = row.form.value(weights)
        bound = row.upper if abs(value - row.upper) < abs(value - row.lower) else row.lower
        near = abs(value - bound) <= dust * row.unit
        if near or (row.violation(value) > 0 and row.priority == np.inf):
            targets.append((row, bound))
    weights, stuck = _snapped(program, weights, dust)
    for _ in range(8):
        misses = np.array([(bound - row.form.value(weights)) / row.unit for row, bound in targets])
        if not targets or stuck.all() or np.abs(misses).max() < 1e-15:
            break
        gradients = [row.form.gradient(weights)[~stuck] / row.unit for row, _ in targets]
        for row, _ in targets:
            if isinstance(row.form, forms.LargestSum):
                ties, gaps = _ties(weights, row.form.count, dust)
                gradients += [tie[~stuck] for tie in ties]
                misses = np.append(misses, gaps)
        weights[~stuck] += np.linalg.lstsq(np.array(gradients), misses, rcond=1e-9)[0]
        weights, stuck = _snapped(program, weights, 1e-13)
    return weights


def _groups_near_bounds(program: Program, weights: Vector, dust: float) -> Iterator[Row]:
    for block in program.blocks:
        values = block.form.values(weights)
        near = np.minimum(np.abs(values - block.lower), np.abs(values - block.upper)) <= dust
        near |= (block.violations(weights) > 0) & (block.priority == np.inf)
        yield from map(block.row, np.flatnonzero(near).tolist())


def _snapped(program: Program, weights: Vector, dust: float) -> tuple[Vector, Mask]:
    lower, upper = program.hard_bounds
    centres = program.centres
    places = [*centres[Centre.BENCHMARK :], *(side for box in program.boxes for side in box[:2])]
    places += [centres[Centre.ZERO], centres[Centre.HOLDINGS]]
    snapped = np.clip(weights, lower, upper)
    start, nearest = snapped.copy(), np.full(program.size, dust)
    stuck = np.zeros(program.size, dtype=bool)
    for place in places:
        distance = np.abs(start - place)
        closer = (distance <= nearest + 1e-15) & (place >= lower) & (place <= upper)
        snapped[closer], nearest[closer] = place[closer], distance[closer]
        stuck |= closer
    return snapped, stuck


def _ties(weights: Vector, count: int, dust: float) -> tuple[list[Vector], list[float]]:
    """Equations that keep the weights tied at a concentration limit's cut-off tied."""
    sizes = np.abs(weights)
    last = int(np.argsort(sizes)[-count])
    tied = np.flatnonzero(np.abs(sizes - sizes[last]) <= dust)
    if sizes[last] == 0 or tied.size * weights.size > 1e7:
        return [], []
    equations = np.zeros((tied.size, weights.size))
    equations[np.arange(tied.size), tied] = np.sign(weights[tied])
    equations[:, last] -= np.sign(weights[last])
    return list(equations), list(sizes[last] - sizes[tied])
