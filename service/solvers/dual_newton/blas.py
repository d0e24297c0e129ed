"""The two BLAS and LAPACK routines that Numba lacks, bound by name so that kernels cache.

Arrays are in row order, and symmetric ones use their lower triangle.
"""

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from service.model.arrays import Matrix, Vector
from service.solvers.jit import inner

_CHAR, _INT, _REAL = (types.CPointer(kind) for kind in (types.uint8, types.int32, types.float64))


def _bind(library: str, name: str, *arguments: types.Type) -> types.ExternalFunction:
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
    """With B = block[:rows], add B B' to `target` if `of_rows`, and else B'B."""
    width = block.shape[1]
    flags = np.empty(2, np.uint8)
    flags[0], flags[1] = _UPPER, _TRANSPOSED if of_rows else _PLAIN
    sizes = np.empty(4, np.int32)
    sizes[0], sizes[1] = (rows, width) if of_rows else (width, rows)
    sizes[2], sizes[3] = width, target.shape[1]
    one = np.empty(1)
    one[0] = 1.0
    _dsyrk(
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
    """Factorise the leading block in place; false if it is not positive definite."""
    if size == 0:
        return True
    flags = np.empty(1, np.uint8)
    flags[0] = _UPPER
    sizes = np.empty(3, np.int32)
    sizes[0], sizes[1] = size, matrix.shape[1]
    _dpotrf(flags.ctypes, sizes.ctypes, matrix.ctypes, sizes[1:].ctypes, sizes[2:].ctypes)
    return bool(sizes[2] == 0)


@inner
def solve_lower(factor: Matrix, size: int, vector: Vector) -> None:
    for i in range(size):
        total = vector[i]
        for j in range(i):
            total -= factor[i, j] * vector[j]
        vector[i] = total / factor[i, i]


@inner
def solve_upper(factor: Matrix, size: int, vector: Vector) -> None:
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
def largest(vector: Vector) -> float:
    size = 0.0
    for i in range(vector.size):
        size = max(size, abs(vector[i]))
    return size


@inner
def less(left: Vector, right: Vector) -> Vector:
    """Each use of the operator on arrays would add a third of a second to the compilation."""
    difference = np.empty(left.size)
    for i in range(left.size):
        difference[i] = left[i] - right[i]
    return difference
