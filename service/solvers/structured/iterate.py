"""The three nested searches: Newton on the multipliers, a root for theta, proximal steps.

The proximal term pull |w - anchor|^2 / 2 gives every asset curvature, even when the problem is
linear or the covariance singular. It is re-anchored and weakened until it exerts no force.
"""

from math import inf, sqrt

import numpy as np

from service.model.arrays import Vector
from service.solvers.check import LARGEST_WEIGHT
from service.solvers.jit import kernel
from service.solvers.structured.assets import follow, respond, settle
from service.solvers.structured.blas import dot, largest
from service.solvers.structured.newton import newton_step
from service.solvers.structured.prices import advance, measure, reprice
from service.solvers.structured.state import ROBUST, Assets, Point, Risk, Rows, Step
from service.solvers.structured.theta import least_theta, mismatch, next_theta

CONVERGED, STALLED, INFEASIBLE, UNBOUNDED = range(4)
_TOLERANCE = 1e-11
_DIVERGED = 1e8
_MOST_STEPS = 1000
_TRIES_PER_ANCHOR = 12
_WEAKENING = 40.0
_LEAST_PULL = 1e-8


@kernel
def iterate(
    assets: Assets,
    rows: Rows,
    risk: Risk,
    weights: Vector,
    duals: Vector,
    theta: float,
    pull: float,
) -> tuple[int, int, float]:
    """Improve `weights` and `duals` in place. Returns the outcome, the steps and the risk's
    multiplier."""
    size = weights.size
    theta, pull = max(theta, least_theta(risk)), pull * sqrt(size)
    anchor = weights.copy()
    excess, exposure, value = measure(assets, rows, risk, weights)
    duals[ROBUST] = theta * risk.robust * excess[ROBUST]
    point = Point(
        duals,
        exposure.copy(),
        np.dot(risk.root, exposure),
        np.empty(size),
        np.empty((3, size)),
        np.empty(size),
        weights,
        np.zeros(size, np.int64),
    )
    reprice(assets, rows, risk, point, theta, pull, anchor)
    respond(assets, point)
    low, high, reach, tries = 0.0, inf, 1.0, 0
    predicting = False
    for steps in range(1, _MOST_STEPS + 1):
        if not predicting:
            excess, exposure, value = measure(assets, rows, risk, weights)
        drift, residuals = exposure - point.exposure, excess.copy()
        if risk.robust > 0:
            residuals[ROBUST] -= duals[ROBUST] / (theta * risk.robust)
        room = 0.3 * largest(duals) + 0.3 if predicting else reach
        step = newton_step(assets, rows, risk, point, theta, residuals, drift, room)
        if not step.solved:
            break
        if predicting:
            # Theta or the anchor moved. Follow them as if no asset met a bend on the way.
            advance(assets, rows, risk, point, step, theta, 0.0)
            predicting = False
            continue

        # No inner search needs to be much more exact than the one around it still is.
        force = pull * largest(weights - anchor)
        wanted = max(min(0.3 * force, 0.1), _TOLERANCE)
        risk_scale = max(value, 1e-3 * risk.unit)
        error = max(_error(rows, duals, residuals), sqrt(dot(drift, drift)) / risk_scale)
        corrected, clear = follow(assets, point, step)
        noise = _noise(point, step) * max(risk.unit / risk_scale, 1.0) if clear else 0.0
        if error > max(wanted, noise, min(0.3 * abs(mismatch(risk, theta, value)), 0.1)):
            rise = dot(step.duals, residuals) + theta * dot(step.exposure, drift)
            if advance(assets, rows, risk, point, step, theta, rise) == 1:
                reach = max(reach, 10 * largest(step.duals))
            if _diverged(rows, duals):
                return INFEASIBLE, steps, 0.0
            continue

        estimate = measure(assets, rows, risk, corrected)[2] if clear else value
        theta_error = mismatch(risk, theta, estimate)
        if abs(theta_error) > wanted and tries < _TRIES_PER_ANCHOR:
            tries += 1
            if abs(theta_error) > 3 * error:
                low, high = (theta, high) if theta_error > 0 else (low, theta)
            theta = next_theta(risk, theta, estimate, step.variance_slope, low, high)
            drowned = 0.3 * pull / (risk.unit**2 * size)  # below this, the pull hides the risk
            if theta_error > 0 and high == inf:
                theta = max(theta, drowned)
            elif theta < drowned and low == 0:
                theta = 0.0
            theta = max(theta, least_theta(risk))
            if theta * risk.unit**2 > 100 * _DIVERGED and risk.priorities.sum() == inf:
                return INFEASIBLE, steps, 0.0
        elif force > _TOLERANCE or abs(theta_error) > 10 * _TOLERANCE:
            if largest(weights) > LARGEST_WEIGHT:
                return UNBOUNDED, steps, 0.0
            if theta_error != 0 and tries < _TRIES_PER_ANCHOR:
                # Theta's next step rides along with the anchor's, at no extra cost.
                guess = next_theta(risk, theta, estimate, step.variance_slope, 0.0, inf)
                theta = guess if 0.5 * theta < guess < 2 * theta else theta
                theta = max(theta, least_theta(risk))
            _copy(anchor, weights)
            pull = max(pull / _WEAKENING, _LEAST_PULL * sqrt(size))
            low, high, tries = 0.0, inf, 0
        else:
            _copy(weights, corrected)
            settle(assets, weights)
            if clear:
                _copy(duals, duals + step.duals)
            slack = theta <= least_theta(risk)
            return CONVERGED, steps, 0.0 if slack else (theta - 2 * risk.aversion) * estimate
        reprice(assets, rows, risk, point, theta, pull, anchor)
        predicting = True
    return STALLED, _MOST_STEPS, 0.0


@kernel
def _copy(target: Vector, source: Vector) -> None:
    """Slice assignment would do, but adds seconds to the compilation."""
    for i in range(target.size):
        target[i] = source[i]


@kernel
def _error(rows: Rows, duals: Vector, residuals: Vector) -> float:
    """The largest residual that its multiplier is free to answer."""
    error = 0.0
    for j in range(duals.size):
        if duals[j] < rows.high[j] if residuals[j] > 0 else duals[j] > rows.low[j]:
            error = max(error, abs(residuals[j]))
    return error


@kernel
def _noise(point: Point, step: Step) -> float:
    """How far rounding in the prices moves a sum of weights."""
    total = 0.0
    for i in step.free:
        total += ((1 + abs(point.price[i])) / point.curvature[i]) ** 2
    return 2e-15 * sqrt(total)


@kernel
def _diverged(rows: Rows, duals: Vector) -> bool:
    for j in range(ROBUST + 1, duals.size):
        if abs(duals[j]) > _DIVERGED and rows.high[j] - rows.low[j] == inf:
            return True
    return False
