"""The few mathematical forms that every limit reduces to. Solvers know only these."""

from dataclasses import dataclass
from math import sqrt
from typing import NamedTuple, TypeAlias

import numpy as np

from service.model.arrays import Indices, Matrix, Vector, rms
from service.model.own_terms import EVERYONE, IMPACT, KINKS, SLOPE, SQUARE, Centre, OwnTerms
from service.model.risk import RiskModel


class Side(NamedTuple):
    """size |x| + tilt x"""

    size: float
    tilt: float


SIDES = {
    "net": Side(0.0, 1.0),
    "gross": Side(1.0, 0.0),
    "long": Side(0.5, 0.5),
    "short": Side(0.5, -0.5),
}


@dataclass(frozen=True, slots=True)
class Linear:
    """coefficients'w + constant, after cash = 1 - sum(w) was substituted.

    `cash` is the coefficient that cash had, which the budget's dual needs.
    """

    coefficients: Vector
    constant: float = 0.0
    cash: float = 0.0

    def value(self, weights: Vector) -> float:
        return float(self.coefficients.dot(weights)) + self.constant

    def gradient(self, weights: Vector) -> Vector:
        return self.coefficients

    def unit(self) -> float:
        return rms(self.coefficients) or 1.0

    def add_to(self, own: OwnTerms, price: float) -> None:
        own.layers[SLOPE] += price * self.coefficients


@dataclass(frozen=True, slots=True)
class OwnSum:
    """coefficients'|x| + slopes'x + impact'|x|^1.5 + squares'x^2, for x = w - origin.

    Each asset's term is least, and zero, at the origin. Impact is only about the holdings.
    """

    coefficients: Vector | None
    centre: int
    origin: Vector
    slopes: Vector | None = None
    impact: Vector | None = None
    squares: Vector | None = None

    @classmethod
    def of_side(cls, side: Side, scales: Vector, centre: int, origin: Vector) -> "OwnSum":
        return cls(side.size * scales, centre, origin, side.tilt * scales if side.tilt else None)

    def terms(self, weights: Matrix, assets: Indices | slice = EVERYONE) -> Matrix:
        """Each asset's. The last axis of `weights` runs over `assets`."""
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

    def unit(self) -> float:
        """A typical slope."""
        unit = 0.0 if self.coefficients is None else rms(self.coefficients)
        if self.impact is not None:
            unit = max(unit, 0.1 * rms(self.impact))
        if self.squares is not None:
            unit = max(unit, rms(self.squares) / sqrt(self.origin.size))
        return unit or 1.0

    def add_to(self, own: OwnTerms, price: float) -> None:
        """But for a constant."""
        parts = {KINKS + self.centre: self.coefficients, SLOPE: self.slopes, IMPACT: self.impact}
        for layer, part in parts.items():
            if part is not None:
                own.layers[layer] += price * part
        if self.squares is not None:
            own.layers[SQUARE] += price * self.squares
            shift = own.places[Centre.HOLDINGS] - self.origin
            own.layers[SLOPE] += 2 * price * self.squares * shift


@dataclass(frozen=True, slots=True)
class Kinked:
    """A sum of piecewise linear terms. In a program, no kink is negative."""

    own: OwnTerms
    constants: Vector

    def terms(self, weights: Matrix, assets: Indices | slice = EVERYONE) -> Matrix:
        return self.own.values(weights, assets) + self.constants[assets]

    def value(self, weights: Vector) -> float:
        return float(self.terms(weights).sum())

    def gradient(self, weights: Vector) -> Vector:
        return self.own.slopes(weights)[0]

    def unit(self) -> float:
        return 1.0

    def add_to(self, own: OwnTerms, price: float) -> None:
        own.layers[:] += price * self.own.layers


@dataclass(frozen=True, slots=True)
class Risk:
    """Worst-case risk of x = w - origin: sqrt(x' Sigma x + uncertainty (s'|x|)^2)."""

    model: RiskModel
    uncertainty: float
    centre: int
    origin: Vector

    @property
    def key(self) -> "RiskKey":
        """The same for limits that bound the same risk."""
        return id(self.model), self.centre

    def parts(self, weights: Vector) -> Vector:
        """The vector (r + n + 1,) whose norm is the risk: common, specific and robust parts."""
        x = weights - self.origin
        robust = sqrt(self.uncertainty) * self.model.volatility.dot(np.abs(x))
        return np.concatenate((x.dot(self.model.root), np.sqrt(self.model.specific) * x, (robust,)))

    def value(self, weights: Vector) -> float:
        x = weights - self.origin
        robust = float(self.model.volatility.dot(np.abs(x)))
        return sqrt(self.model.variance(x) + self.uncertainty * robust * robust)

    def gradient(self, weights: Vector) -> Vector:
        x = weights - self.origin
        volatility = self.model.volatility
        robust = self.uncertainty * float(volatility @ np.abs(x)) * volatility * np.sign(x)
        return (self.model.times(x) + robust) / (self.value(weights) or 1.0)

    def unit(self) -> float:
        return self.model.typical_volatility


@dataclass(frozen=True, slots=True)
class LargestSum:
    """The sum of the `count` largest |w_i|."""

    count: int

    def value(self, weights: Vector) -> float:
        return float(np.sort(np.abs(weights))[-self.count :].sum())

    def gradient(self, weights: Vector) -> Vector:
        gradient = np.sign(weights)
        gradient[np.argsort(np.abs(weights))[: -self.count]] = 0
        return gradient

    def unit(self) -> float:
        return 1.0


@dataclass(frozen=True, slots=True)
class GroupSums:
    """Per group, the sum of one side of w_i - origin_i over its members."""

    members: Indices  # each asset's group; -1 for none
    count: int
    side: Side
    centre: int
    origin: Vector

    def terms(self, weights: Matrix, assets: Indices | slice = EVERYONE) -> Matrix:
        x = weights - self.origin[assets]
        return self.side.size * np.abs(x) + self.side.tilt * x

    def values(self, weights: Vector) -> Vector:
        return np.bincount(self.members + 1, self.terms(weights), self.count + 1)[1:]  # type: ignore[return-value]

    def weighted(self, prices: Vector) -> Linear | OwnSum:
        """The sum of each group's sum times its price."""
        scales = np.append(prices, 0.0)[self.members]
        if self.side.size:
            return OwnSum.of_side(self.side, scales, self.centre, self.origin)
        return Linear(scales, -float(scales.dot(self.origin)))


@dataclass(frozen=True, slots=True)
class Each:
    """Per asset, w_i - origin_i; or with `size`, |w_i - origin_i| / size_i."""

    origin: Vector
    size: Vector | None = None

    def values(self, weights: Vector) -> Vector:
        x = weights - self.origin
        return x if self.size is None else np.abs(x) / self.size


@dataclass(frozen=True, slots=True)
class NonzeroSize:
    """Per asset, |w_i - origin_i| unless that is zero. Nonconvex."""

    centre: Centre
    origin: Vector

    def values(self, weights: Vector) -> Vector:
        return np.abs(weights - self.origin)


@dataclass(frozen=True, slots=True)
class NonzeroCount:
    """How many w_i differ from origin_i. Nonconvex."""

    centre: Centre
    origin: Vector

    def terms(self, weights: Matrix, assets: Indices | slice = EVERYONE) -> Matrix:
        return np.where(weights != self.origin[assets], 1.0, 0.0)

    def value(self, weights: Vector) -> float:
        return float(np.count_nonzero(weights != self.origin))

    def unit(self) -> float:
        return 1.0


@dataclass(frozen=True, slots=True)
class LotSum:
    """What is sold of each lot, times its rate. Nonconvex where a rate is below the one before,
    or the first is negative."""

    edges: Matrix  # (L + 1, n) the weight that is left as each lot begins, and at the end
    rates: Matrix  # (L, n)

    def terms(self, weights: Matrix, assets: Indices | slice = EVERYONE) -> Matrix:
        edges, total = self.edges[:, assets], np.zeros(weights.shape)
        for top, bottom, rates in zip(edges, edges[1:], self.rates[:, assets], strict=False):
            total += rates * (top - np.minimum(np.maximum(weights, bottom), top))
        return total

    def value(self, weights: Vector) -> float:
        return float(self.terms(weights).sum())

    def unit(self) -> float:
        return 1.0


@dataclass(frozen=True, slots=True)
class LargeSum:
    """The sum of those sizes of groups' net weights that exceed `above`. Nonconvex."""

    groups: GroupSums
    above: float

    def large(self, weights: Vector) -> Vector:
        """Each group's net weight if it counts, and else 0."""
        sums = self.groups.values(weights)
        return np.where(np.abs(sums) > self.above + 1e-9, sums, 0.0)

    def value(self, weights: Vector) -> float:
        return float(np.abs(self.large(weights)).sum())

    def unit(self) -> float:
        return 1.0


RiskKey: TypeAlias = tuple[int, int]
Separable: TypeAlias = Linear | OwnSum | Kinked
ScalarForm: TypeAlias = Separable | Risk | LargestSum
Form: TypeAlias = ScalarForm | GroupSums | Each | NonzeroSize | NonzeroCount | LotSum | LargeSum
