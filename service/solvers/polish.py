"""Remove an interior-point solver's dust, and restore the limits that this disturbs."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import lstsq

from service.model import forms
from service.model.arrays import Indices, Mask, Matrix, Vector
from service.model.program import Program, Row, Stages, by_stage
from service.model.separable_terms import Centre
from service.solvers.check import check_stages
from service.solvers.solution import Candidate, CheckFailedError, Method, Solution

_DUST = (1e-6, 1e-7, 1e-8, 1e-10, 1e-13)
_MOST_MOVES = 8


def polished(
    stages: Stages, claims: Sequence[Candidate], method: Method, fineness: float
) -> list[Solution]:
    """With the coarsest dust whose removal passes the check; `fineness` scales the sizes."""
    weights = np.array([claim.weights for claim in claims[::2]])
    if not np.abs(weights).max() < 1e12:
        raise CheckFailedError("not finite")
    for dust in _DUST:
        points = zip(claims, _polish(stages, weights, max(fineness * dust, _DUST[-1])), strict=True)
        try:
            return check_stages(stages, [replace(x, weights=point) for x, point in points], method)
        except CheckFailedError as error:
            failure = error
    raise failure


def _polish(stages: Stages, weights: Matrix, dust: float) -> list[Vector]:
    """Weights within `dust` of zero, of no trade or of a bound go exactly there. The others
    make the smallest move that puts each row that was near a bound exactly on it."""
    targets = [list(_targets(*x, dust)) for x in zip(stages, by_stage(weights), strict=True)]
    points, runs = _snapped(stages, weights, dust)
    for _ in range(_MOST_MOVES):
        if not any(targets) or runs.max() < 0:
            break
        equations = [_equations(*pair, dust) for pair in zip(targets, points, strict=True)]
        misses = np.concatenate([each for _, each in equations])
        if np.abs(misses).max() < 1e-15:
            break
        gradients = [_by_run(s, row, runs) for s, (rows, _) in enumerate(equations) for row in rows]
        moves = lstsq(np.array(gradients), misses, 1e-9, lapack_driver="gelsy")[0]
        points, runs = _snapped(stages, np.array(points[::2]) + np.append(moves, 0.0)[runs], 1e-13)
    return points


def _targets(program: Program, weights: Vector, dust: float) -> Iterator[tuple[Row, float]]:
    for row in (*program.rows, *_groups_near_bounds(program, weights, dust)):
        value = row.form.value(weights)
        bound = row.upper if abs(value - row.upper) < abs(value - row.lower) else row.lower
        near = abs(value - bound) <= dust * row.scale
        if near or (row.violation(value) > 0 and row.priority == np.inf):
            yield row, bound


def _groups_near_bounds(program: Program, weights: Vector, dust: float) -> Iterator[Row]:
    for block in program.blocks:
        values = block.form.values(weights)
        near = np.minimum(np.abs(values - block.lower), np.abs(values - block.upper)) <= dust
        near |= (block.violations(weights) > 0) & (block.priority == np.inf)
        yield from map(block.row, np.flatnonzero(near).tolist())


def _equations(
    targets: list[tuple[Row, float]], weights: Vector, dust: float
) -> tuple[list[Vector], Vector]:
    """Gradients, and by how much each must move. What ties at a form's kink stays tied."""
    gradients = [row.form.gradient(weights) / row.scale for row, _ in targets]
    misses = [(bound - row.form.value(weights)) / row.scale for row, bound in targets]
    for row, _ in targets:
        if isinstance(row.form, forms.SumOfLargest | forms.ScenarioRisk):
            slopes, differences = row.form.ties(weights, dust)
            gradients += list(slopes)
            misses += (-differences).tolist()
    return gradients, np.array(misses)


def _by_run(stage: int, gradient: Vector, runs: Indices) -> Vector:
    def of(period: int) -> Vector:
        return np.bincount(runs[period] + 1, gradient, runs.max() + 2)[1:]  # type: ignore[return-value]

    return of(stage // 2 + 1) - of(stage // 2) if stage % 2 else of(stage // 2)


def _snapped(stages: Stages, weights: Matrix, dust: float) -> tuple[list[Vector], Indices]:
    """Each stage's point; and by period and asset, the number of the run of weights that can only
    move together, because the trades between them are snapped. -1 where it cannot move."""
    snaps = [_to_places(*pair, dust) for pair in zip(stages, by_stage(weights), strict=True)]
    points, stuck = (np.array(part) for part in zip(*snaps, strict=True))
    held, fixed, trades, tied = points[::2], stuck[::2], points[1::2], stuck[1::2]
    for t in range(len(trades)):
        np.copyto(held[t + 1], held[t] + trades[t], where=tied[t] & ~fixed[t + 1])
        fixed[t + 1] |= tied[t] & fixed[t]
    for t in reversed(range(len(trades))):
        np.copyto(held[t], held[t + 1] - trades[t], where=tied[t] & ~fixed[t])
        fixed[t] |= tied[t] & fixed[t + 1]
    np.copyto(trades, np.diff(held, axis=0), where=~tied)
    begins = np.vstack((np.ones_like(fixed[:1]), ~tied)) & ~fixed
    numbers = np.cumsum(begins.T).reshape(begins.T.shape).T - 1
    return list(points), np.where(fixed, -1, numbers)


def _to_places(program: Program, weights: Vector, dust: float) -> tuple[Vector, Mask]:
    lower, upper = program.hard_bounds
    centres = program.centres
    places = [*centres[Centre.BENCHMARK :], *(side for box in program.boxes for side in box[:2])]
    places += [centres[Centre.ZERO], centres[Centre.HOLDINGS]]
    snapped = np.clip(weights, lower, upper)
    start, nearest = snapped.copy(), np.full(program.size, dust)
    stuck = np.zeros(program.size, dtype=bool)
    for form, _ in program.objective_terms:
        if isinstance(form, forms.LogBarrier):
            lower = np.where(form.budgets > 0, np.maximum(lower, 1e-300), lower)
    for place in places:
        distance = np.abs(start - place)
        closer = (distance <= nearest + 1e-15) & (place >= lower) & (place <= upper)
        snapped[closer], nearest[closer] = place[closer], distance[closer]
        stuck |= closer
    return snapped, stuck
