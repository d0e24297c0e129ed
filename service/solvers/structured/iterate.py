"""The three nested searches: Newton on the multipliers, a root for theta, proximal steps.

The proximal term pull |w - anchor|^2 / 2 gives every asset curvature, even when the problem is
linear or the covariance singular. It is re-anchored and weakened until it exerts no force.
"""

from math import inf, sqrt

import numpy as np

from service.model.arrays import Vector
from service.solvers.jit import kernel
from service.solvers.structured.assets import respond, settle
from service.solvers.structured.blas import dot, largest
from service.solvers.structured.newton import newton_step
from service.solvers.structured.prices import advance, measure, reprice
from service.solvers.structured.state import ROBUST, Assets, Point, Risk, Rows, Step
from service.solvers.structured.theta import mismatch, next_theta

CONVERGED, STALLED, INFEASIBLE, UNBOUNDED = range(4)
_TOLERANCE = 1e-11
_DIVERGED = 1e8


@kernel
def iterate(
    assets: Assets,
    rows: Rows,
    risk: Risk,
    weights: Vector,
    duals: Vector,
    theta: float,
    pull: float,
    most_steps: int,
    K: Vector,
) -> tuple[int, int, float]:
    """Improve `weights` and `duals` in place. Returns the outcome, the steps and the risk's
    multiplier."""
    size = weights.size
    unit_pull = sqrt(size)
    least_theta = max(2 * risk.aversion, 1e-14 / risk.unit**2)
    theta, pull = max(theta, least_theta), pull * unit_pull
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
    low, high, reach, anchored_at, tries = 0.0, inf, 1.0, 0, 0
    predicting = False
    for steps in range(1, most_steps + 1):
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

        error = _error(rows, duals, residuals)
        error = max(error, sqrt(dot(drift, drift)) / max(value, 1e-3 * risk.unit))
        force = pull * largest(weights - anchor)
        wanted = max(min(K[0] * force, K[1]), _TOLERANCE)
        noise = _noise(point, step) / max(min(value / risk.unit, 1.0), 1e-3)
        theta_error = mismatch(risk, theta, value)
        if theta_error < 0 and theta <= least_theta:
            theta_error = 0.0
        if K[9]:
            print(steps, error, force, pull / unit_pull, theta, theta_error, step.free.size, noise)
        if error > max(wanted, noise, min(K[2] * abs(theta_error), K[3])):
            rise = dot(step.duals, residuals) + theta * dot(step.exposure, drift)
            if advance(assets, rows, risk, point, step, theta, rise) == 1:
                reach = max(reach, 10 * largest(step.duals))
            if _diverged(rows, duals):
                return INFEASIBLE, steps, 0.0
            continue

        # The step's own move removes the rounding noise that a weak pull leaves in the weights.
        corrected = weights.copy()
        for a, i in enumerate(step.free):
            corrected[i] += step.weights[a]
        estimate = measure(assets, rows, risk, corrected)[2]
        theta_error = mismatch(risk, theta, estimate)
        if theta_error < 0 and theta <= least_theta:
            theta_error = 0.0
        if abs(theta_error) > wanted and tries < 12:
            tries += 1
            if abs(theta_error) > 3 * error:
                low, high = (theta, high) if theta_error > 0 else (low, theta)
            theta = next_theta(risk, theta, estimate, step.variance_slope, low, high)
            negligible = K[4] * pull / (risk.unit**2 * size)
            if theta_error > 0 and high == inf:
                theta = max(theta, negligible)
            elif theta < negligible and low == 0:
                theta = least_theta
            theta = max(theta, least_theta)
            if theta * risk.unit**2 > 100 * _DIVERGED and risk.priorities.sum() == inf:
                return INFEASIBLE, steps, 0.0
        elif force > _TOLERANCE or abs(theta_error) > 10 * _TOLERANCE:
            if largest(weights) > 1e5:
                return UNBOUNDED, steps, 0.0
            for i in range(size):
                anchor[i] = weights[i]
            pull = max(pull / (K[5] if steps - anchored_at <= K[7] else K[6]), 1e-8 * unit_pull)
            low, high, anchored_at, tries = 0.0, inf, steps, 0
        else:
            for i in range(size):
                weights[i] = corrected[i]
            for j in range(duals.size):
                duals[j] += step.duals[j]
            settle(assets, weights, 1e-12)
            multiplier = (theta - 2 * risk.aversion) * estimate if theta > least_theta else 0.0
            return CONVERGED, steps, multiplier
        reprice(assets, rows, risk, point, theta, pull, anchor)
        predicting = True
    return STALLED, most_steps, 0.0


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
