"""The measures of risk over S scenarios of returns, as fractions of value per period.

With the losses l (S,), each measure has the dual representation

    risk(l) = the maximum of q'l over q in the measure's risk envelope Q.

For the probabilities p, and a `level` a, the envelopes are:

    cvar                      0 <= q <= p / (1 - a), sum(q) = 1    (Rockafellar and Uryasev)
    worst_loss                0 <= q, sum(q) = 1
    mean_absolute_deviation   0 <= q <= 2 p, with the losses taken from their mean
    semideviation             0 <= q, sum(q^2 / p) <= 1, likewise
    cdar, max_drawdown        q_t = the total share of the drawdowns that run through row t, where
                              the shares are as q is for cvar or worst_loss

The losses are affine in the weights, so any q in Q gives a linear minorant. Those are the duals.
"""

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
_MOST_TIES = 2_000_000  # entries of dense equations (16 MB), past which polishing does without them


@dataclass(frozen=True, slots=True)
class ScenarioRisk(Nonseparable):
    """A measure of the losses offset - (returns - baseline)(w - origin), one for each scenario."""

    measure: Measure
    returns: Matrix  # (S, n)
    caps: Vector  # (S,) the upper bounds on q; for a semideviation, the probabilities
    baseline: Vector  # (n,) the return on cash; for a deviation, each asset's mean
    offset: float  # the loss at the origin
    origin: Vector  # (n,) zero, or the benchmark
    risk_free: float  # the return on cash, as far as the losses depend on it
    size: float  # a typical return, which is the form's scale

    @classmethod
    def of(
        cls,
        scenarios: Scenarios,
        measure: Measure,
        level: float,
        risk_free: float,
        benchmark: Vector | None,
    ) -> "ScenarioRisk":
        """With a `benchmark`, the losses are of the return above the benchmark's. What that leaves
        in cash earns `risk_free` too."""
        if measure in DRAWDOWNS and scenarios.finer is not None:
            scenarios, risk_free = scenarios.finer, risk_free / scenarios.span
        probabilities, assets = scenarios.probabilities, scenarios.returns.shape[1]
        caps = probabilities / (1 - level) if measure in WITH_LEVEL else np.sign(probabilities)
        if measure == "max_drawdown":  # the path runs through every row
            caps = np.ones(probabilities.size)
        baseline = np.full(assets, risk_free)
        if measure in DEVIATIONS:  # half of the absolute deviation lies below the mean
            caps = probabilities * (1 if measure == "semideviation" else 2)
            baseline, risk_free = scenarios.mean, 0.0
        offset, origin = (-risk_free, np.zeros(assets)) if benchmark is None else (0.0, benchmark)
        size = scenarios.typical_return
        return cls(measure, scenarios.returns, caps, baseline, offset, origin, risk_free, size)

    def losses(self, weights: Vector) -> Vector:
        x = weights - self.origin
        return self.offset + self.baseline @ x - self.returns @ x

    def as_matrix(self, rows: Indices | Mask | slice = slice(None)) -> tuple[Matrix, Vector]:
        """The losses in those scenarios as A w + b. Gives A and b."""
        matrix = self.baseline - self.returns[rows]
        return matrix, self.offset - matrix @ self.origin

    def value(self, weights: Vector) -> float:
        losses = self.losses(weights)
        return float(self._maximising_duals(losses) @ losses)

    def threshold(self, weights: Vector) -> float:
        """The least loss in a tail."""
        losses = self.losses(weights)
        order = np.argsort(-losses, kind="stable")
        return float(losses[order[self._tail_edge(order)]])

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

    def minorant(self, duals: Vector | None, at: Vector) -> Linear:
        """q'losses, for the `duals` q (S,) once they are moved into the risk envelope."""
        duals = (
            self._maximising_duals(self.losses(at)) if duals is None else self._into_envelope(duals)
        )
        total = float(duals.sum())
        slopes = total * self.baseline - duals @ self.returns
        constant = total * self.offset - float(slopes @ self.origin)
        return Linear(slopes, constant, -total * self.risk_free)

    def ties(self, weights: Vector, tolerance: float) -> tuple[Matrix, Vector]:
        """Losses that tie at the edge of a tail must stay equal; for a mean absolute deviation,
        those at zero must stay there. The equations are divided by the form's scale."""
        losses, near = self.losses(weights), tolerance * self.size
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
        """A drawdown has two kinds of kink: where depths tie at the edge of the tail, and where a
        date ties with the peak before it. `near` is the tolerance, as a loss."""
        depths, peaks = drawdowns(losses)
        order = np.argsort(-depths, kind="stable")
        last = order[self._tail_edge(order)]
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

    def _tail_edge(self, order: Indices) -> int:
        """The first place in `order` that does not fit into the tail whole."""
        fitting = int(np.searchsorted(np.cumsum(self.caps[order]), 1 - 1e-12))
        return min(fitting, order.size - 1)

    def _tail_duals(self, values: Vector) -> Vector:
        """The q that fills its caps from the largest of `values` down, until it adds up to 1."""
        order = np.argsort(-values, kind="stable")
        whole, last = order[: (cut := self._tail_edge(order))], order[cut]
        duals = np.zeros(values.size)
        duals[whole] = self.caps[whole]
        duals[last] = 1 - duals.sum()
        return duals

    def _maximising_duals(self, losses: Vector) -> Vector:
        """The q in the risk envelope at which q'losses is the measure."""
        if self.measure in TAILS:
            return self._tail_duals(losses)
        if self.measure == "mean_absolute_deviation":
            return self.caps * (losses > 0)
        if self.measure == "semideviation":
            shortfalls = np.maximum(losses, 0)
            return self.caps * shortfalls / (sqrt(self.caps @ shortfalls**2) or 1.0)
        # A date's loss counts in every drawdown that runs through it.
        depths, peaks = drawdowns(losses)
        shares = self._tail_duals(depths)
        begun = np.cumsum(np.bincount(peaks, shares, losses.size + 1)[:-1])
        return np.maximum(begun - np.cumsum(shares) + shares, 0.0)

    def _into_envelope(self, given: Vector) -> Vector:
        """A point of the risk envelope near the `given` duals, which a solver's rounding may have
        left outside. It need not be the nearest: any point keeps the bound valid."""
        duals, caps = np.maximum(given, 0.0), self.caps
        if self.measure in DRAWDOWNS:
            # The fall in q after a date is the share of the drawdown that ends on it. So each fall
            # is cut to its cap, and then all are scaled to add up to at most 1.
            room = np.append(0.0, np.cumsum(caps))
            ceiling = np.minimum.accumulate((np.append(duals, 0.0) + room)[::-1])[::-1]
            duals = np.maximum(ceiling - room, 0.0)
            return np.asarray(duals[:-1] / max(np.maximum(-np.diff(duals), 0).sum(), 1.0))
        if self.measure == "semideviation":
            duals *= caps > 0
            return duals / max(sqrt((duals**2 / np.where(caps > 0, caps, 1.0)).sum()), 1.0)
        duals = np.minimum(duals, caps)
        if self.measure not in TAILS:
            return duals
        if (total := float(duals.sum())) >= 1:
            return duals / total
        spare: Vector = caps - duals
        return np.asarray(duals + spare * (1 - total) / (float(spare.sum()) or 1.0))


def drawdowns(losses: Vector) -> tuple[Vector, Indices]:
    """For each row: how far the running sum of returns is below its highest value so far, and the
    number of rows up to that peak. Returns are added, and not compounded."""
    lost = np.append(0.0, np.cumsum(losses))
    least = np.minimum.accumulate(lost)
    peaks = np.maximum.accumulate(np.arange(lost.size) * (lost == least))
    return (lost - least)[1:], peaks[1:]


def measure_name(measure: str, level: float) -> str:
    short = {"cvar": "CVaR", "cdar": "CDaR"}.get(measure)
    return f"{100 * level:g}% {short}" if short else measure.replace("_", " ")
