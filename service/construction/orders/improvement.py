"""Better orders within the limits, with effort in proportion to what lots cost."""

import numpy as np

from service.construction.orders.search import Search
from service.deadline import Deadline
from service.model.program import Program

_NEAR_ENOUGH = 1e-3  # of the objective: with less left to gain, the search ends
_LEAST_GAIN = 1e-4  # of what is left to gain
# Lots that lose this share of the objective, and this weight at its typical slope, are coarse.
_COARSE_SHARE, _COARSE_WEIGHT = 0.01, 1e-3
_WORK, _COARSE_WORK = 1e6, 1e7  # as the search counts it
_KICKS = 40
_FEW_ASSETS = 16  # up to here, pairs of moves are cheap enough to try always


class Improvement:
    def __init__(self, search: Search, program: Program, ideal: float, deadline: Deadline) -> None:
        """`ideal` is the target's loss."""
        self._search, self._grid, self._ideal = search, search.measures.grid, ideal
        self._deadline, self._unit, self._started = deadline, program.unit, search.work
        self._size = max(abs(program.constant - ideal), 1e-9 * program.unit)
        self._few = program.size <= _FEW_ASSETS

    def run(self) -> None:
        everyone = self._grid.everyone
        while self._worthwhile():
            least, thorough = _LEAST_GAIN * self._regret(), self._few or self._coarse()
            if not self._search.improve(everyone, least, paired=thorough) and not (
                self._coarse() and self._kick(least)
            ):
                return

    def _regret(self) -> float:
        return self._search.standing()[1] - self._ideal

    def _coarse(self) -> bool:
        return self._regret() > max(_COARSE_SHARE * self._size, _COARSE_WEIGHT * self._unit)

    def _worthwhile(self) -> bool:
        return (
            self._regret() > _NEAR_ENOUGH * self._size
            and self._search.work < self._started + (_COARSE_WORK if self._coarse() else _WORK)
            and self._deadline.remaining > 0
        )

    def _kick(self, least_gain: float) -> bool:
        """Move one dear lot, though that loses, and let cheaper ones make up for it."""
        search, grid = self._search, self._grid
        best, (_, loss) = search.position, search.standing()
        dear = np.flatnonzero(grid.lot >= search.ranking.typical_lot / 2)
        moves = search.cheapest(grid.moves(dear, best.lots, np.ones((1, dear.size))), _KICKS)
        for index, asset in enumerate(moves.assets):
            if not self._worthwhile():
                break
            others = np.delete(grid.everyone, asset)
            cheaper = np.flatnonzero(grid.lot < grid.lot[asset] / 2)
            search.position = search.measures.after(best, moves.pick(slice(index, index + 1)))
            if search.repair(cheaper, others, paired=False, work=_WORK):
                while search.improve(others, least_gain, self._few) and self._worthwhile():
                    pass
                if search.standing()[1] < loss - least_gain:
                    return True
            search.position = best
        return False
