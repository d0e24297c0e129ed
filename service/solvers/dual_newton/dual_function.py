"""The dual function: its Lagrangian, its gradient, and a line search along it.

With x = w - origin, duals y for the rows h(w), and the dual factor_theta u for root'x,

    L(w) = objective(w) + theta specific'x^2 / 2 + proximal |w - anchor|^2 / 2
           + y'(h(w) - bound) + factor_theta u'root'x
    g(y, u) = min_w L(w) - factor_theta |u|^2 / 2 - regularisation'y^2 / 2

L separates by asset, and g is concave. At the minimiser w, the gradient of g is

    h(w) - bound - regularisation y  in y,        factor_theta (root'x - u)  in u.

In the code, y is `DualPoint.duals` and u is `DualPoint.exposure`. Only the slope of g is ever
computed, and never its value.
"""

from math import sqrt

import numpy as np

from service.model.arrays import Indices, Matrix, Vector
from service.model.separable_terms import IMPACT, KINKS, SLOPE, SQUARE
from service.solvers.dual_newton.assets import minimise_assets
from service.solvers.dual_newton.blas import dot
from service.solvers.dual_newton.groups import solve_group_duals
from service.solvers.dual_newton.state import (
    HOLDINGS,
    ROBUST_ROW,
    DualPoint,
    DualStep,
    PackedAssets,
    PackedGroups,
    PackedRisk,
    PackedRows,
)
from service.solvers.jit import inner, kernel

_MOST_TRIALS = 60  # of a line search; it only ends one whose slope is lost in rounding
# A line search ends once the slope is between these shares of the first. The range is wide since
# the next Newton step does more than another trial would, and lopsided since the dual function
# may fall steeply beyond its maximum.
_LEAST_SLOPE, _MOST_SLOPE = -0.01, 0.2
# False position is slow if the maximum is orders of magnitude nearer than the far end. So one
# trial in this many is the geometric mean of the ends, and the others keep its fast convergence.
_GEOMETRIC_EVERY = 3
_LEAST_NEAR_END = 1e-3  # of the far end, in that mean, since the near end starts at zero
# A vector is sparse with coefficients for at most one in this many assets. With more, the
# vectorised loop over all of them beats indexing.
_SPARSITY = 8


@kernel
def sparse_patterns(coefficients: Matrix) -> tuple[Indices, Indices]:
    """`PackedRows.nonzero` and `PackedRows.nonzero_starts`, for `coefficients` (V, n)."""
    vectors, size = coefficients.shape
    nonzero = np.empty(vectors * (size // _SPARSITY), np.int64)
    starts = np.zeros(vectors + 1, np.int64)
    for v in range(vectors):
        count, end = 0, starts[v]
        for i in range(size):
            count += int(coefficients[v, i] != 0)
        for i in range(size if count <= size // _SPARSITY else 0):
            if coefficients[v, i] != 0:
                nonzero[end] = i
                end += 1
        starts[v + 1] = end
    return nonzero, starts


@inner
def _add_rows(rows: PackedRows, duals: Vector, terms: Matrix, destinations: Indices) -> None:
    """Adds the coefficients of each term t, times its row's dual, to terms[destinations[t]]."""
    for t in range(destinations.size):
        dual = duals[rows.term_row[t]]
        if dual != 0:
            v = rows.term_vector[t]
            target, coefficients = terms[destinations[t]], rows.coefficients[v]
            first, end = rows.nonzero_starts[v], rows.nonzero_starts[v + 1]
            for k in range(first, end):
                target[rows.nonzero[k]] += dual * coefficients[rows.nonzero[k]]
            for i in range(target.size if first == end else 0):
                target[i] += dual * coefficients[i]


@inner
def set_lagrangian(
    objective: Matrix,
    rows: PackedRows,
    risk: PackedRisk,
    point: DualPoint,
    theta: float,
    proximal: float,
    anchor: Vector,
) -> None:
    """Computes `point.terms` afresh from the duals, and leaves the weights as they are. It also
    sets the robust row's regularisation, which depends on theta."""
    terms, common = point.terms, point.common
    for kind in range(len(objective)):
        for i in range(anchor.size):
            terms[kind, i] = objective[kind, i]
    for i in range(anchor.size):
        specific = theta * risk.specific[i]
        terms[SQUARE, i] += specific + proximal
        terms[SLOPE, i] += (
            (theta + risk.further_theta) * common[i]
            - specific * risk.origin[i]
            - proximal * anchor[i]
        )
    _add_rows(rows, point.duals, terms, rows.term_kind)
    rows.regularisation[ROBUST_ROW] = 1 / (theta * risk.robust) if risk.robust > 0 else 0.0


@inner
def evaluate(
    assets: PackedAssets, rows: PackedRows, risk: PackedRisk, weights: Vector
) -> tuple[Vector, Vector, float]:
    """At these weights: each row's value less its bound (m,), root'x (k,), and the leading risk."""
    excess, total = np.empty(rows.bound.size), 0.0
    for j in range(excess.size):
        excess[j] = -rows.bound[j]
    for t, v in enumerate(rows.term_vector):
        if t and v == rows.term_vector[t - 1]:  # the other bound of the same sum
            excess[rows.term_row[t]] += total
            continue
        coefficients, kind, total = rows.coefficients[v], rows.term_kind[t], 0.0
        centre = assets.centres[kind - KINKS if kind >= KINKS else HOLDINGS]
        if kind == SLOPE and rows.nonzero_starts[v] < rows.nonzero_starts[v + 1]:
            for k in range(rows.nonzero_starts[v], rows.nonzero_starts[v + 1]):
                total += coefficients[rows.nonzero[k]] * weights[rows.nonzero[k]]
        elif kind == SLOPE:
            total = dot(coefficients, weights)
        elif kind >= KINKS:
            for i in range(weights.size):
                total += coefficients[i] * abs(weights[i] - centre[i])
        else:
            for i in range(weights.size):
                total += coefficients[i] * _curved_term(kind, weights[i], centre[i])
        excess[rows.term_row[t]] += total
    x = np.empty(weights.size)
    variance = 0.0
    for i in range(weights.size):
        x[i] = weights[i] - risk.origin[i]
        variance += risk.specific[i] * x[i] * x[i]
    exposure = np.dot(x, risk.root)
    variance += dot(exposure, exposure) + risk.robust * excess[ROBUST_ROW] ** 2
    return excess, exposure, sqrt(variance)


@inner
def _curved_term(kind: int, weight: float, holding: float) -> float:
    """The function that a coefficient of the kind IMPACT or SQUARE multiplies."""
    traded = abs(weight - holding)
    return traded * sqrt(traded) if kind == IMPACT else weight * weight / 2


@inner
def line_search(
    assets: PackedAssets,
    groups: PackedGroups,
    rows: PackedRows,
    risk: PackedRisk,
    point: DualPoint,
    step: DualStep,
    factor_theta: float,
    first_slope: float,
) -> float:
    """Moves `point` along `step` until the dual function about stops rising, and returns the
    length taken, which is at most 1.

    `first_slope` is the function's slope at the start. Unless it is positive, the whole step is
    taken. A trial costs O(n), since the Lagrangian's coefficients are linear in the length.
    """
    # The change in those coefficients over a whole step, and their values before it.
    size, kinds = point.weights.size, rows.kinds
    common = np.dot(risk.root, step.exposure)
    change, before = np.zeros((kinds.size, size)), np.empty((kinds.size, size))
    for i in range(size):
        change[0, i] = factor_theta * common[i]
    _add_rows(rows, step.duals, change, rows.term_slot)
    for slot, kind in enumerate(kinds):
        for i in range(size):
            before[slot, i] = point.terms[kind, i]
    # The curvature along the step of the dual function's two quadratic terms.
    curvature = factor_theta * dot(step.exposure, step.exposure)
    for j in range(step.duals.size):
        curvature += rows.regularisation[j] * step.duals[j] ** 2
    start = point.weights.copy()

    # The slope is monotone, so false position closes in on its zero. By the Illinois rule, an end
    # that is kept twice running has its slope halved.
    length, near, far, near_slope, far_slope, last_sign = 1.0, 0.0, 1.0, first_slope, 0.0, 0
    for trial in range(1, _MOST_TRIALS + 1):
        for slot, kind in enumerate(kinds):
            _set_along(point.terms[kind], before[slot], change[slot], length)
        minimise_assets(assets, point.terms, point.weights, point.segment)
        if groups.lower.size:
            solve_group_duals(assets, groups, point)
        if first_slope <= 0 or trial == _MOST_TRIALS:
            break
        slope = (
            first_slope
            - length * curvature
            + _slope_change(assets, kinds, change, start, point.weights)
        )
        if (trial == 1 and slope >= 0) or (
            _LEAST_SLOPE * first_slope <= slope <= _MOST_SLOPE * first_slope
        ):
            break
        if slope > 0:
            far_slope *= 0.5 if last_sign > 0 else 1.0
            near, near_slope, last_sign = length, slope, 1
        else:
            near_slope *= 0.5 if last_sign < 0 else 1.0
            far, far_slope, last_sign = length, slope, -1
        length = near + (far - near) * near_slope / (near_slope - far_slope)
        if trial % _GEOMETRIC_EVERY == 0:
            length = sqrt(max(near, _LEAST_NEAR_END * far) * far)

    # Move the duals. One that was sent to a bound must land on it exactly, in spite of rounding.
    _set_along(point.common, point.common, common, length)
    _set_along(point.exposure, point.exposure, step.exposure, length)
    for j in range(point.duals.size):
        dual = point.duals[j] + length * step.duals[j]
        if length == 1 and step.duals[j] == rows.dual_upper[j] - point.duals[j]:
            dual = rows.dual_upper[j]
        elif length == 1 and step.duals[j] == rows.dual_lower[j] - point.duals[j]:
            dual = rows.dual_lower[j]
        point.duals[j] = min(max(dual, rows.dual_lower[j]), rows.dual_upper[j])
    return length


@inner
def _set_along(target: Vector, start: Vector, change: Vector, length: float) -> None:
    for i in range(target.size):
        target[i] = start[i] + length * change[i]


@inner
def _slope_change(
    assets: PackedAssets, kinds: Indices, change: Matrix, before: Vector, after: Vector
) -> float:
    """What the weights' move from `before` to `after` adds to the dual function's slope along a
    step. It is the difference between the two of the terms whose coefficients are `change`."""
    total = 0.0
    for slot, kind in enumerate(kinds):
        rates, centre = change[slot], assets.centres[kind - KINKS if kind >= KINKS else HOLDINGS]
        if kind == SLOPE:
            for i in range(rates.size):
                total += rates[i] * (after[i] - before[i])
        elif kind >= KINKS:
            for i in range(rates.size):
                total += rates[i] * (abs(after[i] - centre[i]) - abs(before[i] - centre[i]))
        else:
            for i in range(rates.size):
                rise = _curved_term(kind, after[i], centre[i]) - _curved_term(
                    kind, before[i], centre[i]
                )
                total += rates[i] * rise
    return total
