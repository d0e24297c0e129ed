"""Local search over orders: one asset at a time, and two when that is stuck."""

from collections.abc import Callable
from math import inf, isqrt

import numpy as np

from service.construction.orders.grid import Moves
from service.construction.orders.measures import Measures, Position
from service.construction.orders.ranking import Ranking
from service.deadline import Deadline
from service.model.arrays import Indices, Matrix, Vector

# From shortfalls and losses, how good each candidate is: least is best, and infinite will not do.
Score = Callable[[Vector, Vector], Vector]

_SHORTLIST = 64  # moves of one scan that are tried again before the next
_PIECE = 100_000  # moves times sums that are judged at once, to stay within the cache
_PAIR_ENTRIES, _MOST_PAIRED = 200_000, 120
_VERIFIED = 5  # pairs that are tried exactly; their effect on a concentration is an estimate
_STEP_OVERHEAD = 20_000  # NumPy's cost per step, in entries
_REPAIR_WORK = 3e8  # in entries, which take about 10 ns each
_STRIDES_PER_MISS = 4
_SHARES_OF_MISS = np.array([1, 1 / 32, 1 / 1024])  # tried when that stride does not help


class Search:
    def __init__(
        self, measures: Measures, ranking: Ranking, start: Position, deadline: Deadline
    ) -> None:
        self._deadline = deadline
        self.measures, self.ranking, self._grid = measures, ranking, measures.grid
        self.position = start
        self.work = 0.0  # counts effort, so that answers do not depend on a clock

    def standing(self) -> tuple[float, float]:
        shortfall, loss = self.ranking.judge(self.position.values)
        return float(shortfall), float(loss)

    def repair(self, *groups: Indices, paired: bool = True, work: float = _REPAIR_WORK) -> bool:
        """Cut the shortfall at the least cost, in the first group of assets that can."""
        until = self.work + work
        while self.standing()[0] > 0 and self.work < until and not self._deadline.expired():
            if not any(self._mend(assets, paired) for assets in groups):
                break
        return self.standing()[0] == 0

    def improve(self, assets: Indices, least_gain: float, paired: bool = True) -> bool:
        """One round of gains that keep the limits. False if there is none."""

        def scorer() -> Score:
            before = self.standing()[1] - least_gain
            return lambda shortfall, loss: np.where((shortfall == 0) & (loss < before), loss, inf)

        moves = self.moves(assets)
        if self._singles(moves, scorer):
            return True
        if not paired:
            return False
        cheapest = self.cheapest(moves, self._pair_count())
        return self._pair(cheapest, cheapest, scorer())

    def moves(self, assets: Indices, *sizes: float) -> Moves:
        """By one and two lots, by as many as would offset a typical and a dear lot, and by half
        the way to the target."""
        lot = self._grid.lot
        spans = np.array([self.ranking.typical_lot, 4 * self.ranking.typical_lot, *sizes])
        astray = np.abs(self.position.lots - self._grid.nearest)[assets]
        ones = np.ones(assets.size)
        strides: Matrix = np.vstack((ones, 2 * ones, spans[:, None] / lot[assets], astray / 2))
        return self._grid.moves(assets, self.position.lots, np.round(strides))

    def cheapest(self, moves: Moves, count: int) -> Moves:
        """Those that lose least in the quadratic model."""
        return moves.pick(np.argsort(self._each(moves, self.ranking.model), kind="stable")[:count])

    def helpful(self, moves: Moves, count: int) -> Moves:
        """Those that do most for the ranges now missed, for what they lose in that model."""
        ranking, now = self.ranking, self.position.values
        outside = ranking.outside(ranking.quantities(now), ranking.bounds)
        weights, loss = ranking.weights * (outside > 0), ranking.model(now)

        def price(values: Matrix) -> Vector:
            gain = (outside - ranking.outside(ranking.quantities(values), ranking.bounds)) @ weights
            return _ratio(ranking.model(values) - loss, gain, 0.0)

        prices = self._each(moves, price)
        best = np.argsort(prices, kind="stable")[:count]
        return moves.pick(best[prices[best] < inf])

    def widest_miss(self) -> float:
        """As the weight that would have to move."""
        ranking = self.ranking
        outside = ranking.outside(ranking.quantities(self.position.values), ranking.bounds)
        return float((outside / ranking.units)[ranking.hard].max(initial=0.0))

    def _mend(self, assets: Indices, paired: bool) -> bool:
        def scorer() -> Score:
            before, loss = self.standing()
            return lambda shortfall, new: _ratio(new - loss, before - shortfall, 1e-9 * before)

        # A large miss, such as the costs of a large account, is closed in a few strides.
        miss = self.widest_miss()
        strides = np.floor(miss / _STRIDES_PER_MISS / self._grid.lot[assets])
        if self._singles(self._grid.moves(assets, self.position.lots, strides[None]), scorer):
            return True
        moves = self.moves(assets, *(miss * _SHARES_OF_MISS))
        if self._singles(moves, scorer):
            return True
        if not paired:
            return False
        count = self._pair_count()
        return self._pair(
            self.helpful(moves, count // 2), self.cheapest(moves, 2 * count), scorer()
        )

    def _singles(self, moves: Moves, scorer: Callable[[], Score]) -> bool:
        """Make the best move; then others that were nearly as good, while they still are."""
        made, bar = False, inf
        while moves.assets.size:
            score = scorer()
            scores = self._scores(moves, score)
            order = np.argsort(scores, kind="stable")[: _SHORTLIST + 1]
            if not scores[order[0]] < bar or not self._accept(moves.pick(order[:1]), score):
                break
            if not made and order.size > _SHORTLIST:
                bar = scores[order[-1]]
            made, moves = True, moves.pick(order[moves.assets[order] != moves.assets[order[0]]])
        return made

    def _scores(self, moves: Moves, score: Score) -> Vector:
        return self._each(moves, lambda values: score(*self.ranking.judge(values)))

    def _pair(self, first: Moves, second: Moves, score: Score) -> bool:
        if not first.assets.size:
            return False
        (steps, changes), (other_steps, other) = (
            self.measures.changes(self.position, moves) for moves in (first, second)
        )
        values = ((self.position.values + changes)[:, None] + other).reshape(-1, other.shape[1])
        products = np.outer(steps, other_steps).ravel()
        self.measures.add_covariances(values, first.assets, second.assets, products)
        self.work += values.size + 3 * _STEP_OVERHEAD
        scores = score(*self.ranking.judge(values))
        scores[(first.assets[:, None] == second.assets).ravel()] = inf
        usable = np.flatnonzero(scores < inf)
        for best in usable[np.argsort(scores[usable], kind="stable")[:_VERIFIED]]:
            i, j = divmod(int(best), second.assets.size)
            assets, lots = [first.assets[i], second.assets[j]], [first.lots[i], second.lots[j]]
            if self._accept(Moves(np.array(assets), np.array(lots)), score):
                return True
        return False

    def _pair_count(self) -> int:
        return min(isqrt(_PAIR_ENTRIES // self.measures.size), _MOST_PAIRED)

    def _each(self, moves: Moves, function: Callable[[Matrix], Vector]) -> Vector:
        """`function` of the values that each move alone would give."""
        size = self.measures.size
        self.work += moves.assets.size * size + _STEP_OVERHEAD
        results, piece = np.empty(moves.assets.size), _PIECE // size
        for start in range(0, results.size, piece):
            part = slice(start, start + piece)
            values = self.measures.changes(self.position, moves.pick(part))[1]
            values += self.position.values
            results[part] = function(values)
        return results

    def _accept(self, moves: Moves, score: Score) -> bool:
        position = self.measures.after(self.position, moves)
        self.work += position.terms.size + _STEP_OVERHEAD
        if score(*self.ranking.judge(position.values[None]))[0] == inf:
            return False
        self.position = position
        return True


def _ratio(cost: Vector, gain: Vector, least_gain: float) -> Vector:
    """Among moves that cost less than nothing, the cheapest is best."""
    helps = gain > least_gain
    return np.where(helps, cost / np.where(helps & (cost > 0), gain, 1.0), inf)
