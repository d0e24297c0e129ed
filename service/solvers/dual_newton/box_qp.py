"""The small quadratic program over the row multipliers that each Newton step solves."""

import numpy as np

from service.model.arrays import Matrix, Vector
from service.solvers.dual_newton.blas import cholesky, dot, less, solve_lower, solve_upper
from service.solvers.jit import inner, kernel

_MOST_STEPS = 60  # any number of them gives an ascent direction


@inner
def solve_subsystem(matrix: Matrix, vector: Vector, pinned: Vector) -> Vector:
    """Solve matrix x = vector in the entries that are not pinned; the others are zero."""
    loose, size = np.empty(vector.size, np.int64), 0
    for j in range(vector.size):
        loose[size] = j
        size += int(pinned[j] == 0)
    factor, part, answer = np.empty((size, size)), np.empty(size), np.zeros(vector.size)
    for a in range(size):
        part[a] = vector[loose[a]]
        for b in range(a + 1):
            factor[a, b] = matrix[loose[a], loose[b]]
    if cholesky(factor, size):
        solve_lower(factor, size, part)
        solve_upper(factor, size, part)
        for a in range(size):
            answer[loose[a]] = part[a]
    return answer


@inner
def minimise_in_box(
    matrix: Matrix, pull: Vector, low: Vector, high: Vector
) -> tuple[Vector, Vector]:
    """Minimise x' matrix x / 2 - pull'x over low <= x <= high, a box around zero, by projected
    Newton steps. Returns x and, for each entry, -1 or 1 if it is pinned at its low or high end."""
    size = pull.size
    x, pinned, force = np.zeros(size), np.zeros(size), pull.copy()
    for _ in range(_MOST_STEPS):
        move = solve_subsystem(matrix, force, pinned)
        clear = 1.0  # the share of the move before it meets the box
        for j in range(size):
            if move[j] != 0:
                clear = min(clear, ((high[j] if move[j] > 0 else low[j]) - x[j]) / move[j])
        share = (
            _best_share(matrix, force, move, less(low, x), less(high, x), clear)
            if 0 < clear < 1
            else clear
        )
        for j in range(size):
            if move[j] != 0:
                end = high[j] if move[j] > 0 else low[j]
                if (end - x[j]) / move[j] <= share:
                    x[j], pinned[j] = end, np.sign(move[j])
                else:
                    x[j] += share * move[j]
        settled = clear == 1
        for j in range(size):
            force[j] = pull[j] - dot(matrix[j], x)
            if clear == 1 and pinned[j] * force[j] < 0:
                pinned[j], settled = 0.0, False
        if settled:
            break
    return x, pinned


@inner
def _best_share(
    matrix: Matrix, force: Vector, move: Vector, low: Vector, high: Vector, clear: float
) -> float:
    """Going on along the box's faces pins many entries for the price of one factorisation."""
    best, most = clear, clear * (1 - clear / 2) * dot(force, move)
    share, step = 1.0, np.empty(move.size)
    while share > max(clear, 1e-6):
        for j in range(move.size):
            step[j] = min(max(share * move[j], low[j]), high[j])
        gain = 0.0
        for j in range(move.size):
            gain += step[j] * (force[j] - dot(matrix[j], step) / 2)
        if gain > most:
            best, most = share, gain
        share /= 3
    return best


@kernel
def solve_box_qp(matrix: Matrix, pull: Vector, low: Vector, high: Vector) -> tuple[Vector, Vector]:
    """`minimise_in_box`, for callers in Python."""
    return minimise_in_box(matrix, pull, low, high)
