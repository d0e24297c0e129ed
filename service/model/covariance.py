"""Validate a covariance matrix and factorise it."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from service.errors import InvalidInputError, pointer_to
from service.model.arrays import Matrix
from service.model.notice import Notice

# Both apply to correlations, so that units and very quiet assets do not matter. They let through a
# matrix that was written with six or seven digits, and refuse one that is wrong.
ASYMMETRY_TOLERANCE = 1e-5
EIGENVALUE_TOLERANCE = 1e-6


def square_root(covariance: Matrix) -> tuple[Matrix, float]:
    """A root (n, r) with root root' = covariance, and the correlations' lowest eigenvalue.

    Negative eigenvalues are dropped. The eigenvalue is given as 0 when none is negative.
    """
    upper, failed = lapack.dpotrf(covariance.T, lower=False, clean=True)  # LAPACK's own order
    if not failed:
        return upper.T, 0.0
    volatility = np.sqrt(np.abs(np.diag(covariance)))
    scale = np.where(volatility > 0, volatility, volatility.max() or 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = values > 1e-14 * values[-1]
    kept[-1] = True
    root = volatility[:, None] * vectors[:, kept] * np.sqrt(np.maximum(values[kept], 0))
    return np.ascontiguousarray(root), min(float(values[0]), 0.0)


def rank_of(root: Matrix) -> int:
    """The rank of root root', measured on correlations so that a quiet asset still counts."""
    sizes = np.linalg.norm(root, axis=1)
    rows = root[sizes > 0] / sizes[sizes > 0, None]
    if not rows.size:
        return 0
    products = rows @ rows.T if len(rows) <= rows.shape[1] else rows.T @ rows
    return int(lapack.dpstrf(products, tol=1e-10)[2])


def checked_root(
    covariance: Matrix, names: Sequence[str], pointer: str, repair: bool, notices: list[Notice]
) -> Matrix:
    """The root of a caller's matrix, which is refused if asymmetric or (unrepaired) indefinite."""
    variances = np.diag(covariance)
    lowest = int(variances.argmin())
    if variances[lowest] < 0 and not repair:
        raise InvalidInputError(
            f"The variance of {names[lowest]!r} is negative ({variances[lowest]:.6g}). "
            "Correct it, or set options.repair_covariance.",
            pointer_to(pointer, lowest, lowest),
        )
    symmetric = _symmetric(covariance, names, pointer)
    root, lowest_eigenvalue = square_root(symmetric)
    if lowest_eigenvalue >= -EIGENVALUE_TOLERANCE and variances[lowest] >= 0:
        return root
    values, vectors = np.linalg.eigh(symmetric)
    culprit = names[int(np.abs(vectors[:, 0]).argmax())]
    finding = (
        f"The matrix is not positive semidefinite: its lowest eigenvalue is {values[0]:.6g}, "
        f"mostly along {culprit!r}."
    )
    if not repair:
        raise InvalidInputError(
            f"{finding} Correct it (rounding to few digits can cause this), or set "
            "options.repair_covariance to use the nearest valid matrix.",
            pointer,
        )
    notices.append(
        Notice("covariance_repaired", f"{finding} Negative eigenvalues were set to 0.", pointer)
    )
    return np.ascontiguousarray(vectors * np.sqrt(np.maximum(values, 0)))


def _symmetric(covariance: Matrix, names: Sequence[str], pointer: str) -> Matrix:
    """The mean of the matrix and its transpose, unless they differ by more than rounding."""
    if not np.count_nonzero(covariance != covariance.T):
        return covariance
    difference = covariance - covariance.T
    volatility = np.sqrt(np.abs(np.diag(covariance)))
    excess = np.abs(difference) - ASYMMETRY_TOLERANCE * np.outer(volatility, volatility)
    row, column = divmod(int(excess.argmax()), len(covariance))
    if excess[row, column] > 0:
        raise InvalidInputError(
            f"The matrix is not symmetric. The worst pair is {names[row]!r} and "
            f"{names[column]!r}: {covariance[row, column]:.8g} against "
            f"{covariance[column, row]:.8g}. Send both triangles, with rows and columns in "
            "the same order.",
            pointer_to(pointer, row, column),
        )
    return (covariance + covariance.T) / 2
