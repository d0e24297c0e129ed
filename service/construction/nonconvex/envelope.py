"""The best Lagrangian bound for a node, which is the optimum of its items' convex envelopes.

It is found by path following. Each stage maximises the smoothed dual function of `smoothing.py` by
a damped Newton method, has `bound.py` compute the true bound at those duals, and lowers the
temperature.
"""

from contextlib import suppress
from math import inf
from typing import NamedTuple

import numpy as np

from service.construction.nonconvex.bound import BoundDuals, LagrangianBounds, Node, NodeBound
from service.construction.nonconvex.dual_layout import DualLayout
from service.construction.nonconvex.smoothing import SmoothedDual, Softmin
from service.deadline import Deadline
from service.model.arrays import Matrix, Vector

# Each stage divides the temperature by this. Faster cooling starts Newton's method further from the
# next maximum; slower cooling takes more stages.
_COOLING = 4.0
_MOST_STAGES = 24  # 4^24 is about 3e14, so more would cool below what float64 resolves
_MOST_STEPS = 25  # of a stage. Any duals give a bound, so one that stalls may be cut short
_MOST_BACKTRACKS = 14  # each about halves the step or better, so little of it is left by then
# A stage ends once a step's slope is below this share of the temperature, since smoothing makes an
# error of that order anyway.
_SETTLED = 0.2
# Cooling ends once it could gain only this share of the bound's distance from its goal: too little
# to prune the node.
_WORTHWHILE = 0.03
_ARMIJO = 0.1  # the share of its predicted rise that a step must achieve; lax, so most steps pass
_LEAST_CUT = 0.1  # a step or the radius shrinks at most to this share, as a parabola may fit badly
_RADIUS_GROWTH = 4.0  # after a full step, so that a few steps cross a flat stretch
_LEAST_RADIUS, _MOST_RADIUS = 1e-4, 1e4  # wide, about scaled duals that are of order one
_LEAST_GAP = 1e-12  # of the objective's scale: keeps the temperature positive
_FEWEST_POSITIONS = 5  # that share the gap, so that a nearly empty pattern does not start too hot


class EnvelopeStart(NamedTuple):
    """Where the path following begins."""

    y: Vector  # the scaled duals
    temperature: float
    positions: Vector  # (items,): the anchors of the proximal terms


class EnvelopeSolution(NamedTuple):
    """A node's bound, and the fractional choice of pieces at the last temperature."""

    bound: NodeBound  # computed by `bound.py`
    shares: Matrix  # (pieces, items): each item's add up to one
    position_variance: Vector  # (items,): under those shares
    start: EnvelopeStart  # for a narrower node


class Envelope:
    """Finds bounds for the nodes of one search."""

    def __init__(
        self, bounds: LagrangianBounds, hints: list[BoundDuals], deadline: Deadline, gap: float
    ) -> None:
        """`hints` are the duals of some solutions, of which the last is a pattern's. `gap` is a
        guess at what the nonconvex terms cost, in the objective's units."""
        self._gap = max(gap, _LEAST_GAP * bounds.program.scale)
        self._bounds, self._deadline, self._scale = bounds, deadline, bounds.program.scale
        sizes = np.abs(hints[-1].weights)
        typical_weight = float(sizes @ sizes / sizes.sum()) if sizes.any() else 1 / sizes.size
        self._layout = DualLayout(bounds, hints, typical_weight)
        self.work = 0.0  # in about microseconds, counted and not timed

    def start(self, duals: BoundDuals, weights: Vector) -> EnvelopeStart:
        """A start at these duals. Its temperature is the gap for each position in `weights`, which
        are those of a pattern."""
        sharing = max(int(np.count_nonzero(weights)), _FEWEST_POSITIONS)
        temperature = self._gap / self._scale / sharing
        positions = self._bounds.pieces.positions(duals.weights)
        return EnvelopeStart(self._layout.packed(duals), temperature, positions)

    def solve(
        self,
        node: Node,
        fixed_duals: BoundDuals,
        start: EnvelopeStart,
        goal: float,
        stages: int = _MOST_STAGES,
    ) -> EnvelopeSolution:
        """Cools until the bound is down to `goal`, or cannot come much nearer. Duals that the
        layout does not have keep their values in `fixed_duals`."""
        smoothed = SmoothedDual(self._layout, fixed_duals, node)
        cells, best = smoothed.cells, NodeBound(inf, np.zeros(node.allowed.shape))
        y, temperature, positions = start
        y, temperature = np.clip(y, smoothed.low, smoothed.high), temperature * _COOLING
        for _ in range(stages):
            temperature /= _COOLING
            smoothed.anchor(positions)
            point = self._maximise(smoothed, smoothed.at(y, temperature), temperature)
            y, positions = point.y, cells.sums(point.shares * (point.trades + cells.holdings))
            bound = self._bounds.at(self._layout.unpacked(y, fixed_duals), node)
            best = min(best, bound, key=lambda x: x.value)
            self.work += smoothed.work
            worthwhile = _WORTHWHILE * min(bound.value - goal, self._gap)
            if best.value <= goal or smoothed.smoothing_gap(point) * self._scale <= worthwhile:
                break
        shares = np.zeros(node.allowed.shape)
        np.add.at(shares, (cells.piece, cells.item), point.shares)
        from_mean = point.trades + cells.holdings - positions[cells.item]
        variance = cells.sums(point.shares * from_mean**2)
        return EnvelopeSolution(best, shares, variance, EnvelopeStart(y, temperature, positions))

    def _maximise(self, smoothed: SmoothedDual, point: Softmin, temperature: float) -> Softmin:
        """Newton's method at one temperature. If a factorisation fails, the last point will do."""
        radius = 1.0
        with suppress(np.linalg.LinAlgError):
            for _ in range(_MOST_STEPS):
                self._deadline.enforce()
                self.work += smoothed.work
                step, slope = smoothed.newton(point, temperature, radius)
                length, point = _line_search(smoothed, point, step, slope, temperature)
                if not length or slope <= _SETTLED * temperature:
                    break
                radius *= _RADIUS_GROWTH if length == 1 else max(length, _LEAST_CUT)
                radius = min(max(radius, _LEAST_RADIUS), _MOST_RADIUS)
        return point


def _line_search(
    smoothed: SmoothedDual, start: Softmin, step: Vector, slope: float, temperature: float
) -> tuple[float, Softmin]:
    """Backtracks to the top of a fitted parabola until Armijo's condition holds. Returns the share
    of the step that is taken, which is 0 if none rises enough, and the point there."""
    length = 1.0
    for _ in range(_MOST_BACKTRACKS if slope > 0 else 0):
        y = np.clip(start.y + length * step, smoothed.low, smoothed.high)
        trial = smoothed.at(y, temperature)
        if (achieved := (trial.value - start.value) / (length * slope)) >= _ARMIJO:
            return length, trial
        length *= max(0.5 / (1 - achieved), _LEAST_CUT) if achieved > -inf else _LEAST_CUT
    return 0.0, start
