"""The small quadratic program over the row multipliers that each Newton step solves."""

import numpy as np

from service.model.arrays import Matrix, Vector
from service.solvers.jit import kernel
from service.solvers.structured.blas import cholesky, dot, solve_lower, solve_upper


@kernel
def solve_subsystem(matrix: Matrix, vector: Vector, pinned: Vector) -> Vector:
    """Solve matrix x = vector in the entries that are not pinned; the others are zero."""
    size = vector.size
    factor, answer = matrix.copy(), vector.copy()
    for j in range(size):
        if pinned[j]:
            for other in range(size):
                factor[j, other] = factor[other, j] = 0.0
            factor[j, j], answer[j] = 1.0, 0.0
    if not cholesky(factor, size):
        return np.zeros(size)
    solve_lower(factor, size, answer)
    solve_upper(factor, size, answer)
    return answer


@kernel
def minimise_in_box(
    matrix: Matrix, pull: Vector, low: Vector, high: Vector
) -> tuple[Vector, Vector]:
    """Minimise x' matrix x / 2 - pull'x over low <= x <= high, a box around zero.

    Returns x and, for each entry, -1 or 1 if it is pinned at its low or high end.
    """
    size = pull.size
    x, pinned, force = np.zeros(size), np.zeros(size), pull.copy()
    for _ in range(10 + 4 * size):
        move = solve_subsystem(matrix, force, pinned)
        share = 1.0
        for j in range(size):
            if move[j] != 0:
                share = min(share, ((high[j] if move[j] > 0 else low[j]) - x[j]) / move[j])
        for j in range(size):
            if move[j] != 0:
                end = high[j] if move[j] > 0 else low[j]
                if (end - x[j]) / move[j] <= share:
                    x[j], pinned[j] = end, np.sign(move[j])
                else:
                    x[j] += share * move[j]
        worst, release = 0.0, -1
        for j in range(size):
            force[j] = pull[j] - dot(matrix[j], x)
            if pinned[j] * force[j] < worst:
                worst, release = pinned[j] * force[j], j
        if share == 1:
            if release < 0:
                break
            pinned[release] = 0.0
    return x, pinned
