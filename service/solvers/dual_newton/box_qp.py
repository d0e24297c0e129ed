"""A small dense quadratic program in a box, by an active-set method with projected searches:

    minimise  x' matrix x / 2 - right_side'x    subject to  low <= x <= high.

The matrix is positive definite, and the box contains zero, where the method starts. Each step is
Newton's in the entries that are not held at a bound. The dual Newton method solves one of these
for each change in its duals.
"""

import numpy as np

from service.model.arrays import Matrix, Vector
from service.solvers.dual_newton.blas import cholesky, dot, solve_lower, solve_upper, subtract
from service.solvers.jit import inner, kernel

# Each step costs a factorisation. Stopping early is safe: no step raises the objective, so the
# caller still gets a direction of ascent for its dual function.
_MOST_STEPS = 60
_BACKTRACKING = 3  # divides the length in a projected search, which need only be roughly right
_SHORTEST_LENGTH = 1e-6  # ends that search after 13 trials, however near the first bound is


@inner
def solve_subsystem(matrix: Matrix, vector: Vector, active: Vector) -> Vector:
    """Solves matrix x = vector in the entries where `active` is zero. The other entries of x are
    zero, and so are all of them if that part of the matrix is not positive definite."""
    free, size = np.empty(vector.size, np.int64), 0
    for j in range(vector.size):
        free[size] = j
        size += int(active[j] == 0)
    factor, part, answer = np.empty((size, size)), np.empty(size), np.zeros(vector.size)
    for a in range(size):
        part[a] = vector[free[a]]
        for b in range(a + 1):
            factor[a, b] = matrix[free[a], free[b]]
    if cholesky(factor, size):
        solve_lower(factor, size, part)
        solve_upper(factor, size, part)
        for a in range(size):
            answer[free[a]] = part[a]
    return answer


@inner
def minimise_in_box(
    matrix: Matrix, right_side: Vector, low: Vector, high: Vector
) -> tuple[Vector, Vector]:
    """Returns x and the active set: -1 for an entry that is held at `low`, 1 for one that is held
    at `high`, and 0 for the others."""
    size = right_side.size
    x, active, residual = np.zeros(size), np.zeros(size), right_side.copy()
    for _ in range(_MOST_STEPS):
        move = solve_subsystem(matrix, residual, active)
        feasible = 1.0  # the length of the move at which it first meets a bound
        for j in range(size):
            if move[j] != 0:
                feasible = min(feasible, ((high[j] if move[j] > 0 else low[j]) - x[j]) / move[j])
        length = (
            _projected_search(
                matrix, residual, move,
                low=subtract(low, x), high=subtract(high, x), feasible=feasible,
            )
            if 0 < feasible < 1
            else feasible
        )  # fmt: skip
        for j in range(size):
            if move[j] != 0:
                end = high[j] if move[j] > 0 else low[j]
                if (end - x[j]) / move[j] <= length:
                    x[j], active[j] = end, np.sign(move[j])
                else:
                    x[j] += length * move[j]
        # A whole step reaches the minimum on this face. Release the entries that would go inwards.
        optimal = feasible == 1
        for j in range(size):
            residual[j] = right_side[j] - dot(matrix[j], x)
            if feasible == 1 and active[j] * residual[j] < 0:
                active[j], optimal = 0.0, False
        if optimal:
            break
    return x, active


@inner
def _projected_search(
    matrix: Matrix, residual: Vector, move: Vector, low: Vector, high: Vector, feasible: float
) -> float:
    """The length, from `feasible` to 1, at which the move lowers the objective most once it is
    clipped to [low, high]. Going past the first bound activates many for one factorisation."""
    best, best_gain = feasible, feasible * (1 - feasible / 2) * dot(residual, move)
    length, step = 1.0, np.empty(move.size)
    while length > max(feasible, _SHORTEST_LENGTH):
        for j in range(move.size):
            step[j] = min(max(length * move[j], low[j]), high[j])
        gain = 0.0
        for j in range(move.size):
            gain += step[j] * (residual[j] - dot(matrix[j], step) / 2)
        if gain > best_gain:
            best, best_gain = length, gain
        length /= _BACKTRACKING
    return best


@kernel
def solve_box_qp(
    matrix: Matrix, right_side: Vector, low: Vector, high: Vector
) -> tuple[Vector, Vector]:
    """`minimise_in_box`, for callers in Python."""
    return minimise_in_box(matrix, right_side, low, high)
