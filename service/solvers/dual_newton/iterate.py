"""The main loop, which runs three nested searches. From the innermost:

1. Newton's method maximises the dual function of
       the separable terms + theta risk^2 / 2 + proximal |w - anchor|^2 / 2,  subject to the rows.
2. A root search finds the theta at which the risk agrees with its limits (see `theta`).
3. The proximal point method moves the anchor to the last weights and lowers `proximal`, until
   that term's gradient is within the tolerance. The term gives every asset curvature, even when
   the program is linear or the covariance is singular.

Each pass of the loop computes one Newton step, and then advances the innermost search that is not
yet accurate enough. After theta or the anchor moves, the next step is a predictor: it is computed
at the old weights, as if no asset met a kink on the way, and is taken whole.
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from service.model.arrays import Matrix, Vector
from service.model.separable_terms import LARGEST_WEIGHT, SLOPE, SQUARE
from service.solvers.dual_newton.assets import corrected_weights, minimise_assets, snap_weights
from service.solvers.dual_newton.blas import dot, max_abs, subtract
from service.solvers.dual_newton.clock import monotonic
from service.solvers.dual_newton.dual_function import evaluate, line_search, set_lagrangian
from service.solvers.dual_newton.groups import solve_group_duals
from service.solvers.dual_newton.newton import newton_step
from service.solvers.dual_newton.state import (
    DIVERGED_DUAL,
    ROBUST_ROW,
    DualPoint,
    DualStep,
    FirstIterate,
    PackedAssets,
    PackedGroups,
    PackedProgram,
    PackedRisk,
    PackedRows,
)
from service.solvers.dual_newton.theta import least_theta, next_theta, theta_residual
from service.solvers.jit import borrowed, inner, kernel

CONVERGED, STALLED, INFEASIBLE, UNBOUNDED, OUT_OF_TIME = range(5)

_MOST_STEPS = 1000  # a solve usually takes 15 to 40, so this only ends one that cycles
# An inner search ends at this share of the error of the one around it. More accuracy would be
# thrown away by the next outer step, and less would misdirect that step.
_INNER_SHARE = 0.3
_LOOSEST_TOLERANCE = 0.1  # of an inner search: scaled errors of order one say nothing of the answer
_THETA_TOLERANCE = 10  # times the rows', since theta's residual inherits their errors
# Theta then waits for a smaller proximal term, which may be what keeps the risk from responding.
_THETA_STEPS_PER_ANCHOR = 12
# Divides `proximal` at each new anchor. Less takes more anchors; more makes the predictor worse.
_PROXIMAL_REDUCTION = 40.0
_LEAST_PROXIMAL = 1e-8  # times sqrt(n). Below it, rounding in the slopes moves the weights too far
# Theta's residual narrows the bracket only at this many times the Newton error. A smaller one may
# have the wrong sign, and would shut the root out.
_BRACKET_MARGIN = 3.0
# A theta whose curvature is under this share of the proximal term's, or of the further risks',
# hardly moves the weights, so the search does not spend steps there.
_NEGLIGIBLE_CURVATURE = 0.3
_FAR_STEP = 5.0  # half of the largest factor in a step of theta: it says that the root is far off
# Theta times a typical variance is a slope only after it is multiplied by a weight, which may be
# small. So it gets more room than a row's dual does.
_DIVERGED_THETA = 100 * DIVERGED_DUAL
_FIRST_RADIUS = 1.0  # the trust radius starts at the size of a typical scaled dual
_RADIUS_GROWTH = 10.0  # times a step that was taken whole: a diverging dual shows in a few steps
# A predictor's trust radius, as a share of the duals. It is short as no line search guards it.
_PREDICTOR_RADIUS = 0.3
# Of a typical asset's risk. The exposures' residual is relative to the risk, which may be zero.
_LEAST_RISK = 1e-3
_SLOPE_ROUNDING = 2e-15  # relative: about ten roundings, as a slope is a sum of several terms


class OuterSearches(NamedTuple):
    """The state of the search for theta and of the proximal steps."""

    theta: float
    proximal: float  # the curvature of the proximal term
    low: float  # `low` and `high` bracket theta's root, for the present anchor
    high: float
    theta_steps: int  # taken since the anchor moved


@kernel
def iterate(
    program: PackedProgram, first: FirstIterate, tolerance: float, seconds: float
) -> tuple[int, int, float]:
    """Solves the program, in place in the arrays of `first`, for at most about `seconds`.

    `tolerance` bounds the scaled residuals. Returns the outcome, the number of Newton steps, and
    the sum of the duals of the leading risk's limits.
    """
    until = monotonic() + seconds if seconds < inf else inf
    objective, assets, groups = (
        program.objective,
        borrowed(program.assets),
        borrowed(program.groups),
    )
    rows, risk = borrowed(program.rows), borrowed(program.risk)
    weights, duals = first.weights, first.duals
    outer = OuterSearches(
        max(first.theta, least_theta(risk)), first.proximal * sqrt(weights.size), 0.0, inf, 0
    )
    anchor = weights.copy()
    excess, exposure, sigma = evaluate(assets, rows, risk, weights)
    point = _first_point(
        objective, rows, risk, first, excess=excess, exposure=exposure, theta=outer.theta
    )
    set_lagrangian(
        objective, rows, risk, point, theta=outer.theta, proximal=outer.proximal, anchor=anchor
    )
    minimise_assets(assets, point.terms, weights, point.segment)
    if groups.lower.size:
        solve_group_duals(assets, groups, point)
    trust_radius, predicting = _FIRST_RADIUS, False
    for steps in range(1, _MOST_STEPS + 1):
        if until < inf and monotonic() > until:
            return OUT_OF_TIME, steps, 0.0

        # The dual function's gradient, and the Newton step.
        theta, factor_theta = outer.theta, outer.theta + risk.further_theta
        if not predicting:
            excess, exposure, sigma = evaluate(assets, rows, risk, weights)
        exposure_residuals = subtract(exposure, point.exposure)
        residuals = _row_residuals(rows, duals, excess)
        radius = _PREDICTOR_RADIUS * (max_abs(duals) + 1) if predicting else trust_radius
        step = newton_step(
            assets, groups, rows, risk, point,
            theta=theta, residuals=residuals, exposure_residuals=exposure_residuals, radius=radius,
        )  # fmt: skip
        if not step.solved:
            break
        corrected, smooth = corrected_weights(assets, point, step)
        proximal_error = outer.proximal * max_abs(subtract(weights, anchor))
        inner_tolerance = max(min(_INNER_SHARE * proximal_error, _LOOSEST_TOLERANCE), tolerance)
        error = _newton_error(
            rows, risk, duals, residuals, exposure_residuals=exposure_residuals, sigma=sigma
        )

        # Search 1: take the step.
        if predicting or error > max(
            inner_tolerance, _error_floor(risk, point, step, theta, sigma=sigma, smooth=smooth)
        ):
            slope = dot(step.duals, residuals) + factor_theta * dot(
                step.exposure, exposure_residuals
            )
            slope = 0.0 if predicting else slope
            length = line_search(
                assets, groups, rows, risk, point,
                step=step, factor_theta=factor_theta, first_slope=slope,
            )  # fmt: skip
            if length == 1 and not predicting:
                trust_radius = max(trust_radius, _RADIUS_GROWTH * max_abs(step.duals))
            if not predicting and _diverged(rows, groups, point):
                return INFEASIBLE, steps, 0.0
            predicting = False
            continue

        best_sigma = evaluate(assets, rows, risk, corrected)[2] if smooth else sigma
        theta_error = theta_residual(risk, theta, best_sigma)
        if abs(theta_error) > inner_tolerance and outer.theta_steps < _THETA_STEPS_PER_ANCHOR:
            # Search 2: move theta.
            outer = _with_next_theta(
                outer, risk, best_sigma, step.variance_slope,
                theta_error=theta_error, newton_error=error,
            )  # fmt: skip
            if outer.theta * risk.scale**2 > _DIVERGED_THETA and max_abs(risk.priorities) == inf:
                return INFEASIBLE, steps, 0.0
        elif proximal_error > tolerance or abs(theta_error) > _THETA_TOLERANCE * tolerance:
            # Search 3: move the anchor.
            if max_abs(weights) > LARGEST_WEIGHT:
                return UNBOUNDED, steps, 0.0
            outer = _for_next_anchor(outer, risk, best_sigma, step.variance_slope, theta_error)
            _copy(anchor, weights)
        else:
            _finish(assets, point, step, corrected, smooth)
            slack = theta <= least_theta(risk)
            outcome = INFEASIBLE if _diverged(rows, groups, point) else CONVERGED
            return outcome, steps, 0.0 if slack else (theta - 2 * risk.aversion) * best_sigma
        set_lagrangian(
            objective, rows, risk, point, theta=outer.theta, proximal=outer.proximal, anchor=anchor
        )
        predicting = True
    return STALLED, _MOST_STEPS, 0.0


@inner
def _first_point(
    objective: Matrix,
    rows: PackedRows,
    risk: PackedRisk,
    first: FirstIterate,
    excess: Vector,
    exposure: Vector,
    theta: float,
) -> DualPoint:
    """The duals of the exposures and of the regularised rows start at the values that would be
    optimal if the first weights were. `excess` and `exposure` are from `evaluate` at those."""
    duals = first.duals
    duals[ROBUST_ROW] = theta * risk.robust * excess[ROBUST_ROW]
    for j in range(ROBUST_ROW + 1, duals.size):
        if rows.regularisation[j] > 0:
            duals[j] = excess[j] / rows.regularisation[j]
    return DualPoint(
        duals=duals,
        exposure=exposure.copy(),
        common=np.dot(risk.root, exposure),
        terms=objective.copy(),
        weights=first.weights,
        segment=np.zeros(first.weights.size, np.int64),
        group_duals=first.group_duals,
        binding=np.zeros(first.group_duals.size, np.bool_),
    )


@inner
def _row_residuals(rows: PackedRows, duals: Vector, excess: Vector) -> Vector:
    """The dual function's gradient (m,) in the rows' duals."""
    residuals = np.empty(excess.size)
    for j in range(excess.size):
        residuals[j] = excess[j] - rows.regularisation[j] * duals[j]
    return residuals


@inner
def _newton_error(
    rows: PackedRows,
    risk: PackedRisk,
    duals: Vector,
    residuals: Vector,
    exposure_residuals: Vector,
    sigma: float,
) -> float:
    """The size of the projected gradient: the largest residual of a row whose dual has room to
    move that way, or the norm of the exposures' residuals relative to the risk `sigma`."""
    error = sqrt(dot(exposure_residuals, exposure_residuals)) / max(sigma, _LEAST_RISK * risk.scale)
    for j in range(duals.size):
        if duals[j] < rows.dual_upper[j] if residuals[j] > 0 else duals[j] > rows.dual_lower[j]:
            error = max(error, abs(residuals[j]))
    return error


@inner
def _error_floor(
    risk: PackedRisk, point: DualPoint, step: DualStep, theta: float, sigma: float, smooth: bool
) -> float:
    """The Newton error below which another step is useless: because theta is further off than
    that, or because rounding in the slopes causes as much. Rounding counts only if the step is
    `smooth`, since `corrected_weights` then removes it."""
    total = 0.0
    for i in step.free:
        total += ((1 + abs(point.terms[SLOPE, i])) / point.terms[SQUARE, i]) ** 2
    rounding = (
        _SLOPE_ROUNDING * sqrt(total) * max(risk.scale / max(sigma, _LEAST_RISK * risk.scale), 1.0)
    )
    from_theta = min(_INNER_SHARE * abs(theta_residual(risk, theta, sigma)), _LOOSEST_TOLERANCE)
    return max(rounding, from_theta) if smooth else from_theta


@inner
def _with_next_theta(
    outer: OuterSearches,
    risk: PackedRisk,
    sigma: float,
    variance_slope: float,
    theta_error: float,
    newton_error: float,
) -> OuterSearches:
    """Narrows the bracket and takes a step of theta. The range in which theta is too small to move
    the weights is crossed at once, upwards or downwards."""
    theta, proximal, low, high, theta_steps = outer
    if abs(theta_error) > _BRACKET_MARGIN * newton_error:
        low, high = (theta, high) if theta_error > 0 else (low, theta)
    theta = next_theta(risk, theta, sigma, variance_slope, low=low, high=high)
    # The thetas that are negligible beside the proximal term, and beside the further risks.
    beside_proximal = _NEGLIGIBLE_CURVATURE * proximal / (risk.scale**2 * risk.origin.size)
    beside_further = _NEGLIGIBLE_CURVATURE * risk.further_specific_theta
    if theta_error > 0:
        theta = max(theta, beside_proximal if high == inf else 0.0)
        if theta > _FAR_STEP * outer.theta:
            theta = max(theta, min(beside_further, high / _FAR_STEP))
    elif low == 0 and (
        theta < beside_proximal or theta < min(beside_further, outer.theta / _FAR_STEP)
    ):
        theta = 0.0
    return OuterSearches(max(theta, least_theta(risk)), proximal, low, high, theta_steps + 1)


@inner
def _for_next_anchor(
    outer: OuterSearches, risk: PackedRisk, sigma: float, variance_slope: float, theta_error: float
) -> OuterSearches:
    """Lowers the proximal term, and forgets the bracket, which held only for the old anchor. A
    step of theta by less than a factor of two is taken too, as one predictor serves both."""
    theta = outer.theta
    if theta_error != 0 and outer.theta_steps < _THETA_STEPS_PER_ANCHOR:
        guess = next_theta(risk, theta, sigma, variance_slope, low=0.0, high=inf)
        theta = max(guess if 0.5 * theta < guess < 2 * theta else theta, least_theta(risk))
    proximal = max(outer.proximal / _PROXIMAL_REDUCTION, _LEAST_PROXIMAL * sqrt(risk.origin.size))
    return OuterSearches(theta, proximal, 0.0, inf, 0)


@inner
def _finish(
    assets: PackedAssets, point: DualPoint, step: DualStep, corrected: Vector, smooth: bool
) -> None:
    """Writes the corrected weights into `point`, and the duals that go with them."""
    _copy(point.weights, corrected)
    snap_weights(assets, point.weights)
    # The step has no part for the groups' duals, which match the other duals as they stand.
    if smooth and not point.group_duals.size:
        for j in range(point.duals.size):
            point.duals[j] += step.duals[j]


@inner
def _copy(target: Vector, source: Vector) -> None:
    """Slice assignment would do, but adds seconds to the compilation."""
    for i in range(target.size):
        target[i] = source[i]


@inner
def _diverged(rows: PackedRows, groups: PackedGroups, point: DualPoint) -> bool:
    """Whether the dual of any hard row or group is so large that it looks infeasible."""
    for j in range(ROBUST_ROW + 1, point.duals.size):
        if abs(point.duals[j]) > DIVERGED_DUAL and rows.dual_upper[j] - rows.dual_lower[j] == inf:
            return True
    return groups.priority == inf and max_abs(point.group_duals) > DIVERGED_DUAL
