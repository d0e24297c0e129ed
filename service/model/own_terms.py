"""What each asset costs by itself. The solvers, the check, the search and the orders share this.

    slope w + square z^2 + impact |z|^1.5 + sum over places p of kinks[p] |w - places[p]|

with z = w - holdings. The places cut it into smooth pieces. A cost, or a limit once it is priced,
only adds to the coefficients.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np

from service.model.arrays import Indices, Matrix, Vector

SLOPE, SQUARE, IMPACT, KINKS = range(4)  # the layers; each place has one from KINKS on
EVERYONE = slice(None)
# Weights beyond this many times the portfolio's value count as unbounded.
LARGEST_WEIGHT = 1e5


class Centre(IntEnum):
    """The places that every problem has. Limits with benchmarks of their own add others."""

    ZERO = 0
    HOLDINGS = 1
    BENCHMARK = 2


@dataclass(frozen=True, slots=True)
class OwnTerms:
    places: Matrix  # (P, n)
    layers: Matrix  # (KINKS + P, n)

    @classmethod
    def none(cls, places: Matrix) -> Self:
        return cls(places, np.zeros((KINKS + len(places), places.shape[1])))

    def copy(self) -> "OwnTerms":
        return OwnTerms(self.places, self.layers.copy())

    def has(self, layer: int) -> bool:
        return bool(np.count_nonzero(self.layers[layer]))

    @property
    def slope(self) -> Vector:
        return self.layers[SLOPE]  # type: ignore[no-any-return]

    @property
    def kinks(self) -> Matrix:
        return self.layers[KINKS:]

    def values(self, weights: Matrix, assets: Indices | slice = EVERYONE) -> Matrix:
        """The last axis of `weights` runs over `assets`."""
        layers, places = self.layers[:, assets], self.places[:, assets]
        total: Matrix = layers[SLOPE] * weights
        for kink, place in zip(layers[KINKS:], places, strict=True):
            if np.count_nonzero(kink):
                total += kink * np.abs(weights - place)
        if np.count_nonzero(layers[SQUARE:KINKS]):
            traded = np.abs(weights - places[Centre.HOLDINGS])
            total += traded * (layers[SQUARE] * traded + layers[IMPACT] * np.sqrt(traded))
        return total

    def slopes(self, weights: Vector) -> tuple[Vector, Vector]:
        """Each asset's slope, and how far a kink that it sits on spreads that either way."""
        sides = np.sign(weights - self.places)
        traded = np.abs(weights - self.places[Centre.HOLDINGS])
        curved = 2 * self.layers[SQUARE] * traded + 1.5 * self.layers[IMPACT] * np.sqrt(traded)
        middle = self.slope + sides[Centre.HOLDINGS] * curved + (self.kinks * sides).sum(axis=0)
        return middle, (self.kinks * (sides == 0)).sum(axis=0)
