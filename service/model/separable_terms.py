"""What each asset costs by itself. The solvers, the check, the search and the orders share this.

    slope w + square z^2 + impact |z|^1.5 + sum over centres p of kinks[p] |w - centres[p]|

with z = w - holdings. The centres cut it into smooth pieces. A cost, or a limit once it is priced,
only adds to the coefficients.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np

from service.model.arrays import Indices, Matrix, Vector

SLOPE, SQUARE, IMPACT, KINKS = range(4)  # the coefficients; each centre has one from KINKS on
ALL_ASSETS = slice(None)
# Weights beyond this many times the portfolio's value count as unbounded.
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
        return cls(centres, np.zeros((KINKS + len(centres), centres.shape[1])))

    def copy(self) -> "SeparableTerms":
        return SeparableTerms(self.centres, self.coefficients.copy())

    def has(self, layer: int) -> bool:
        return bool(np.count_nonzero(self.coefficients[layer]))

    @property
    def slope(self) -> Vector:
        return self.coefficients[SLOPE]  # type: ignore[no-any-return]

    @property
    def kinks(self) -> Matrix:
        return self.coefficients[KINKS:]

    def values(self, weights: Matrix, assets: Indices | slice = ALL_ASSETS) -> Matrix:
        """The last axis of `weights` runs over `assets`."""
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
        """Each asset's slope, and how far a kink that it sits on spreads that either way."""
        sides = np.sign(weights - self.centres)
        traded = np.abs(weights - self.centres[Centre.HOLDINGS])
        curved = 2 * self.coefficients[SQUARE] * traded + 1.5 * self.coefficients[IMPACT] * np.sqrt(
            traded
        )
        middle = self.slope + sides[Centre.HOLDINGS] * curved + (self.kinks * sides).sum(axis=0)
        return middle, (self.kinks * (sides == 0)).sum(axis=0)
