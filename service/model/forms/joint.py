"""Convex forms that do not separate by asset."""

from dataclasses import dataclass
from math import inf, sqrt
from typing import TypeAlias

import numpy as np

from service.model.arrays import Matrix, Vector
from service.model.forms.base import Nonseparable, ScalarForm
from service.model.forms.sums import Linear, SeparableSum
from service.model.risk import RiskModel
from service.model.separable_terms import Centre

RiskKey: TypeAlias = tuple[int, int]


@dataclass(frozen=True, slots=True)
class Risk(ScalarForm):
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
        rank = self.model.root.shape[1]
        parts = np.empty(rank + x.size + 1)
        parts[:rank], parts[-1] = x.dot(self.model.root), robust
        np.multiply(self.model.specific_volatility, x, out=parts[rank:-1])
        return parts

    def value(self, weights: Vector) -> float:
        x = weights - self.origin
        robust = float(self.model.volatility.dot(np.abs(x)))
        return sqrt(self.model.variance(x) + self.uncertainty * robust * robust)

    def gradient(self, weights: Vector) -> Vector:
        x = weights - self.origin
        volatility = self.model.volatility
        robust = self.uncertainty * float(volatility @ np.abs(x)) * volatility * np.sign(x)
        return (self.model.times(x) + robust) / (self.value(weights) or 1.0)

    def scale(self) -> float:
        return self.model.typical_volatility


@dataclass(frozen=True, slots=True)
class SumOfLargest(Nonseparable):
    """The sum of the `count` largest |w_i|."""

    count: int

    def value(self, weights: Vector) -> float:
        return float(np.sort(np.abs(weights))[-self.count :].sum())

    def gradient(self, weights: Vector) -> Vector:
        gradient = np.sign(weights)
        gradient[np.argsort(np.abs(weights))[: -self.count]] = 0
        return gradient

    def scale(self) -> float:
        return 1.0

    def minorant(self, prices: Vector | None, at: Vector) -> SeparableSum:
        """Any shares of at most 1 that add up to at most the count give a sum below it."""
        shares = np.abs(self.gradient(at)) if prices is None else np.clip(prices, 0, 1)
        shares *= self.count / max(float(shares.sum()), self.count)
        return SeparableSum(shares, Centre.ZERO, np.zeros(at.size))

    def ties(self, weights: Vector, dust: float) -> tuple[Matrix, Vector]:
        """The gradients and values of the differences between sizes that tie at the cut-off."""
        sizes = np.abs(weights)
        last = int(np.argsort(sizes)[-self.count])
        tied = np.flatnonzero(np.abs(sizes - sizes[last]) <= dust)
        if sizes[last] == 0 or tied.size * weights.size > 1e7:
            tied = tied[:0]
        gradients = np.zeros((tied.size, weights.size))
        gradients[np.arange(tied.size), tied] = np.sign(weights[tied])
        gradients[:, last] -= np.sign(weights[last])
        return gradients, sizes[tied] - sizes[last]


@dataclass(frozen=True, slots=True)
class LogBarrier(Nonseparable):
    """Minus the sum of budgets_i log w_i, over the assets that have a budget."""

    budgets: Vector

    def value(self, weights: Vector) -> float:
        used = self.budgets > 0
        if (weights[used] <= 0).any():
            return inf
        return -float(self.budgets[used] @ np.log(weights[used]))

    def gradient(self, weights: Vector) -> Vector:
        return -self.budgets / np.where(self.budgets > 0, weights, 1.0)

    def scale(self) -> float:
        return 1.0

    def minorant(self, prices: Vector | None, at: Vector) -> Linear:
        """The tangent whose slopes are minus the prices; without any, the one `at`."""
        used = self.budgets > 0
        prices = -self.gradient(at) if prices is None else np.maximum(prices, 1e-300) * used
        budgets = self.budgets[used]
        return Linear(-prices, float(budgets @ (1 + np.log(prices[used] / budgets))))
