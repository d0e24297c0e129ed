"""Convex forms that have a term for each asset: their sum, their sums by group, or each by itself.

The weights w have the shape (n,), as has every vector here unless it says otherwise.
"""

from dataclasses import dataclass
from math import sqrt
from typing import Any, NamedTuple

import numpy as np

from service.model.arrays import Indices, Matrix, Vector, rms
from service.model.forms.base import Form, Separable
from service.model.separable_terms import (
    ALL_ASSETS,
    IMPACT,
    KINKS,
    SLOPE,
    SQUARE,
    Centre,
    SeparableTerms,
)


class Side(NamedTuple):
    """Which part of a position x counts: size |x| + tilt x. The long part, max(x, 0), has both at
    one half."""

    size: float
    tilt: float


SIDES = {
    "net": Side(0.0, 1.0),
    "gross": Side(1.0, 0.0),
    "long": Side(0.5, 0.5),
    "short": Side(0.5, -0.5),
}


@dataclass(frozen=True, slots=True)
class Linear(Separable):
    """coefficients'w + constant.

    A quantity that also depends on the weight of cash has had `account.cash_form` substituted for
    it. `cash` keeps the coefficient that cash had, which the dual of the budget needs.
    """

    coefficients: Vector
    constant: float = 0.0
    cash: float = 0.0

    def value(self, weights: Vector) -> float:
        return float(self.coefficients.dot(weights)) + self.constant

    def gradient(self, weights: Vector) -> Vector:
        return self.coefficients

    def scale(self) -> float:
        return rms(self.coefficients) or 1.0

    def add_to(self, terms: SeparableTerms, multiplier: float) -> None:
        terms.coefficients[SLOPE] += multiplier * self.coefficients


@dataclass(frozen=True, slots=True)
class SeparableSum(Separable):
    """coefficients'|x| + slopes'x + impact'|x|^1.5 + squares'x^2, for x = w - origin.

    `origin` is row `centre` of the problem's centres, and a part that is None is absent. Each
    asset's term is least, and zero, at the origin. A sum with `impact` must have the holdings as
    its origin.
    """

    coefficients: Vector | None
    centre: int
    origin: Vector
    slopes: Vector | None = None
    impact: Vector | None = None
    squares: Vector | None = None

    @classmethod
    def of_side(cls, side: Side, scales: Vector, centre: int, origin: Vector) -> "SeparableSum":
        """The sum over assets of `scales` times that side of w - origin."""
        return cls(side.size * scales, centre, origin, side.tilt * scales if side.tilt else None)

    def terms(self, weights: Matrix, assets: Indices | slice = ALL_ASSETS) -> Matrix:
        """The term of each of `assets`, over which the last axis of `weights` runs."""
        x = weights - self.origin[assets]
        size = np.abs(x)
        total: Matrix = size * (0.0 if self.coefficients is None else self.coefficients[assets])
        if self.slopes is not None:
            total += self.slopes[assets] * x
        if self.impact is not None:
            total += self.impact[assets] * size * np.sqrt(size)
        if self.squares is not None:
            total += self.squares[assets] * x * x
        return total

    def value(self, weights: Vector) -> float:
        plain = self.slopes is None and self.impact is None and self.squares is None
        if plain and self.coefficients is not None:
            return float(self.coefficients.dot(np.abs(weights - self.origin)))
        return float(self.terms(weights).sum())

    def gradient(self, weights: Vector) -> Vector:
        x = weights - self.origin
        parts = (
            (self.coefficients, np.sign(x)),
            (self.slopes, 1.0),
            (self.impact, 1.5 * np.sign(x) * np.sqrt(np.abs(x))),
            (self.squares, 2 * x),
        )
        return sum((a * b for a, b in parts if a is not None), np.zeros(x.size))

    def expression(self, weights: Any) -> Any:
        """In CVXPY, for a `CvxpyForm` that includes this sum."""
        import cvxpy as cp

        x = weights - self.origin
        powers = (self.coefficients, 1), (self.impact, 1.5), (self.squares, 2)
        total = sum(rates @ cp.abs(x) ** power for rates, power in powers if rates is not None)
        return total if self.slopes is None else total + self.slopes @ x

    def scale(self) -> float:
        """The largest typical slope of its parts. Impact is taken at a trade of about 1%, and a
        square at a position of about 1 / sqrt(n)."""
        slope = 0.0 if self.coefficients is None else rms(self.coefficients)
        if self.impact is not None:
            slope = max(slope, 0.1 * rms(self.impact))
        if self.squares is not None:
            slope = max(slope, rms(self.squares) / sqrt(self.origin.size))
        return slope or 1.0

    def add_to(self, terms: SeparableTerms, multiplier: float) -> None:
        parts = {KINKS + self.centre: self.coefficients, SLOPE: self.slopes, IMPACT: self.impact}
        for row, part in parts.items():
            if part is not None:
                terms.coefficients[row] += multiplier * part
        if self.squares is not None:
            terms.coefficients[SQUARE] += multiplier * self.squares
            # Separable terms square the trade, so a square about another origin adds a slope.
            shift = terms.centres[Centre.HOLDINGS] - self.origin
            terms.coefficients[SLOPE] += 2 * multiplier * self.squares * shift


@dataclass(frozen=True, slots=True)
class PiecewiseLinear(Separable):
    """The sum over assets of `separable`, which has only slopes and kinks, and of `constants`. It
    stands for tax or realised gains. A negative kink makes it nonconvex, which a solver's program
    never has and only the rounding allows."""

    separable: SeparableTerms
    constants: Vector

    def terms(self, weights: Matrix, assets: Indices | slice = ALL_ASSETS) -> Matrix:
        return self.separable.values(weights, assets) + self.constants[assets]

    def value(self, weights: Vector) -> float:
        return float(self.terms(weights).sum())

    def gradient(self, weights: Vector) -> Vector:
        return self.separable.slopes(weights)[0]

    def scale(self) -> float:
        return 1.0

    def add_to(self, terms: SeparableTerms, multiplier: float) -> None:
        terms.coefficients[:] += multiplier * self.separable.coefficients


@dataclass(frozen=True, slots=True)
class GroupSums(Form):
    """Per group, the sum of one side of w_i - origin_i over its members."""

    members: Indices  # each asset's group; -1 for none
    count: int
    side: Side
    centre: int
    origin: Vector

    def terms(self, weights: Matrix, assets: Indices | slice = ALL_ASSETS) -> Matrix:
        x = weights - self.origin[assets]
        return self.side.size * np.abs(x) + self.side.tilt * x

    def values(self, weights: Vector) -> Vector:
        """Each group's sum, of shape (count,)."""
        return np.bincount(self.members + 1, self.terms(weights), self.count + 1)[1:]  # type: ignore[return-value]

    def weighted(self, multipliers: Vector) -> Linear | SeparableSum:
        """The one form that adds up each group's sum times its entry of `multipliers` (count,)."""
        scales = np.append(multipliers, 0.0)[self.members]
        if self.side.size:
            return SeparableSum.of_side(self.side, scales, self.centre, self.origin)
        return Linear(scales, -float(scales.dot(self.origin)))


@dataclass(frozen=True, slots=True)
class Elementwise(Form):
    """A value for each asset: w_i - origin_i; or, with `size`, |w_i - origin_i| / size_i, as
    participation divides a trade by a volume."""

    origin: Vector
    size: Vector | None = None

    def values(self, weights: Vector) -> Vector:
        x = weights - self.origin
        return x if self.size is None else np.abs(x) / self.size
