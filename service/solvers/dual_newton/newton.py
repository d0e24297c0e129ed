"""The Newton step on the duals.

An asset at a bound or a kink does not move for a small change in the duals, so only the free
assets enter the Hessian. On those, let C be the diagonal of their curvatures, G their rows of the
root, and A the rows' gradients, a column for each. Let q be the Lagrangian's gradient in the
weights, e the rows' residuals, d the exposures', R the regularisation, and t `factor_theta`. The
changes dw in the weights, du in the exposures' duals and dy in the rows' duals solve

    C dw + t G du + A dy = -q,        du = d + G'dw,        A'dw + e = R dy.

Eliminating du and then dw leaves, with M = C + t G G' and p = q + t G d,

    (A'M^-1 A + R) dy = e - A'M^-1 p,        dw = -M^-1 (p + A dy).

The duals have bounds, so the first of these is solved as a quadratic program in a box. M is
factorised as it is if the free assets are no more than the factors. Otherwise Woodbury's identity
needs only the factors' matrix K = I + t G'C^-1 G:

    M^-1 = C^-1 - t C^-1 G K^-1 G'C^-1.
"""

from math import sqrt

import numpy as np

from service.model.arrays import Indices, Matrix, Vector
from service.model.separable_terms import IMPACT, KINKS, SLOPE, SQUARE
from service.solvers.dual_newton.assets import LEAST_ROOT_TRADE
from service.solvers.dual_newton.blas import (
    add_gram,
    cholesky,
    dot,
    max_abs,
    solve_lower,
    solve_upper,
)
from service.solvers.dual_newton.box_qp import minimise_in_box, solve_subsystem
from service.solvers.dual_newton.groups import eliminate_groups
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
from service.solvers.jit import inner

_BLOCK = 128  # assets per rank update: few enough to stay in the cache
# Woodbury's identity subtracts from A'C^-1 A, and may leave only rounding. This share of that
# matrix's diagonal, some tens of roundings, is added back so that the result stays definite.
_CANCELLATION = 1e-14
_RIDGE = 1e-12  # of the diagonal: lets dependent rows factorise, and hardly shortens a step
_LEAST_RIGHT_SIDE = 1e-12  # keeps the damping positive when the residuals are all zero
# A row with its dual at a bound leaves the system only if its residual points outwards by this
# much. One that is nearer may come to bind within the step.
_INACTIVE_MARGIN = 1e-9


@inner
def newton_step(
    assets: PackedAssets,
    groups: PackedGroups,
    rows: PackedRows,
    risk: PackedRisk,
    point: DualPoint,
    theta: float,
    residuals: Vector,
    exposure_residuals: Vector,
    radius: float,
) -> DualStep:
    """`residuals` (m,) is e, and `exposure_residuals` (k,) is d.

    The system is damped as by Levenberg and Marquardt, so that a dual in which the dual function
    has no curvature moves by at most about the trust `radius`.
    """
    # The columns [A, p, z], where z is the gradient of risk^2 / 2.
    free, working = _free_assets(point), _working_rows(rows, point.duals, residuals)
    count, rank, m = free.size, exposure_residuals.size, working.size
    columns, curvature = _gradients(
        assets, rows, risk, point,
        theta=theta, exposure_residuals=exposure_residuals, free=free, working=working,
    )  # fmt: skip
    root, root_rows, factor_theta = risk.root, free, theta + risk.further_theta
    if groups.lower.size:
        root = eliminate_groups(
            assets, groups, point, free, root=root, columns=columns, curvature=curvature
        )
        root_rows = np.arange(count)

    # Factorise K or M as L L'.
    in_factor_space = count > rank
    if in_factor_space:
        factor = _factor_space_system(root, factor_theta, root_rows, curvature, columns)
        size, solved = rank, factor[rank:]
        gram = factor[rank:, rank:].copy()
    else:
        factor = _asset_space_system(root, factor_theta, root_rows, curvature)
        size, solved = count, columns
        gram = np.zeros((m + 2, m + 2))
    if not cholesky(factor, size):
        return DualStep(residuals, exposure_residuals, free, curvature, 0.0, False)

    # gram = [A, p, z]' M^-1 [A, p, z]. Each row of `solved` becomes L^-1 times what it was: a
    # column, or in the factors' space sqrt(t) G'C^-1 times a column.
    rounding = np.empty(m)
    for a in range(m + 2):
        solve_lower(factor, size, solved[a])
        if a < m:
            rounding[a] = _CANCELLATION * gram[a, a]
        for b in range(a + 1):
            product = dot(solved[a, :size], solved[b, :size])
            gram[a, b] += -product if in_factor_space else product
            gram[b, a] = gram[a, b]

    # dy, from the quadratic program in the box that the duals' bounds leave.
    system, right_side = gram[:m, :m].copy(), np.empty(m)
    low, high = np.empty(m), np.empty(m)
    for a, j in enumerate(working):
        right_side[a] = residuals[j] - gram[m, a]
        low[a], high[a] = rows.dual_lower[j] - point.duals[j], rows.dual_upper[j] - point.duals[j]
    damping = max(max_abs(right_side), _LEAST_RIGHT_SIDE) / radius
    for a, j in enumerate(working):
        system[a, a] += rounding[a] + _RIDGE * system[a, a] + damping + rows.regularisation[j]
    change, active = minimise_in_box(system, right_side, low, high)

    # The risk's response to theta: z'M^-1 z, less the part that the binding rows prevent.
    coupling = gram[m + 1, :m].copy()
    variance_slope = gram[m + 1, m + 1] - dot(coupling, solve_subsystem(system, coupling, active))

    # dw and du, by back substitution. `solution` is -dw, or in the factors' space -sqrt(t) G'dw.
    duals = np.zeros(residuals.size)
    solution = solved[m, :size].copy()
    for a, j in enumerate(working):
        duals[j] = change[a]
        for f in range(size):
            solution[f] += change[a] * solved[a, f]
    solve_upper(factor, size, solution)
    exposure, move = exposure_residuals.copy(), np.empty(count)
    if in_factor_space:
        for f in range(rank):
            exposure[f] -= solution[f] / sqrt(factor_theta)
        for a, i in enumerate(root_rows):
            slope = columns[m, a] - sqrt(factor_theta) * dot(root[i], solution)
            for b in range(m):
                slope += change[b] * columns[b, a]
            move[a] = -slope / curvature[a]
    else:
        for a, i in enumerate(root_rows):
            move[a] = -solution[a]
            for f in range(rank):
                exposure[f] -= solution[a] * root[i, f]
    return DualStep(
        duals=duals,
        exposure=exposure,
        free=free,
        weights=move,
        variance_slope=variance_slope,
        solved=True,
    )


@inner
def _free_assets(point: DualPoint) -> Indices:
    free, count = np.empty(point.segment.size, np.int64), 0
    for i in range(free.size):
        free[count] = i
        count += int(point.segment[i] >= 0)
    return free[:count]


@inner
def _working_rows(rows: PackedRows, duals: Vector, residuals: Vector) -> Indices:
    """The rows whose duals may move: all but those that the gradient holds against a bound."""
    working, count = np.empty(duals.size, np.int64), 0
    for j in range(duals.size):
        held_low = duals[j] <= rows.dual_lower[j] and residuals[j] < -_INACTIVE_MARGIN
        held_high = duals[j] >= rows.dual_upper[j] and residuals[j] > _INACTIVE_MARGIN
        if not (held_low or held_high) and rows.dual_lower[j] < rows.dual_upper[j]:
            working[count] = j
            count += 1
    return working[:count]


@inner
def _gradients(
    assets: PackedAssets,
    rows: PackedRows,
    risk: PackedRisk,
    point: DualPoint,
    theta: float,
    exposure_residuals: Vector,
    free: Indices,
    working: Indices,
) -> tuple[Matrix, Vector]:
    """[A, p, z]' of shape (working + 2, free), where z is the gradient of risk^2 / 2; and the
    diagonal of C. The part q of p is only rounding, unless theta or the anchor has just moved."""
    m, weights, terms, centres = working.size, point.weights, point.terms, assets.centres
    columns, curvature = np.zeros((m + 2, free.size)), np.empty(free.size)
    basis = np.empty((len(terms), free.size))  # the derivative of each kind's function
    robust = point.duals[ROBUST_ROW] / theta
    for a, i in enumerate(free):
        w, segment = weights[i], point.segment[i]
        basis[SLOPE, a], basis[SQUARE, a], curvature[a] = 1.0, w, terms[SQUARE, i]
        slope = terms[SLOPE, i] + assets.slopes[segment, i] + curvature[a] * w
        for p in assets.kinked:
            basis[KINKS + p, a] = 1.0 if assets.edges[segment, i] >= centres[p, i] else -1.0
            slope += terms[KINKS + p, i] * basis[KINKS + p, a]
        if assets.has_impact:
            root_trade = sqrt(abs(w - centres[HOLDINGS, i]))
            basis[IMPACT, a] = 1.5 * root_trade * np.sign(w - centres[HOLDINGS, i])
            slope += terms[IMPACT, i] * basis[IMPACT, a]
            curvature[a] += 0.75 * terms[IMPACT, i] / max(root_trade, LEAST_ROOT_TRADE)
        x, common_residual = w - risk.origin[i], dot(risk.root[i], exposure_residuals)
        columns[m, a] = slope + (theta + risk.further_theta) * common_residual
        columns[m + 1, a] = point.common[i] + common_residual + risk.specific[i] * x
        if risk.robust > 0:
            columns[m + 1, a] += robust * rows.coefficients[ROBUST_ROW, i] * np.sign(x)
    b = 0
    for t, row in enumerate(rows.term_row):  # a merge, as both these and `working` are in order
        while b < m and working[b] < row:
            b += 1
        if b < m and working[b] == row:
            coefficients, slopes = rows.coefficients[rows.term_vector[t]], basis[rows.term_kind[t]]
            for a, i in enumerate(free):
                columns[b, a] += coefficients[i] * slopes[a]
    return columns, curvature


@inner
def _factor_space_system(
    root: Matrix, factor_theta: float, root_rows: Indices, curvature: Vector, columns: Matrix
) -> Matrix:
    """The lower triangle of B'B for B = C^-1/2 [sqrt(t) G, A, p, z], with the identity added to its
    leading block, which is then K. One pass gives every product that Woodbury's identity needs."""
    rank, extra = root.shape[1], len(columns)
    system = np.zeros((rank + extra, rank + extra))
    block = np.empty((min(_BLOCK, root_rows.size), rank + extra))
    for a, i in enumerate(root_rows):
        target, loadings = block[a % _BLOCK], root[i]
        scale = 1 / sqrt(curvature[a])
        loading_scale = scale * sqrt(factor_theta)
        for f in range(rank):
            target[f] = loading_scale * loadings[f]
        for b in range(extra):
            target[rank + b] = scale * columns[b, a]
        if (a + 1) % _BLOCK == 0 or a + 1 == root_rows.size:
            add_gram(system, block, a % _BLOCK + 1, False)
    for f in range(rank):
        system[f, f] += 1
    return system


@inner
def _asset_space_system(
    root: Matrix, factor_theta: float, root_rows: Indices, curvature: Vector
) -> Matrix:
    """The lower triangle of M = C + t G G', where G is root[root_rows]."""
    system = np.zeros((root_rows.size, root_rows.size))
    block = np.empty((root_rows.size, root.shape[1]))
    scale = sqrt(factor_theta)
    for a, i in enumerate(root_rows):
        system[a, a] = curvature[a]
        for f in range(root.shape[1]):
            block[a, f] = scale * root[i, f]
    if root_rows.size:
        add_gram(system, block, root_rows.size, True)
    return system
