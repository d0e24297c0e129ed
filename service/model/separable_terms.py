"""All that depends on one asset's weight alone. The solvers, the check, the nonconvex search and
the rounding share this one representation. For each asset, with the trade z = w - holdings, it is

    slope w + square z^2 + impact |z|^1.5 + sum over centres p of kinks[p] |w - centres[p]|

as a fraction of value per period. It is smooth between the centres. A cost, or a separable limit
times its dual, only adds to the coefficients.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np

from service.model.arrays import Indices, Matrix, Vector

SLOPE, SQUARE, IMPACT, KINKS = range(4)  # rows of `coefficients`; centre p has KINKS + p
ALL_ASSETS = slice(None)
# A weight beyond this counts as unbounded. It is ten times the largest holding that a request may
# state, and small enough for float64 to keep the hard tolerance.
LARGEST_WEIGHT = 1e5


class Centre(IntEnum):
    """The centres that every problem has. Limits with benchmarks of their own add others."""

    ZERO = 0
    HOLDINGS = 1
    BENCHMARK = 2


@dataclass(frozen=True, slots=True)
class SeparableTerms:
    centres: Matrix  # (P, n)
    coefficients: Matrix  # (KINKS + P, n)

    @classmethod
    def none(cls, centres: Matrix) -> Self:
        """Terms that are zero at any weights, to be added to."""
        return cls(centres, np.zeros((KINKS + len(centres), centres.shape[1])))

    def copy(self) -> "SeparableTerms":
        return SeparableTerms(self.centres, self.coefficients.copy())

    def has(self, row: int) -> bool:
        """Whether any asset has a coefficient in that row, such as `IMPACT`."""
        return bool(np.count_nonzero(self.coefficients[row]))

    @property
    def slope(self) -> Vector:
        return self.coefficients[SLOPE]  # type: ignore[no-any-return]

    @property
    def kinks(self) -> Matrix:
        return self.coefficients[KINKS:]

    def values(self, weights: Matrix, assets: Indices | slice = ALL_ASSETS) -> Matrix:
        """The term of each of `assets`, over which the last axis of `weights` runs."""
        coefficients, centres = self.coefficients[:, assets], self.centres[:, assets]
        total: Matrix = coefficients[SLOPE] * weights
        for kink, centre in zip(coefficients[KINKS:], centres, strict=True):
            if np.count_nonzero(kink):
                total += kink * np.abs(weights - centre)
        if np.count_nonzero(coefficients[SQUARE:KINKS]):
            traded = np.abs(weights - centres[Centre.HOLDINGS])
            total += traded * (
                coefficients[SQUARE] * traded + coefficients[IMPACT] * np.sqrt(traded)
            )
        return total

    def slopes(self, weights: Vector) -> tuple[Vector, Vector]:
        """Each asset's subdifferential, as its midpoint and its half-width. The half-width is 0
        unless the weight is exactly at a kink."""
        sides = np.sign(weights - self.centres)
        traded = np.abs(weights - self.centres[Centre.HOLDINGS])
        curved = 2 * self.coefficients[SQUARE] * traded + 1.5 * self.coefficients[IMPACT] * np.sqrt(
            traded
        )
        middle = self.slope + sides[Centre.HOLDINGS] * curved + (self.kinks * sides).sum(axis=0)
        return middle, (self.kinks * (sides == 0)).sum(axis=0)
