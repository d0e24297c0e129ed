"""Dense linear algebra for the kernels.

Numba lacks BLAS's dsyrk and an in-place dpotrf, so SciPy's are bound here. They are bound by name,
since a kernel that holds an address cannot be cached. The rest are loops, which compile much
faster than NumPy's equivalents.

Arrays are in row order, and symmetric ones use their lower triangle. Fortran sees each array
transposed, so it is told to use the upper one. It takes every argument by pointer, which is why
flags and sizes are put in small arrays.
"""

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from service.model.arrays import Matrix, Vector
from service.solvers.jit import inner

_CHAR, _INT, _REAL = (types.CPointer(kind) for kind in (types.uint8, types.int32, types.float64))


def _bind(library: str, name: str, *arguments: types.Type) -> types.ExternalFunction:
    """A routine of scipy.linalg's `library`, which kernels can call with these types."""
    symbol = f"markowitz_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.{library}", name))
    return types.ExternalFunction(symbol, types.void(*arguments))


_dsyrk = _bind(
    "cython_blas", "dsyrk", _CHAR, _CHAR, _INT, _INT, _REAL, _REAL, _INT, _REAL, _REAL, _INT
)
_dpotrf = _bind("cython_lapack", "dpotrf", _CHAR, _INT, _REAL, _INT, _INT)
_UPPER, _PLAIN, _TRANSPOSED = ord("U"), ord("N"), ord("T")


@inner
def add_gram(target: Matrix, block: Matrix, rows: int, of_rows: bool) -> None:
    """With B = block[:rows], adds B B' to `target` if `of_rows`, and otherwise B'B."""
    width = block.shape[1]
    flags = np.empty(2, np.uint8)
    flags[0], flags[1] = _UPPER, _TRANSPOSED if of_rows else _PLAIN
    sizes = np.empty(4, np.int32)  # the result's order, the inner dimension, and the two strides
    sizes[0], sizes[1] = (rows, width) if of_rows else (width, rows)
    sizes[2], sizes[3] = width, target.shape[1]
    one = np.empty(1)
    one[0] = 1.0
    _dsyrk(  # uplo, trans, n, k, alpha, a, lda, beta, c, ldc
        flags.ctypes,
        flags[1:].ctypes,
        sizes.ctypes,
        sizes[1:].ctypes,
        one.ctypes,
        block.ctypes,
        sizes[2:].ctypes,
        one.ctypes,
        target.ctypes,
        sizes[3:].ctypes,
    )


@inner
def cholesky(matrix: Matrix, size: int) -> bool:
    """Overwrites matrix[:size, :size] with L, where L L' is that block. Returns whether it could,
    which is whether the block is positive definite."""
    if size == 0:
        return True
    flags = np.empty(1, np.uint8)
    flags[0] = _UPPER
    sizes = np.empty(3, np.int32)  # the order, the stride, and the status that LAPACK returns
    sizes[0], sizes[1] = size, matrix.shape[1]
    _dpotrf(flags.ctypes, sizes.ctypes, matrix.ctypes, sizes[1:].ctypes, sizes[2:].ctypes)
    return bool(sizes[2] == 0)


@inner
def solve_lower(factor: Matrix, size: int, vector: Vector) -> None:
    """Overwrites vector[:size] with L^-1 times it, for the L that `cholesky` left in `factor`."""
    for i in range(size):
        total = vector[i]
        for j in range(i):
            total -= factor[i, j] * vector[j]
        vector[i] = total / factor[i, i]


@inner
def solve_upper(factor: Matrix, size: int, vector: Vector) -> None:
    """Overwrites vector[:size] with L'^-1 times it, for the L that `cholesky` left in `factor`."""
    for i in range(size - 1, -1, -1):
        entry = vector[i] / factor[i, i]
        vector[i] = entry
        for j in range(i):
            vector[j] -= factor[i, j] * entry


@inner
def dot(left: Vector, right: Vector) -> float:
    total = 0.0
    for i in range(left.size):
        total += left[i] * right[i]
    return total


@inner
def max_abs(vector: Vector) -> float:
    size = 0.0
    for i in range(vector.size):
        size = max(size, abs(vector[i]))
    return size


@inner
def subtract(left: Vector, right: Vector) -> Vector:
    """left - right. Each use of that operator would add a third of a second to the compilation."""
    difference = np.empty(left.size)
    for i in range(left.size):
        difference[i] = left[i] - right[i]
    return difference
