"""Greedy local search over orders, which moves one asset at a time, and two when that is stuck.

It has two aims, in the terms of `ranking.py`. `repair` reduces the shortfall, by the move that adds
least loss for each unit of shortfall that it removes. `improve` reduces the loss, by moves that
leave no shortfall.
"""

from collections.abc import Callable
from math import inf, isqrt

import numpy as np

from service.construction.orders.grid import Moves
from service.construction.orders.measures import Measures, OrderState
from service.construction.orders.ranking import Ranking
from service.deadline import Deadline
from service.model.arrays import Indices, Matrix, Vector

# From shortfalls and losses, how good each move is: least is best, and infinity rejects it.
Score = Callable[[Vector, Vector], Vector]

# The best moves of a scan, which are scored again after each move. A longer list needs fewer scans
# of all moves, and makes each step dearer.
_SHORTLIST = 64
# Moves times sums that are judged at once: few enough to stay within the processor's cache.
_BATCH_ENTRIES = 100_000
# About this many pairs times sums are judged in one step, which bounds its time and memory.
_PAIR_ENTRIES = 200_000
# With few sums the pairs themselves are the cost, and they grow as the square of this.
_MOST_PAIRED = 120
# A pair's effect on a concentration or on a group is only estimated, so the best may fail when it
# is made. A few are tried, since each costs a whole update.
_VERIFIED_PAIRS = 5
# Work is counted in array entries, which take about 10 ns each. This is NumPy's cost per step.
_STEP_OVERHEAD = 20_000
# Some seconds: a repair that has not succeeded by then is left to the mixed-integer program.
_REPAIR_WORK = 3e8
# A large violation is closed in a few strides, so that several assets can share it.
_STRIDES_PER_VIOLATION = 4
# Strides for when those do not help. They are far apart, so that three cover sums of any slope.
_FRACTIONS_OF_VIOLATION = np.array([1, 1 / 32, 1 / 1024])
# Of the shortfall. A smaller reduction may be rounding error, and accepting it could cycle.
_LEAST_REPAIR = 1e-9
# In typical lots. A stride of this size lets a cheap asset offset one lot of a dear one.
_DEAR_LOT = 4


class LocalSearch:
    """Holds the present orders in `state`, which each accepted move replaces."""

    def __init__(
        self, measures: Measures, ranking: Ranking, start: OrderState, deadline: Deadline
    ) -> None:
        self._deadline = deadline
        self.measures, self.ranking, self._grid = measures, ranking, measures.grid
        self.state = start
        self.work = 0.0  # counts effort, so that answers do not depend on a clock

    def shortfall_and_loss(self) -> tuple[float, float]:
        shortfall, loss = self.ranking.judge(self.state.values)
        return float(shortfall), float(loss)

    def repair(self, *asset_sets: Indices, paired: bool = True, work: float = _REPAIR_WORK) -> bool:
        """Reduces the shortfall at the least loss, and returns whether it reached zero. Each
        step is taken in the first of `asset_sets` that has a helpful move. `paired` allows pairs
        of moves."""
        work_limit = self.work + work
        while (
            self.shortfall_and_loss()[0] > 0
            and self.work < work_limit
            and not self._deadline.expired()
        ):
            if not any(self._repair_step(assets, paired) for assets in asset_sets):
                break
        return self.shortfall_and_loss()[0] == 0

    def improve(self, assets: Indices, least_gain: float, paired: bool = True) -> bool:
        """Makes one round of moves that keep the limits and each lower the loss by more than
        `least_gain`. Returns whether there was any."""

        def scorer() -> Score:
            before = self.shortfall_and_loss()[1] - least_gain
            return lambda shortfall, loss: np.where((shortfall == 0) & (loss < before), loss, inf)

        moves = self.moves(assets)
        if self._make_single_moves(moves, scorer):
            return True
        if not paired:
            return False
        cheapest = self.cheapest(moves, self._pair_count())
        return self._make_pair(cheapest, cheapest, scorer())

    def moves(self, assets: Indices, *sizes: float) -> Moves:
        """The neighbourhood of the present orders. Each asset may go to a breakpoint, or either
        way by one or two lots, by the weight of a typical or a dear lot, by each of the weights
        `sizes`, or by half its distance from the order nearest to its target."""
        lot = self._grid.lot_weights
        spans = np.array([self.ranking.typical_lot, _DEAR_LOT * self.ranking.typical_lot, *sizes])
        from_nearest = np.abs(self.state.lots - self._grid.nearest)[assets]
        ones = np.ones(assets.size)
        strides: Matrix = np.vstack(
            (ones, 2 * ones, spans[:, None] / lot[assets], from_nearest / 2)
        )
        return self._grid.moves(assets, self.state.lots, np.round(strides))

    def cheapest(self, moves: Moves, count: int) -> Moves:
        """The `count` moves that raise the Lagrangian least, best first."""
        lagrangians = self._for_each_move(moves, self.ranking.lagrangian)
        return moves.pick(np.argsort(lagrangians, kind="stable")[:count])

    def helpful(self, moves: Moves, count: int) -> Moves:
        """Up to `count` moves that reduce the present violations, with those first that raise
        the Lagrangian least for each unit of reduction."""
        ranking, now = self.ranking, self.state.values
        outside = ranking.outside(ranking.quantities(now), ranking.bounds)
        factors, loss = ranking.shortfall_factors * (outside > 0), ranking.lagrangian(now)

        def cost_per_gain(values: Matrix) -> Vector:
            gain = (outside - ranking.outside(ranking.quantities(values), ranking.bounds)) @ factors
            return _cost_per_gain(ranking.lagrangian(values) - loss, gain, 0.0)

        ratios = self._for_each_move(moves, cost_per_gain)
        best = np.argsort(ratios, kind="stable")[:count]
        return moves.pick(best[ratios[best] < inf])

    def largest_violation(self) -> float:
        """The largest violation of a hard range, as the weight that would have to move to end
        it."""
        ranking = self.ranking
        outside = ranking.outside(ranking.quantities(self.state.values), ranking.bounds)
        return float((outside / ranking.scales)[ranking.hard].max(initial=0.0))

    def _repair_step(self, assets: Indices, paired: bool) -> bool:
        """Tries long strides, then the whole neighbourhood, then pairs. Returns whether any
        helped."""

        def scorer() -> Score:
            before, loss = self.shortfall_and_loss()
            return lambda shortfall, new: _cost_per_gain(
                new - loss, before - shortfall, _LEAST_REPAIR * before
            )

        # A large violation, such as the costs of a large account, is closed in a few strides.
        violation = self.largest_violation()
        strides = np.floor(violation / _STRIDES_PER_VIOLATION / self._grid.lot_weights[assets])
        long_moves = self._grid.moves(assets, self.state.lots, strides[None])
        if self._make_single_moves(long_moves, scorer):
            return True
        moves = self.moves(assets, *(violation * _FRACTIONS_OF_VIOLATION))
        if self._make_single_moves(moves, scorer):
            return True
        if not paired:
            return False
        count = self._pair_count()
        return self._make_pair(
            self.helpful(moves, count // 2), self.cheapest(moves, 2 * count), scorer()
        )

    def _make_single_moves(self, moves: Moves, scorer: Callable[[], Score]) -> bool:
        """Makes the best move, and then others from the shortlist while they are still good, at
        most one for each asset. `scorer` gives the score from the present orders. Returns
        whether any was made."""
        made, threshold = False, inf
        while moves.assets.size:
            score = scorer()
            scores = self._scores(moves, score)
            order = np.argsort(scores, kind="stable")[: _SHORTLIST + 1]
            if not scores[order[0]] < threshold or not self._accept(moves.pick(order[:1]), score):
                break
            # A move is made only while it beats the best that the first scan left off the list.
            if not made and order.size > _SHORTLIST:
                threshold = scores[order[-1]]
            of_other_assets = moves.assets[order] != moves.assets[order[0]]
            made, moves = True, moves.pick(order[of_other_assets])
        return made

    def _scores(self, moves: Moves, score: Score) -> Vector:
        return self._for_each_move(moves, lambda values: score(*self.ranking.judge(values)))

    def _make_pair(self, first: Moves, second: Moves, score: Score) -> bool:
        """Makes the best pair of a move from `first` and one of another asset from `second`, if
        any is acceptable."""
        if not first.assets.size:
            return False
        steps, changes = self.measures.changes(self.state, first)
        other_steps, other = self.measures.changes(self.state, second)
        values = ((self.state.values + changes)[:, None] + other).reshape(-1, other.shape[1])
        products = np.outer(steps, other_steps).ravel()
        self.measures.add_covariances(values, first.assets, second.assets, products)
        self.work += values.size + 3 * _STEP_OVERHEAD
        scores = score(*self.ranking.judge(values))
        scores[(first.assets[:, None] == second.assets).ravel()] = inf
        usable = np.flatnonzero(scores < inf)
        for best in usable[np.argsort(scores[usable], kind="stable")[:_VERIFIED_PAIRS]]:
            i, j = divmod(int(best), second.assets.size)
            assets, lots = [first.assets[i], second.assets[j]], [first.lots[i], second.lots[j]]
            if self._accept(Moves(np.array(assets), np.array(lots)), score):
                return True
        return False

    def _pair_count(self) -> int:
        return min(isqrt(_PAIR_ENTRIES // self.measures.size), _MOST_PAIRED)

    def _for_each_move(self, moves: Moves, function: Callable[[Matrix], Vector]) -> Vector:
        """`function` of the values that each move alone would give."""
        size = self.measures.size
        self.work += moves.assets.size * size + _STEP_OVERHEAD
        results, batch = np.empty(moves.assets.size), _BATCH_ENTRIES // size
        for start in range(0, results.size, batch):
            part = slice(start, start + batch)
            values = self.measures.changes(self.state, moves.pick(part))[1]
            values += self.state.values
            results[part] = function(values)
        return results

    def _accept(self, moves: Moves, score: Score) -> bool:
        """Makes the moves, unless their score is infinite once the sums are computed exactly."""
        state = self.measures.after(self.state, moves)
        self.work += state.terms.size + _STEP_OVERHEAD
        if score(*self.ranking.judge(state.values[None]))[0] == inf:
            return False
        self.state = state
        return True


def _cost_per_gain(cost: Vector, gain: Vector, least_gain: float) -> Vector:
    """cost / gain, or infinity unless the gain exceeds `least_gain`. A negative cost is not
    divided, since that would favour the smallest gain."""
    helps = gain > least_gain
    return np.where(helps, cost / np.where(helps & (cost > 0), gain, 1.0), inf)
