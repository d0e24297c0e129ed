"""Convex forms that do not separate by asset."""

from dataclasses import dataclass
from math import sqrt
from typing import TypeAlias

import numpy as np

from service.model.arrays import Vector
from service.model.risk import RiskModel

RiskKey: TypeAlias = tuple[int, int]


@dataclass(frozen=True, slots=True)
class Risk:
    """Worst-case risk of x = w - origin: sqrt(x' Sigma x + uncertainty (s'|x|)^2)."""

    model: RiskModel
    uncertainty: float
    centre: int
    origin: Vector

    @property
    def key(self) -> RiskKey:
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
