"""Forms that only the nonconvex search takes."""

from dataclasses import dataclass

import numpy as np

from service.model.arrays import Indices, Matrix, Vector
from service.model.forms.base import Form
from service.model.forms.sums import GroupSums
from service.model.separable_terms import ALL_ASSETS, Centre


@dataclass(frozen=True, slots=True)
class NonzeroSize(Form):
    """Per asset, |w_i - origin_i| unless that is zero. Nonconvex."""

    centre: Centre
    origin: Vector

    def values(self, weights: Vector) -> Vector:
        return np.abs(weights - self.origin)


@dataclass(frozen=True, slots=True)
class NonzeroCount(Form):
    """How many w_i differ from origin_i. Nonconvex."""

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
    """What is sold of each lot, times its rate. Nonconvex where a rate is below the one before,
    or the first is negative."""

    edges: Matrix  # (L + 1, n) the weight that is left as each lot begins, and at the end
    rates: Matrix  # (L, n)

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
    """The sum of those sizes of groups' net weights that exceed `above`. Nonconvex."""

    groups: GroupSums
    above: float

    def large(self, weights: Vector) -> Vector:
        """Elementwise group's net weight if it counts, and else 0."""
        sums = self.groups.values(weights)
        return np.where(np.abs(sums) > self.above + 1e-9, sums, 0.0)

    def value(self, weights: Vector) -> float:
        return float(np.abs(self.large(weights)).sum())

    def scale(self) -> float:
        return 1.0
