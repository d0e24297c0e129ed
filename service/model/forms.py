"""The few mathematical forms that every limit reduces to. Solvers know only these."""

from dataclasses import dataclass
from enum import IntEnum
from math import sqrt
from typing import TypeAlias

import numpy as np

from service.model.arrays import Vector, rms
from service.model.risk import RiskModel


class Centre(IntEnum):
    """What weights are measured from: nothing, the pre-trade weights or the benchmark."""

    ZERO = 0
    HOLDINGS = 1
    BENCHMARK = 2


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


@dataclass(frozen=True, slots=True)
class AbsSum:
    """coefficients'|w - origin|, with nonnegative coefficients."""

    coefficients: Vector
    centre: Centre
    origin: Vector

    def value(self, weights: Vector) -> float:
        return float(self.coefficients.dot(np.abs(weights - self.origin)))

    def gradient(self, weights: Vector) -> Vector:
        return self.coefficients * np.sign(weights - self.origin)

    def unit(self) -> float:
        return rms(self.coefficients) or 1.0


@dataclass(frozen=True, slots=True)
class Risk:
    """Worst-case risk of x = w - origin: sqrt(x' Sigma x + uncertainty (s'|x|)^2)."""

    model: RiskModel
    uncertainty: float
    centre: Centre
    origin: Vector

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

    def value(self, weights: Vector) -> float:
        return float(np.count_nonzero(weights != self.origin))


ScalarForm: TypeAlias = Linear | AbsSum | Risk | LargestSum
Form: TypeAlias = ScalarForm | Each | NonzeroSize | NonzeroCount
