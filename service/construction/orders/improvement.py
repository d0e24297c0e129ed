"""Better orders within the limits, with effort in proportion to what lots cost."""

import numpy as np

from service.construction.orders.search import Search
from service.deadline import Deadline
from service.model.arrays import Indices
from service.model.program import Program

_NEAR_ENOUGH = 1e-3  # of the objective: with less left to gain, the search ends
# The least share of what is left to gain for which an order changes, or departs from the target.
_LEAST_GAIN, _LEAST_DEPARTURE = 1e-4, 0.02
# Lots that lose this share of the objective, and this weight at its typical slope, are coarse.
_COARSE_SHARE, _COARSE_WEIGHT = 0.01, 1e-3
_WORK, _COARSE_WORK = 1e6, 1e7  # as the search counts it
_KICKS = 40
_FEW_ASSETS = 16  # up to here, pairs of moves are cheap enough to try always


class Improvement:
    def __init__(self, search: Search, program: Program, ideal: float, deadline: Deadline) -> None:
        """`ideal` is the target's loss."""
        self._search, self._grid, self._ideal = search, search.measures.grid, ideal
        self._deadline, self._unit, self._started = deadline, program.scale, search.work
        self._size = max(abs(program.constant - ideal), 1e-9 * program.scale)
        self._few = program.size <= _FEW_ASSETS

    def run(self) -> None:
        """What the target closes, or does not trade, stays so unless lots are coarse."""
        self._descend(self._grid.free, _LEAST_GAIN)
        if self._grid.free.size < self._grid.everyone.size and self._coarse():
            self._descend(self._grid.everyone, _LEAST_DEPARTURE)

    def _descend(self, assets: Indices, share: float) -> None:
        until = self._search.work + _COARSE_WORK
        while self._worthwhile(until):
            least, coarse = share * self._regret(), self._coarse()
            if not self._search.improve(assets, least, paired=self._few or coarse) and not (
                coarse and self._kick(assets, least, until)
            ):
                return

    def _regret(self) -> float:
        return self._search.standing()[1] - self._ideal

    def _coarse(self) -> bool:
        return self._regret() > max(_COARSE_SHARE * self._size, _COARSE_WEIGHT * self._unit)

    def _worthwhile(self, until: float) -> bool:
        return (
            self._regret() > _NEAR_ENOUGH * self._size
            and self._search.work < (until if self._coarse() else self._started + _WORK)
            and not self._deadline.expired()
        )

    def _kick(self, assets: Indices, least_gain: float, until: float) -> bool:
        """Move one dear lot, though that loses, and let cheaper ones make up for it."""
        search, grid = self._search, self._grid
        best, (_, loss) = search.position, search.standing()
        dear = assets[grid.lot[assets] >= search.ranking.typical_lot / 2]
        moves = search.cheapest(grid.moves(dear, best.lots, np.ones((1, dear.size))), _KICKS)
        for index, asset in enumerate(moves.assets):
            if not self._worthwhile(until):
                break
            others = assets[assets != asset]
            cheaper = assets[grid.lot[assets] < grid.lot[asset] / 2]
            search.position = search.measures.after(best, moves.pick(slice(index, index + 1)))
            if search.repair(cheaper, others, paired=False, work=_WORK):
                while search.improve(others, least_gain, self._few) and self._worthwhile(until):
                    pass
                if search.standing()[1] < loss - least_gain:
                    return True
            search.position = best
        return False
