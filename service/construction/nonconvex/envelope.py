"""The best bound for a choice of pieces, by Newton's method as the temperature falls."""

from contextlib import suppress
from math import inf
from typing import NamedTuple

import numpy as np

from service.construction.nonconvex.bound import Bound, Bounds, Choice, Prices
from service.construction.nonconvex.multipliers import Multipliers
from service.construction.nonconvex.smoothing import Smoothed, Spread
from service.deadline import Deadline
from service.model.arrays import Matrix, Vector

_COOLING = 4.0
_MOST_STAGES, _MOST_STEPS, _MOST_CUTS = 24, 25, 14
_SETTLED = 0.2  # of the heat: a step that promises less ends a stage
_SLACK = 0.03  # of what the bound is above its goal: with less left to gain, it is done
_ENOUGH_RISE = 0.1  # of what a step promised


class Start(NamedTuple):
    multipliers: Vector
    heat: float
    positions: Vector


class Relaxation(NamedTuple):
    bound: Bound  # checked
    shares: Matrix  # (pieces, units): how each unit is spread over its pieces
    scatter: Vector  # the variance of each one's position
    start: Start  # for a narrower choice


class Envelope:
    def __init__(self, bounds: Bounds, hints: list[Prices], deadline: Deadline, gap: float) -> None:
        """`gap` is a guess at what the choice of pieces costs."""
        self._gap = max(gap, 1e-12 * bounds.program.scale)
        self._bounds, self._deadline, self._unit = bounds, deadline, bounds.program.scale
        sizes = np.abs(hints[-1].weights)
        position = float(sizes @ sizes / sizes.sum()) if sizes.any() else 1 / sizes.size
        self._multipliers = Multipliers(bounds, hints, position)
        self.work = 0.0  # in about microseconds, counted and not timed

    def start(self, prices: Prices, weights: Vector) -> Start:
        """`weights` are those of a pattern."""
        heat = self._gap / self._unit / max(int(np.count_nonzero(weights)), 5)
        positions = self._bounds.pieces.positions(prices.weights)
        return Start(self._multipliers.packed(prices), heat, positions)

    def solve(
        self, choice: Choice, rest: Prices, start: Start, goal: float, stages: int = _MOST_STAGES
    ) -> Relaxation:
        """Ends once the bound is down to `goal`, or cannot come much nearer."""
        smoothed = Smoothed(self._multipliers, rest, choice)
        cells, best = smoothed.cells, Bound(inf, np.zeros(choice.allowed.shape))
        y, heat, positions = start
        y, heat = np.clip(y, smoothed.low, smoothed.high), heat * _COOLING
        for _ in range(stages):
            heat /= _COOLING
            smoothed.anchor(positions)
            spread = self._settled(smoothed, smoothed.at(y, heat), heat)
            y, positions = (
                spread.multipliers,
                cells.sums(spread.shares * (spread.trades + cells.held)),
            )
            bound = self._bounds.at(self._multipliers.unpacked(y, rest), choice)
            best = min(best, bound, key=lambda x: x.value)
            self.work += smoothed.work
            distance = min(bound.value - goal, self._gap)
            if best.value <= goal or smoothed.slack(spread) * self._unit <= _SLACK * distance:
                break
        shares = np.zeros(choice.allowed.shape)
        np.add.at(shares, (cells.piece, cells.unit), spread.shares)
        away = spread.trades + cells.held - positions[cells.unit]
        return Relaxation(
            best, shares, cells.sums(spread.shares * away**2), Start(y, heat, positions)
        )

    def _settled(self, smoothed: Smoothed, spread: Spread, heat: float) -> Spread:
        reach = 1.0
        with suppress(np.linalg.LinAlgError):
            for _ in range(_MOST_STEPS):
                self._deadline.enforce()
                self.work += smoothed.work
                step, rise = smoothed.newton(spread, heat, reach)
                share, spread = _along(smoothed, spread, step, rise, heat)
                if not share or rise <= _SETTLED * heat:
                    break
                reach = min(max(reach * (4.0 if share == 1 else max(share, 0.1)), 1e-4), 1e4)
        return spread


def _along(
    smoothed: Smoothed, start: Spread, step: Vector, rise: float, heat: float
) -> tuple[float, Spread]:
    """Back along the step, to the top of a parabola each time, until it rises enough."""
    share = 1.0
    for _ in range(_MOST_CUTS if rise > 0 else 0):
        y = np.clip(start.multipliers + share * step, smoothed.low, smoothed.high)
        trial = smoothed.at(y, heat)
        if (gain := (trial.value - start.value) / (share * rise)) >= _ENOUGH_RISE:
            return share, trial
        share *= max(0.5 / (1 - gain), 0.1) if gain > -inf else 0.1
    return 0.0, start
