"""The three nested searches: Newton on the multipliers, a root for theta, proximal steps.

The proximal term pull |w - anchor|^2 / 2 gives every asset curvature, even when the problem is
linear or the covariance singular. It is re-anchored and weakened until it exerts no force.
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from service.model.arrays import Matrix, Vector
from service.model.separable_terms import LARGEST_WEIGHT, SLOPE, SQUARE
from service.solvers.dual_newton.assets import follow, respond, settle
from service.solvers.dual_newton.blas import dot, largest, less
from service.solvers.dual_newton.clock import monotonic
from service.solvers.dual_newton.groups import balance
from service.solvers.dual_newton.newton import newton_step
from service.solvers.dual_newton.prices import advance, measure, reprice
from service.solvers.dual_newton.state import (
    DIVERGED,
    ROBUST,
    Assets,
    Groups,
    Point,
    Risk,
    Rows,
    Step,
)
from service.solvers.dual_newton.theta import least_theta, mismatch, next_theta
from service.solvers.jit import borrowed, inner, kernel

CONVERGED, STALLED, INFEASIBLE, UNBOUNDED, OUT_OF_TIME = range(5)
_MOST_STEPS = 1000
# An inner search ends at this share of what the one around it still misses by, but never with an
# error above the second. More exactness would be thrown away by the next outer step.
_INNER_SHARE, _ROUGHEST = 0.3, 0.1
_TRIES_PER_ANCHOR = 12  # of theta, which then waits for a weaker pull
_WEAKENING = 40.0  # of the pull, at each new anchor
_LEAST_PULL = 1e-8  # below this, rounding in the prices would move the weights too far
_TRUSTED = 3.0  # theta's error brackets its root only at this many times the inner one
_DROWNED = 0.3  # of the pull, or of other risks: a theta that curves less hardly shows
_LEAP = 5.0  # a step of theta by this factor says that its root is far off
_GUESSED_REACH = 0.3  # of the multipliers: how far one that no row determines moves in a prediction
_GROWTH = 10.0  # of that reach, after a whole step
_LEAST_RISK = 1e-3  # of a typical asset's, as the scale for the factors' residual


class Outer(NamedTuple):
    """Where the two outer searches stand."""

    theta: float
    pull: float
    low: float  # these two bracket theta's root, for the present anchor
    high: float
    tries: int


@kernel
def iterate(
    own: Matrix,
    assets: Assets,
    groups: Groups,
    rows: Rows,
    risk: Risk,
    weights: Vector,
    duals: Vector,
    group_duals: Vector,
    theta: float,
    pull: float,
    tolerance: float,
    seconds: float,
) -> tuple[int, int, float]:
    """Improve `weights` and the duals in place, for at most about `seconds`. Returns the outcome,
    the steps and the risk's multiplier."""
    until = monotonic() + seconds if seconds < inf else inf
    assets, groups, rows, risk = borrowed(assets), borrowed(groups), borrowed(rows), borrowed(risk)
    outer = Outer(max(theta, least_theta(risk)), pull * sqrt(weights.size), 0.0, inf, 0)
    anchor = weights.copy()
    excess, exposure, value = measure(assets, rows, risk, weights)
    point = _first_point(
        own, rows, risk, weights, duals, group_duals, excess, exposure, outer.theta
    )
    reprice(own, rows, risk, point, outer.theta, outer.pull, anchor)
    respond(assets, point.terms, weights, point.segment)
    if groups.lower.size:
        balance(assets, groups, point)
    reach, predicting = 1.0, False
    for steps in range(1, _MOST_STEPS + 1):
        if until < inf and monotonic() > until:
            return OUT_OF_TIME, steps, 0.0
        theta, factors_theta = outer.theta, outer.theta + risk.further
        if not predicting:
            excess, exposure, value = measure(assets, rows, risk, weights)
        drift, residuals = less(exposure, point.exposure), _residuals(rows, duals, excess)
        room = _GUESSED_REACH * (largest(duals) + 1) if predicting else reach
        step = newton_step(assets, groups, rows, risk, point, theta, residuals, drift, room)
        if not step.solved:
            break
        corrected, clear = follow(assets, point, step)
        force = outer.pull * largest(less(weights, anchor))
        wanted = max(min(_INNER_SHARE * force, _ROUGHEST), tolerance)
        error = _error(rows, risk, duals, residuals, drift, value)
        if predicting or error > max(wanted, _excused(risk, point, step, theta, value, clear)):
            # After theta or the anchor moved, follow them as if no asset met a bend on the way.
            rise = dot(step.duals, residuals) + factors_theta * dot(step.exposure, drift)
            rise = 0.0 if predicting else rise
            share = advance(assets, groups, rows, risk, point, step, factors_theta, rise)
            if share == 1 and not predicting:
                reach = max(reach, _GROWTH * largest(step.duals))
            if not predicting and _diverged(rows, groups, point):
                return INFEASIBLE, steps, 0.0
            predicting = False
            continue

        estimate = measure(assets, rows, risk, corrected)[2] if clear else value
        theta_error = mismatch(risk, theta, estimate)
        if abs(theta_error) > wanted and outer.tries < _TRIES_PER_ANCHOR:
            outer = _with_next_theta(outer, risk, estimate, step.variance_slope, theta_error, error)
            if outer.theta * risk.unit**2 > 100 * DIVERGED and largest(risk.priorities) == inf:
                return INFEASIBLE, steps, 0.0
        elif force > tolerance or abs(theta_error) > 10 * tolerance:
            if largest(weights) > LARGEST_WEIGHT:
                return UNBOUNDED, steps, 0.0
            outer = _for_next_anchor(outer, risk, estimate, step.variance_slope, theta_error)
            _copy(anchor, weights)
        else:
            _finish(assets, point, step, corrected, clear)
            slack = theta <= least_theta(risk)
            outcome = INFEASIBLE if _diverged(rows, groups, point) else CONVERGED
            return outcome, steps, 0.0 if slack else (theta - 2 * risk.aversion) * estimate
        reprice(own, rows, risk, point, outer.theta, outer.pull, anchor)
        predicting = True
    return STALLED, _MOST_STEPS, 0.0


@inner
def _first_point(
    own: Matrix,
    rows: Rows,
    risk: Risk,
    weights: Vector,
    duals: Vector,
    group_duals: Vector,
    excess: Vector,
    exposure: Vector,
    theta: float,
) -> Point:
    """With the multipliers of the risk as the starting weights would have them."""
    duals[ROBUST] = theta * risk.robust * excess[ROBUST]
    for j in range(ROBUST + 1, duals.size):
        if rows.give[j] > 0:
            duals[j] = excess[j] / rows.give[j]
    common, segment = np.dot(risk.root, exposure), np.zeros(weights.size, np.int64)
    binding = np.zeros(group_duals.size, np.bool_)
    return Point(duals, exposure.copy(), common, own.copy(), weights, segment, group_duals, binding)


@inner
def _residuals(rows: Rows, duals: Vector, excess: Vector) -> Vector:
    residuals = np.empty(excess.size)
    for j in range(excess.size):
        residuals[j] = excess[j] - rows.give[j] * duals[j]
    return residuals


@inner
def _error(
    rows: Rows, risk: Risk, duals: Vector, residuals: Vector, drift: Vector, value: float
) -> float:
    """The largest residual that its multiplier is free to answer."""
    error = sqrt(dot(drift, drift)) / max(value, _LEAST_RISK * risk.unit)
    for j in range(duals.size):
        if duals[j] < rows.high[j] if residuals[j] > 0 else duals[j] > rows.low[j]:
            error = max(error, abs(residuals[j]))
    return error


@inner
def _excused(
    risk: Risk, point: Point, step: Step, theta: float, value: float, clear: bool
) -> float:
    """The error that theta's own would hide, or that rounding in the prices makes."""
    total = 0.0
    for i in step.free:
        total += ((1 + abs(point.terms[SLOPE, i])) / point.terms[SQUARE, i]) ** 2
    noise = 2e-15 * sqrt(total) * max(risk.unit / max(value, _LEAST_RISK * risk.unit), 1.0)
    hidden = min(_INNER_SHARE * abs(mismatch(risk, theta, value)), _ROUGHEST)
    return max(noise, hidden) if clear else hidden


@inner
def _with_next_theta(
    outer: Outer, risk: Risk, value: float, slope: float, theta_error: float, inner_error: float
) -> Outer:
    theta, pull, low, high, tries = outer
    if abs(theta_error) > _TRUSTED * inner_error:
        low, high = (theta, high) if theta_error > 0 else (low, theta)
    theta = next_theta(risk, theta, value, slope, low, high)
    drowned = _DROWNED * pull / (risk.unit**2 * risk.origin.size)
    beside_others = _DROWNED * risk.stand_by
    if theta_error > 0:
        theta = max(theta, drowned if high == inf else 0.0)
        if theta > _LEAP * outer.theta:
            theta = max(theta, min(beside_others, high / _LEAP))
    elif low == 0 and (theta < drowned or theta < min(beside_others, outer.theta / _LEAP)):
        theta = 0.0
    return Outer(max(theta, least_theta(risk)), pull, low, high, tries + 1)


@inner
def _for_next_anchor(
    outer: Outer, risk: Risk, value: float, slope: float, theta_error: float
) -> Outer:
    """A small step of theta rides along with the anchor's, at no extra cost."""
    theta = outer.theta
    if theta_error != 0 and outer.tries < _TRIES_PER_ANCHOR:
        guess = next_theta(risk, theta, value, slope, 0.0, inf)
        theta = max(guess if 0.5 * theta < guess < 2 * theta else theta, least_theta(risk))
    pull = max(outer.pull / _WEAKENING, _LEAST_PULL * sqrt(risk.origin.size))
    return Outer(theta, pull, 0.0, inf, 0)


@inner
def _finish(assets: Assets, point: Point, step: Step, corrected: Vector, clear: bool) -> None:
    _copy(point.weights, corrected)
    settle(assets, point.weights)
    # The groups' multipliers answer the others as they are, and have no part in the step.
    if clear and not point.group_duals.size:
        for j in range(point.duals.size):
            point.duals[j] += step.duals[j]


@inner
def _copy(target: Vector, source: Vector) -> None:
    """Slice assignment would do, but adds seconds to the compilation."""
    for i in range(target.size):
        target[i] = source[i]


@inner
def _diverged(rows: Rows, groups: Groups, point: Point) -> bool:
    for j in range(ROBUST + 1, point.duals.size):
        if abs(point.duals[j]) > DIVERGED and rows.high[j] - rows.low[j] == inf:
            return True
    return groups.priority == inf and largest(point.group_duals) > DIVERGED
