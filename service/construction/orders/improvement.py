"""Improves the objective of orders within the limits, by iterated local search.

The regret is the loss of the present orders less that of the target. Effort is in proportion to it:
fine lots get a short descent, and coarse ones also get pairs of moves and kicks. A kick is a move
for the worse that leaves a local optimum.
"""

import numpy as np

from service.construction.orders.search import LocalSearch
from service.deadline import Deadline
from service.model.arrays import Indices
from service.model.program import Program

# Of the objective. With a smaller regret the search ends, as further moves would not be noticed.
_NEAR_ENOUGH = 1e-3
# Of the regret: the least gain for which an order changes. Smaller gains use work for nothing.
_LEAST_GAIN = 1e-4
# The same, once assets may move that the target closes or does not trade. It is far higher, since
# an order that the target does not call for should not be sent for a trifle.
_LEAST_DEPARTURE = 0.02
# Lots are coarse, and worth more work, if the regret is over this fraction of the objective.
_COARSE_FRACTION = 0.01
# It must also be over this weight times the objective's scale, as the objective may be near zero.
_COARSE_WEIGHT = 1e-3
# As the search counts work: about 10 ms, since fine lots leave little to gain.
_WORK = 1e6
# Ten times as much for each descent with coarse lots, where there is much more to gain.
_COARSE_WORK = 1e7
# Each kick costs a repair and a descent, so only the most promising are tried.
_KICKS = 40
# Up to here, pairs of moves are cheap enough to try always.
_FEW_ASSETS = 16
# Of the objective's scale. It stands for the size of an objective that is zero at the target.
_LEAST_OBJECTIVE = 1e-9


class Improvement:
    """Moves the state of a `LocalSearch`, which must have no shortfall, to better orders."""

    def __init__(
        self, search: LocalSearch, program: Program, target_loss: float, deadline: Deadline
    ) -> None:
        """`target_loss` is the loss at the unrounded target."""
        self._search, self._grid, self._target_loss = search, search.measures.grid, target_loss
        self._deadline, self._scale, self._started = deadline, program.scale, search.work
        self._objective_size = max(
            abs(program.constant - target_loss), _LEAST_OBJECTIVE * program.scale
        )
        self._few = program.size <= _FEW_ASSETS

    def run(self) -> None:
        """An asset that the target closes, or does not trade, stays so unless lots are coarse."""
        self._descend(self._grid.traded, _LEAST_GAIN)
        if self._grid.traded.size < self._grid.all_assets.size and self._coarse():
            self._descend(self._grid.all_assets, _LEAST_DEPARTURE)

    def _descend(self, assets: Indices, fraction: float) -> None:
        """Makes moves of `assets` that each gain over `fraction` of the regret, while it is
        worthwhile."""
        work_limit = self._search.work + _COARSE_WORK
        while self._worthwhile(work_limit):
            least, coarse = fraction * self._regret(), self._coarse()
            if self._search.improve(assets, least, paired=self._few or coarse):
                continue
            if not (coarse and self._kick(assets, least, work_limit)):
                return

    def _regret(self) -> float:
        return self._search.shortfall_and_loss()[1] - self._target_loss

    def _coarse(self) -> bool:
        return self._regret() > max(
            _COARSE_FRACTION * self._objective_size, _COARSE_WEIGHT * self._scale
        )

    def _worthwhile(self, work_limit: float) -> bool:
        return (
            self._regret() > _NEAR_ENOUGH * self._objective_size
            and self._search.work < (work_limit if self._coarse() else self._started + _WORK)
            and not self._deadline.expired()
        )

    def _kick(self, assets: Indices, least_gain: float, work_limit: float) -> bool:
        """Moves one dear lot, even at a loss, then repairs the limits with cheaper lots and
        descends. Keeps the first result that beats the present orders, and returns whether there
        was one."""
        search, grid = self._search, self._grid
        best, loss = search.state, search.shortfall_and_loss()[1]
        dear = assets[grid.lot_weights[assets] >= search.ranking.typical_lot / 2]
        moves = search.cheapest(grid.moves(dear, best.lots, np.ones((1, dear.size))), _KICKS)
        for index, asset in enumerate(moves.assets):
            if not self._worthwhile(work_limit):
                break
            others = assets[assets != asset]
            cheaper = assets[grid.lot_weights[assets] < grid.lot_weights[asset] / 2]
            search.state = search.measures.after(best, moves.pick(slice(index, index + 1)))
            if search.repair(cheaper, others, paired=False, work=_WORK):
                while search.improve(others, least_gain, self._few) and self._worthwhile(
                    work_limit
                ):
                    pass
                if search.shortfall_and_loss()[1] < loss - least_gain:
                    return True
            search.state = best
        return False
