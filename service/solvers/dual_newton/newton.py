"""The Newton step on the multipliers. Only assets that are off their bends take part.

With M = diag(curvature) + theta root root' on those assets and A their row coefficients,

    M move = -(force + A dual_step),    A'move + excess = 0 unless the multiplier is at an end.

M is factorised in the space of the free assets or of the factors, whichever is smaller.
"""

from math import sqrt

import numpy as np

from service.model.arrays import Indices, Matrix, Vector
from service.solvers.dual_newton.blas import (
    add_gram,
    cholesky,
    dot,
    largest,
    solve_lower,
    solve_upper,
)
from service.solvers.dual_newton.box_qp import minimise_in_box, solve_subsystem
from service.solvers.dual_newton.gradients import gradients
from service.solvers.dual_newton.groups import project
from service.solvers.dual_newton.state import Assets, Groups, Point, Risk, Rows, Step
from service.solvers.jit import inner

_BLOCK = 128  # assets per rank update: few enough to stay in the cache


@inner
def newton_step(
    assets: Assets,
    groups: Groups,
    rows: Rows,
    risk: Risk,
    point: Point,
    theta: float,
    excess: Vector,
    drift: Vector,
    reach: float,
) -> Step:
    """`excess` and `drift` are the rows' and the exposure's residuals. Where the rows alone do
    not determine a multiplier, it moves by about `reach`."""
    free, working = _free_assets(point), _working_rows(rows, point.duals, excess)
    count, rank, m = free.size, drift.size, working.size
    columns, curvature = gradients(assets, rows, risk, point, theta, drift, free, working)
    root, lines, theta = risk.root, free, theta + risk.further
    if groups.lower.size:
        root = project(assets, groups, point, free, root, columns, curvature)
        lines = np.arange(count)
    in_factor_space = count > rank
    if in_factor_space:
        factor = _factor_space_system(root, theta, lines, curvature, columns)
        size, solved = rank, factor[rank:]
        gram = factor[rank:, rank:].copy()
    else:
        factor = _asset_space_system(root, theta, lines, curvature)
        size, solved = count, columns
        gram = np.zeros((m + 2, m + 2))
    if not cholesky(factor, size):
        return Step(excess, drift, free, curvature, 0.0, False)

    # gram = columns M^-1 columns'
    noise = np.empty(m)
    for a in range(m + 2):
        solve_lower(factor, size, solved[a])
        if a < m:
            noise[a] = 1e-14 * gram[a, a]
        for b in range(a + 1):
            product = dot(solved[a, :size], solved[b, :size])
            gram[a, b] += -product if in_factor_space else product
            gram[b, a] = gram[a, b]

    system, pull = gram[:m, :m].copy(), np.empty(m)
    low, high = np.empty(m), np.empty(m)
    for a, j in enumerate(working):
        pull[a] = excess[j] - gram[m, a]
        low[a], high[a] = rows.low[j] - point.duals[j], rows.high[j] - point.duals[j]
    damping = max(largest(pull), 1e-12) / reach
    for a, j in enumerate(working):
        system[a, a] += noise[a] + 1e-12 * system[a, a] + damping + rows.give[j]
    change, pinned = minimise_in_box(system, pull, low, high)
    coupling = gram[m + 1, :m].copy()
    variance_slope = gram[m + 1, m + 1] - dot(coupling, solve_subsystem(system, coupling, pinned))

    duals = np.zeros(excess.size)
    mixed = solved[m, :size].copy()
    for a, j in enumerate(working):
        duals[j] = change[a]
        for f in range(size):
            mixed[f] += change[a] * solved[a, f]
    solve_upper(factor, size, mixed)
    exposure, move = drift.copy(), np.empty(count)
    if in_factor_space:
        for f in range(rank):
            exposure[f] -= mixed[f] / sqrt(theta)
        for a, i in enumerate(lines):
            force = columns[m, a] - sqrt(theta) * dot(root[i], mixed)
            for b in range(m):
                force += change[b] * columns[b, a]
            move[a] = -force / curvature[a]
    else:
        for a, i in enumerate(lines):
            move[a] = -mixed[a]
            for f in range(rank):
                exposure[f] -= mixed[a] * root[i, f]
    return Step(duals, exposure, free, move, variance_slope, True)


@inner
def _free_assets(point: Point) -> Indices:
    free, count = np.empty(point.segment.size, np.int64), 0
    for i in range(free.size):
        free[count] = i
        count += int(point.segment[i] >= 0)
    return free[:count]


@inner
def _working_rows(rows: Rows, duals: Vector, excess: Vector) -> Indices:
    """All but those whose multiplier rests at an end and is pushed against it."""
    working, count = np.empty(duals.size, np.int64), 0
    for j in range(duals.size):
        rests_low = duals[j] <= rows.low[j] and excess[j] < -1e-9
        rests_high = duals[j] >= rows.high[j] and excess[j] > 1e-9
        if not (rests_low or rests_high) and rows.low[j] < rows.high[j]:
            working[count] = j
            count += 1
    return working[:count]


@inner
def _factor_space_system(
    root: Matrix, theta: float, free: Indices, curvature: Vector, columns: Matrix
) -> Matrix:
    """B'B plus the factors' identity, for B = curvature^-1/2 [sqrt(theta) root, columns']."""
    rank, extra = root.shape[1], len(columns)
    system = np.zeros((rank + extra, rank + extra))
    block = np.empty((min(_BLOCK, free.size), rank + extra))
    for a, i in enumerate(free):
        line, source = block[a % _BLOCK], root[i]
        scale = 1 / sqrt(curvature[a])
        both = scale * sqrt(theta)
        for f in range(rank):
            line[f] = both * source[f]
        for b in range(extra):
            line[rank + b] = scale * columns[b, a]
        if (a + 1) % _BLOCK == 0 or a + 1 == free.size:
            add_gram(system, block, a % _BLOCK + 1, False)
    for f in range(rank):
        system[f, f] += 1
    return system


@inner
def _asset_space_system(root: Matrix, theta: float, free: Indices, curvature: Vector) -> Matrix:
    system = np.zeros((free.size, free.size))
    block = np.empty((free.size, root.shape[1]))
    scale = sqrt(theta)
    for a, i in enumerate(free):
        system[a, a] = curvature[a]
        for f in range(root.shape[1]):
            block[a, f] = scale * root[i, f]
    if free.size:
        add_gram(system, block, free.size, True)
    return system
