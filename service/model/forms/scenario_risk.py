"""The measures of risk over scenarios. Each is the largest of prices'losses over a set of prices,
so any prices in that set give a linear function below it."""

from dataclasses import dataclass
from math import sqrt
from typing import Literal, TypeAlias

import numpy as np

from service.model.arrays import Indices, Mask, Matrix, Vector
from service.model.forms.base import Nonseparable
from service.model.forms.sums import Linear
from service.model.scenarios import Scenarios

Measure: TypeAlias = Literal[
    "cvar", "worst_loss", "mean_absolute_deviation", "semideviation", "max_drawdown", "cdar"
]
TAILS: tuple[Measure, ...] = ("cvar", "worst_loss")
DEVIATIONS: tuple[Measure, ...] = ("mean_absolute_deviation", "semideviation")
DRAWDOWNS: tuple[Measure, ...] = ("max_drawdown", "cdar")
WITH_LEVEL = ("cvar", "cdar")
_MOST_TIES = 2_000_000  # entries of their equations


@dataclass(frozen=True, slots=True)
class ScenarioRisk(Nonseparable):
    """A measure of the losses offset - (returns - baseline)(w - origin)."""

    measure: Measure
    returns: Matrix
    caps: Vector  # the highest price of each scenario; for a semideviation, its probability
    baseline: Vector  # the return on cash; for a deviation, each asset's mean
    offset: float
    origin: Vector
    risk_free: float
    size: float

    @classmethod
    def of(
        cls,
        scenarios: Scenarios,
        measure: Measure,
        level: float,
        risk_free: float,
        benchmark: Vector | None,
    ) -> "ScenarioRisk":
        """With a `benchmark`, of the return above its own. What it leaves in cash earns too."""
        if measure in DRAWDOWNS and scenarios.finer is not None:
            scenarios, risk_free = scenarios.finer, risk_free / scenarios.span
        chances, assets = scenarios.probabilities, scenarios.returns.shape[1]
        caps = chances / (1 - level) if measure in WITH_LEVEL else np.sign(chances)
        if measure == "max_drawdown":  # the path runs through every row
            caps = np.ones(chances.size)
        baseline = np.full(assets, risk_free)
        if measure in DEVIATIONS:  # half of the absolute deviation lies below the mean
            caps = chances * (1 if measure == "semideviation" else 2)
            baseline, risk_free = scenarios.mean, 0.0
        offset, origin = (-risk_free, np.zeros(assets)) if benchmark is None else (0.0, benchmark)
        size = scenarios.typical_return
        return cls(measure, scenarios.returns, caps, baseline, offset, origin, risk_free, size)

    def losses(self, weights: Vector) -> Vector:
        x = weights - self.origin
        return self.offset + self.baseline @ x - self.returns @ x

    def as_matrix(self, rows: Indices | Mask | slice = slice(None)) -> tuple[Matrix, Vector]:
        """The losses as matrix w + constants."""
        matrix = self.baseline - self.returns[rows]
        return matrix, self.offset - matrix @ self.origin

    def value(self, weights: Vector) -> float:
        losses = self.losses(weights)
        return float(self._best_prices(losses) @ losses)

    def threshold(self, weights: Vector) -> float:
        """The least loss in a tail."""
        losses = self.losses(weights)
        order = np.argsort(-losses, kind="stable")
        return float(losses[order[self._cut(order)]])

    def value_at_risk(self, weights: Vector) -> float:
        """For a CVaR: the least loss that is exceeded with no more than the tail's probability."""
        losses = self.losses(weights)
        order = np.argsort(-losses, kind="stable")
        within = int(np.searchsorted(np.cumsum(self.caps[order]), 1 + 1e-9))
        return float(losses[order[min(within, order.size - 1)]])

    def gradient(self, weights: Vector) -> Vector:
        return self.minorant(None, weights).coefficients

    def scale(self) -> float:
        return self.size

    def minorant(self, prices: Vector | None, at: Vector) -> Linear:
        """From any prices, once they are moved into the set; without any, the tangent `at`."""
        prices = self._best_prices(self.losses(at)) if prices is None else self._allowed(prices)
        total = float(prices.sum())
        slopes = total * self.baseline - prices @ self.returns
        constant = total * self.offset - float(slopes @ self.origin)
        return Linear(slopes, constant, -total * self.risk_free)

    def ties(self, weights: Vector, dust: float) -> tuple[Matrix, Vector]:
        """The gradients and values, in its unit, of the differences that are nearly zero where the
        measure has a kink."""
        losses, near = self.losses(weights), dust * self.size
        if self.measure in DRAWDOWNS:
            return self._drawdown_ties(losses, near)
        level = self.threshold(weights) if self.measure in TAILS else 0.0
        tied = np.flatnonzero((np.abs(losses - level) <= near) & (self.caps > 0))
        if self.measure == "semideviation" or tied.size * weights.size > _MOST_TIES:
            tied = tied[:0]
        slopes, values = self.as_matrix(tied)[0] / self.size, losses[tied] / self.size
        if self.measure in TAILS:
            return slopes[1:] - slopes[:1], values[1:] - values[:1]
        return slopes, values

    def _drawdown_ties(self, losses: Vector, near: float) -> tuple[Matrix, Vector]:
        depths, peaks = drawdowns(losses)
        order = np.argsort(-depths, kind="stable")
        last = order[self._cut(order)]
        at_cut = np.flatnonzero((np.abs(depths - depths[last]) <= near) & (self.caps > 0))
        # Dates that nearly tie with the peak before them, from above or from below.
        lost, before = np.append(0.0, np.cumsum(losses)), np.append(0, peaks[:-1])
        at_peak = np.flatnonzero(np.abs(lost[1:] - lost[before]) <= near)
        if (at_cut.size + at_peak.size) * self.origin.size > _MOST_TIES:
            at_cut, at_peak = at_cut[:0], at_peak[:0]
        steps = np.column_stack((self.as_matrix()[0], losses)) / self.size
        sums = np.vstack((0 * steps[:1], np.cumsum(steps, axis=0)))
        cut = sums[at_cut + 1] - sums[peaks[at_cut]]
        both = np.vstack((cut[1:] - cut[:1], sums[at_peak + 1] - sums[before[at_peak]]))
        return both[:, :-1], both[:, -1]

    def _cut(self, order: Indices) -> int:
        """The first place in `order` that does not fit into the tail whole."""
        fitting = int(np.searchsorted(np.cumsum(self.caps[order]), 1 - 1e-12))
        return min(fitting, order.size - 1)

    def _tail(self, values: Vector) -> Vector:
        order = np.argsort(-values, kind="stable")
        whole, last = order[: (cut := self._cut(order))], order[cut]
        prices = np.zeros(values.size)
        prices[whole] = self.caps[whole]
        prices[last] = 1 - prices.sum()
        return prices

    def _best_prices(self, losses: Vector) -> Vector:
        if self.measure in TAILS:
            return self._tail(losses)
        if self.measure == "mean_absolute_deviation":
            return self.caps * (losses > 0)
        if self.measure == "semideviation":
            shortfalls = np.maximum(losses, 0)
            return self.caps * shortfalls / (sqrt(self.caps @ shortfalls**2) or 1.0)
        # A date's loss counts in every drawdown that runs through it.
        depths, peaks = drawdowns(losses)
        shares = self._tail(depths)
        begun = np.cumsum(np.bincount(peaks, shares, losses.size + 1)[:-1])
        return np.maximum(begun - np.cumsum(shares) + shares, 0.0)

    def _allowed(self, claimed: Vector) -> Vector:
        prices, caps = np.maximum(claimed, 0.0), self.caps
        if self.measure in DRAWDOWNS:
            # What the prices fall by after a date is the share of the drawdown that ends on it.
            room = np.append(0.0, np.cumsum(caps))
            reach = np.minimum.accumulate((np.append(prices, 0.0) + room)[::-1])[::-1]
            prices = np.maximum(reach - room, 0.0)
            return np.asarray(prices[:-1] / max(np.maximum(-np.diff(prices), 0).sum(), 1.0))
        if self.measure == "semideviation":
            prices *= caps > 0
            return prices / max(sqrt((prices**2 / np.where(caps > 0, caps, 1.0)).sum()), 1.0)
        prices = np.minimum(prices, caps)
        if self.measure not in TAILS:
            return prices
        if (total := float(prices.sum())) >= 1:
            return prices / total
        spare: Vector = caps - prices
        return np.asarray(prices + spare * (1 - total) / (float(spare.sum()) or 1.0))


def drawdowns(losses: Vector) -> tuple[Vector, Indices]:
    """After each row, the fall of the running sum from its peak; and how many rows precede that."""
    lost = np.append(0.0, np.cumsum(losses))
    least = np.minimum.accumulate(lost)
    peaks = np.maximum.accumulate(np.arange(lost.size) * (lost == least))
    return (lost - least)[1:], peaks[1:]


def measure_name(measure: str, level: float) -> str:
    short = {"cvar": "CVaR", "cdar": "CDaR"}.get(measure)
    return f"{100 * level:g}% {short}" if short else measure.replace("_", " ")
