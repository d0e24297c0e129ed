"""Convex forms that do not separate by asset: volatility, concentration and risk budgets."""

from dataclasses import dataclass
from math import inf, sqrt
from typing import TypeAlias

import numpy as np

from service.model.arrays import Matrix, Vector
from service.model.forms.base import Nonseparable, ScalarForm
from service.model.forms.sums import Linear, SeparableSum
from service.model.risk import RiskModel
from service.model.separable_terms import Centre

RiskKey: TypeAlias = tuple[int, int]  # the identity of a risk model, and a centre
# Ties are dense equations. Past this many entries (80 MB), polishing does without them.
_MOST_TIE_ENTRIES = 10_000_000


@dataclass(frozen=True, slots=True)
class Risk(ScalarForm):
    """The paper's worst-case volatility per period, of the position x = w - origin:

        sqrt(x' Sigma x + uncertainty (s'|x|)^2),    where s = sqrt(diag Sigma).

    `origin` is row `centre` of the problem's centres: zero for total risk, a benchmark for active
    risk.
    """

    model: RiskModel
    uncertainty: float
    centre: int
    origin: Vector

    @property
    def key(self) -> RiskKey:
        """Equal for two forms of the same risk, so that solvers model it once."""
        return id(self.model), self.centre

    def parts(self, weights: Vector) -> Vector:
        """The vector whose Euclidean norm is the risk: root'x (r,), then the specific volatilities
        times x (n,), and last sqrt(uncertainty) s'|x|."""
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

    def minorant(self, duals: Vector | None, at: Vector) -> SeparableSum:
        """The form is the maximum of u'|w| over 0 <= u <= 1 with sum(u) <= count. So any such u
        gives a minorant, and `duals` (n,) are moved into that set."""
        shares = np.abs(self.gradient(at)) if duals is None else np.clip(duals, 0, 1)
        shares *= self.count / max(float(shares.sum()), self.count)
        return SeparableSum(shares, Centre.ZERO, np.zeros(at.size))

    def ties(self, weights: Vector, tolerance: float) -> tuple[Matrix, Vector]:
        """The weights whose sizes tie with the last one that is counted must stay equal to it."""
        sizes = np.abs(weights)
        last = int(np.argsort(sizes)[-self.count])
        tied = np.flatnonzero(np.abs(sizes - sizes[last]) <= tolerance)
        if sizes[last] == 0 or tied.size * weights.size > _MOST_TIE_ENTRIES:
            tied = tied[:0]
        gradients = np.zeros((tied.size, weights.size))
        gradients[np.arange(tied.size), tied] = np.sign(weights[tied])
        gradients[:, last] -= np.sign(weights[last])
        return gradients, sizes[tied] - sizes[last]


@dataclass(frozen=True, slots=True)
class LogBarrier(Nonseparable):
    """-sum_i budgets_i log w_i, over the assets that have a budget. Minimised beside the
    volatility, it makes each asset bear a share of the risk that is in proportion to its budget."""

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

    def minorant(self, duals: Vector | None, at: Vector) -> Linear:
        """The tangent whose slopes are minus the `duals` (n,). It is the one at w_i = budgets_i /
        duals_i."""
        used = self.budgets > 0
        duals = -self.gradient(at) if duals is None else np.maximum(duals, 1e-300) * used
        budgets = self.budgets[used]
        return Linear(-duals, float(budgets @ (1 + np.log(duals[used] / budgets))))
