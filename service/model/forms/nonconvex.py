"""Nonconvex forms. A program leaves them out, and `construction/nonconvex` searches over them."""

from dataclasses import dataclass

import numpy as np

from service.model.arrays import Indices, Matrix, Vector
from service.model.forms.base import Form
from service.model.forms.sums import GroupSums
from service.model.separable_terms import ALL_ASSETS, Centre

_AT_THRESHOLD = 1e-9  # the hard tolerance: a holding that a solver put on it is not large


@dataclass(frozen=True, slots=True)
class NonzeroSize(Form):
    """For each asset, the size |w_i - origin_i| of a holding or a trade. A lower bound on it
    applies only where it is not zero, which leaves a gap in the weights that are allowed."""

    centre: Centre
    origin: Vector

    def values(self, weights: Vector) -> Vector:
        return np.abs(weights - self.origin)


@dataclass(frozen=True, slots=True)
class NonzeroCount(Form):
    """How many w_i differ from origin_i: the number of holdings, or of trades."""

    centre: Centre
    origin: Vector

    def terms(self, weights: Matrix, assets: Indices | slice = ALL_ASSETS) -> Matrix:
        return np.where(weights != self.origin[assets], 1.0, 0.0)

    def value(self, weights: Vector) -> float:
        return float(np.count_nonzero(weights != self.origin))

    def scale(self) -> float:
        return 1.0


@dataclass(frozen=True, slots=True)
class LotSum(Form):
    """The sum over tax lots of the weight that is sold of each, times its rate: a tax, or a gain.

    Each asset's lots are sold in the order of their rows, of which there are L. The sum is
    nonconvex where a rate is below the one before it, or where the first is negative, as a loss
    makes it.
    """

    edges: Matrix  # (L + 1, n) the weight that is left as each lot begins, and at the end
    rates: Matrix  # (L, n) per unit of weight sold

    def terms(self, weights: Matrix, assets: Indices | slice = ALL_ASSETS) -> Matrix:
        edges, total = self.edges[:, assets], np.zeros(weights.shape)
        for top, bottom, rates in zip(edges, edges[1:], self.rates[:, assets], strict=False):
            total += rates * (top - np.minimum(np.maximum(weights, bottom), top))
        return total

    def value(self, weights: Vector) -> float:
        return float(self.terms(weights).sum())

    def scale(self) -> float:
        return 1.0


@dataclass(frozen=True, slots=True)
class LargeHoldingsSum(Form):
    """The sum of |net weight| over the groups for which that exceeds `above`, as in the UCITS rule
    that holdings of over 5% may add up to 40%."""

    groups: GroupSums
    above: float

    def large(self, weights: Vector) -> Vector:
        """Elementwise group's net weight if it counts, and else 0."""
        sums = self.groups.values(weights)
        return np.where(np.abs(sums) > self.above + _AT_THRESHOLD, sums, 0.0)

    def value(self, weights: Vector) -> float:
        return float(np.abs(self.large(weights)).sum())

    def scale(self) -> float:
        return 1.0
