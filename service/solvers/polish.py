"""Put an interior-point or conic solver's weights exactly on their kinks and bounds.

Such a solver leaves 1e-9 where the optimum has 0, which would be a tiny trade or a broken bound.
So each weight within a tolerance of a centre or a bound is snapped to it. That disturbs the rows
which are at their bounds (the active rows). The free weights restore them by the Gauss-Newton
method: each step is the least-norm solution of the linearised equations form(w) = bound.

Nothing here needs to be trusted, since the result goes through the check.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg import lstsq

from service.model import forms
from service.model.arrays import Indices, Mask, Matrix, Vector
from service.model.program import Program, Row, Stages, by_stage
from service.model.separable_terms import Centre
from service.solvers.check import check_stages
from service.solvers.solution import Candidate, CheckFailedError, Method, Solution

# The snapping tolerances, as weights, in the order in which they are tried. A coarse one cleans
# most, but may remove a weight that the optimum has; the check then fails, and a finer one follows.
_TOLERANCES = (1e-6, 1e-7, 1e-8, 1e-10, 1e-13)
_FINEST_TOLERANCE = _TOLERANCES[-1]  # it snaps only what differs by rounding
# Linear rows need one step. Curved rows need a few, as do weights that a step takes to a bound.
_MOST_STEPS = 8
_ROUNDING = 1e-15  # a few roundings of a number near 1: smaller differences are noise
# Active rows are often dependent, as sectors' sums and the budget are. Directions that are weaker
# than this, relative to the strongest, are dropped, since a step along them would be huge.
_RANK_CUTOFF = 1e-9
_DIVERGED = 1e12  # a weight far past any that the check passes, and not worth polishing
_LEAST_POSITIVE = 1e-300  # a lower bound that rules out zero, and no weight that could occur

_Ties: TypeAlias = Callable[[Any, Vector, float], tuple[Matrix, Vector]]
# The equations that keep the weights on a kink of a form. A separable form's kinks are centres,
# which snapping deals with, and a risk is treated as smooth.
_TIES: forms.FormTable[_Ties] = forms.FormTable(
    {forms.Nonseparable: lambda form, weights, tolerance: form.ties(weights, tolerance)}
)

_ActiveRow: TypeAlias = tuple[Row, float]  # with the bound that its form must equal


def polished(
    stages: Stages, candidates: Sequence[Candidate], method: Method, tolerance_factor: float
) -> list[Solution]:
    """The candidates, polished with the coarsest tolerance at which they pass the check. Raises
    `CheckFailedError` if there is none. The tolerances are multiplied by `tolerance_factor`."""
    weights = np.array([candidate.weights for candidate in candidates[::2]])
    if not np.abs(weights).max() < _DIVERGED:
        raise CheckFailedError("not finite")
    for tolerance in _TOLERANCES:
        points = _polish(stages, weights, max(tolerance_factor * tolerance, _FINEST_TOLERANCE))
        moved = [replace(x, weights=point) for x, point in zip(candidates, points, strict=True)]
        try:
            return check_stages(stages, moved, method)
        except CheckFailedError as error:
            failure = error
    raise failure


def _polish(stages: Stages, weights: Matrix, tolerance: float) -> list[Vector]:
    """Each stage's polished weights or trades (n,), from the `weights` (T, n) of the periods."""
    active = [
        list(_active_rows(stage, point, tolerance))
        for stage, point in zip(stages, by_stage(weights), strict=True)
    ]
    points, runs = _snapped(stages, weights, tolerance)
    for _ in range(_MOST_STEPS):
        if not any(active) or runs.max() < 0:
            break
        equations = [
            _equations(rows, point, tolerance) for rows, point in zip(active, points, strict=True)
        ]
        residuals = np.concatenate([each for _, each in equations])
        if np.abs(residuals).max() < _ROUNDING:
            break
        jacobian = [
            _gradient_by_run(stage, gradient, runs)
            for stage, (gradients, _) in enumerate(equations)
            for gradient in gradients
        ]
        step = lstsq(np.array(jacobian), residuals, _RANK_CUTOFF, lapack_driver="gelsy")[0]
        moves = np.append(step, 0.0)[runs]  # a fixed weight's run is -1, which picks the zero
        points, runs = _snapped(stages, np.array(points[::2]) + moves, _FINEST_TOLERANCE)
    return points


def _active_rows(program: Program, weights: Vector, tolerance: float) -> Iterator[_ActiveRow]:
    """The rows and groups within `tolerance` scales of a bound, and the hard ones past one."""
    for row in (*program.rows, *_groups_near_bounds(program, weights, tolerance)):
        value = row.form.value(weights)
        bound = row.upper if abs(value - row.upper) < abs(value - row.lower) else row.lower
        near = abs(value - bound) <= tolerance * row.scale
        if near or (row.violation(value) > 0 and row.priority == np.inf):
            yield row, bound


def _groups_near_bounds(program: Program, weights: Vector, tolerance: float) -> Iterator[Row]:
    for block in program.blocks:
        values = block.form.values(weights)
        near = np.minimum(np.abs(values - block.lower), np.abs(values - block.upper)) <= tolerance
        near |= (block.violations(weights) > 0) & (block.priority == np.inf)
        yield from map(block.row, np.flatnonzero(near).tolist())


def _equations(
    active: list[_ActiveRow], weights: Vector, tolerance: float
) -> tuple[list[Vector], Vector]:
    """The linearised equations gradient'step = residual of one stage, each divided by its scale:
    one for each active row, and those that keep its form on a kink."""
    gradients = [row.form.gradient(weights) / row.scale for row, _ in active]
    residuals = [(bound - row.form.value(weights)) / row.scale for row, bound in active]
    for row, _ in active:
        if ties := _TIES.get(row.form):
            slopes, differences = ties(row.form, weights, tolerance)
            gradients += list(slopes)
            residuals += (-differences).tolist()
    return gradients, np.array(residuals)


def _gradient_by_run(stage: int, gradient: Vector, runs: Indices) -> Vector:
    """A gradient (n,) in one stage's variables, as a gradient in the moves of the runs. An odd
    stage's variables are trades: the next period's weights less this one's."""

    def in_period(period: int) -> Vector:
        return np.bincount(runs[period] + 1, gradient, runs.max() + 2)[1:]  # type: ignore[return-value]

    period = stage // 2
    return in_period(period + 1) - in_period(period) if stage % 2 else in_period(period)


def _snapped(stages: Stages, weights: Matrix, tolerance: float) -> tuple[list[Vector], Indices]:
    """Each stage's snapped weights or trades (n,), and the number of each weight's run (T, n).

    A run is one asset's weights in consecutive periods, which can only move together because the
    trades between them were snapped. If any of them was snapped itself, all are fixed, and have
    the number -1. With one period, each free weight is a run.
    """
    snaps = [
        _snap_stage(stage, point, tolerance)
        for stage, point in zip(stages, by_stage(weights), strict=True)
    ]
    points, snapped = (np.array(part) for part in zip(*snaps, strict=True))
    # These are views, so writing to them changes `points`.
    held, fixed = points[::2], snapped[::2]
    trades, tied = points[1::2], snapped[1::2]
    # Carry each weight through the snapped trades, forwards and then backwards.
    for t in range(len(trades)):
        np.copyto(held[t + 1], held[t] + trades[t], where=tied[t] & ~fixed[t + 1])
        fixed[t + 1] |= tied[t] & fixed[t]
    for t in reversed(range(len(trades))):
        np.copyto(held[t], held[t + 1] - trades[t], where=tied[t] & ~fixed[t])
        fixed[t] |= tied[t] & fixed[t + 1]
    np.copyto(trades, np.diff(held, axis=0), where=~tied)
    begins_run = np.vstack((np.ones_like(fixed[:1]), ~tied)) & ~fixed
    numbers = np.cumsum(begins_run.T).reshape(begins_run.T.shape).T - 1  # asset by asset
    return list(points), np.where(fixed, -1, numbers)


def _snap_stage(program: Program, weights: Vector, tolerance: float) -> tuple[Vector, Mask]:
    """The weights, clipped to their hard bounds and moved to the nearest centre or bound within
    `tolerance`; and which of them are then on one."""
    lower, upper = program.hard_bounds
    centres = program.centres
    # Of points that differ only by rounding the last wins, so that no trade is exactly no trade.
    snap_points = [
        *centres[Centre.BENCHMARK :],
        *(bound for box in program.boxes for bound in (box.lower, box.upper)),
        centres[Centre.ZERO],
        centres[Centre.HOLDINGS],
    ]
    result = np.clip(weights, lower, upper)
    clipped, nearest = result.copy(), np.full(program.size, tolerance)
    snapped = np.zeros(program.size, dtype=bool)
    for barrier in program.forms_of(forms.LogBarrier):  # a logarithm's argument must stay positive
        lower = np.where(barrier.budgets > 0, np.maximum(lower, _LEAST_POSITIVE), lower)
    for point in snap_points:
        distance = np.abs(clipped - point)
        closer = (distance <= nearest + _ROUNDING) & (point >= lower) & (point <= upper)
        result[closer], nearest[closer] = point[closer], distance[closer]
        snapped |= closer
    return result, snapped
