"""Round target weights to orders in whole lots.

Each asset starts at the nearest order that its own limits allow. A local search repairs the other
hard limits, and a mixed-integer program settles what it cannot. The search then improves the
objective within them.
"""

from dataclasses import replace

import numpy as np

from service.construction.account import Account
from service.construction.optimum import Solved
from service.construction.orders.fill import fill
from service.construction.orders.grid import Grid
from service.construction.orders.groups import with_few_groups_as_rows
from service.construction.orders.improvement import Improvement
from service.construction.orders.measures import Measures
from service.construction.orders.nonconvex import with_nonconvex_terms
from service.construction.orders.ranking import Level, Ranking
from service.construction.orders.search import Search
from service.construction.orders.tangents import about_target, cuts
from service.deadline import Deadline
from service.model.arrays import Indices, Mask, Vector
from service.model.problem import Problem
from service.model.program import Program
from service.model.translation import to_program

_MOST_EXACT = 80  # assets that the mixed-integer program may move
_MOST_FOR_EQUALITIES = 12  # with more, meeting one exactly is a hopeless sum of subsets
_MOST_CUTS = 8  # roundings, for a limit on scenarios that is only known by its tangents
_REACH = 4  # how far it may move each, in multiples of the dearest lot or of the miss


def round_to_lots(
    problem: Problem, account: Account, target: Vector, solved: Solved | None, deadline: Deadline
) -> Vector:
    """Signed orders in shares. `solved` is the solve that gave the target, if one did."""
    given = with_nonconvex_terms(problem, to_program(problem), target)
    if solved is not None:
        # For a Sharpe ratio, this aversion makes the program agree with it near the target.
        given = replace(given, risk_aversion=solved.program.risk_aversion)
    program, duals = with_few_groups_as_rows(about_target(given, solved, target), solved)
    tries: list[Vector] = []
    for _ in range(_MOST_CUTS):
        tries.append(orders := _orders(problem, account, program, duals, target, deadline))
        weights = problem.holdings + orders * account.prices / account.value
        if not (more := cuts(given, program, weights)) or deadline.remaining <= 0:
            break
        tighter = {cut.limit: cut.upper for cut in more}
        rows = (row._replace(upper=tighter.get(row.limit, row.upper)) for row in program.rows)
        program, duals = replace(program, rows=(*rows, *more)), np.append(duals, [0.0] * len(more))
    return min(tries, key=lambda x: _breach(problem, account, x)) if tries[1:] else orders


def _breach(problem: Problem, account: Account, orders: Vector) -> tuple[int, float]:
    filled = fill(problem, account, orders)
    return len(filled.breaches), sum(filled.evaluation.limits[i].violation for i in filled.breaches)


def _orders(
    problem: Problem,
    account: Account,
    program: Program,
    duals: Vector,
    target: Vector,
    deadline: Deadline,
) -> Vector:
    grid = Grid(problem, program, account, target)
    measures = Measures(problem, program, grid, account.cash / account.value)
    rounding = _Rounding(measures, program, duals, grid.nearest, deadline)
    rounding.keep_limits()
    if rounding.overdrawn and (start := grid.spare_purchases()) is not None:
        rounding = _Rounding(measures, program, duals, start, deadline)
        rounding.keep_limits()
    rounding.improve()
    lots = rounding.lots
    return np.where(lots == grid.closing, -account.shares, lots * grid.lot_shares) + 0.0


class _Rounding:
    def __init__(
        self, measures: Measures, program: Program, duals: Vector, start: Vector, deadline: Deadline
    ) -> None:
        self.grid = grid = measures.grid
        self._measures, self._program, self._deadline = measures, program, deadline
        self._ranking = Ranking(measures, program, duals)
        self._search = Search(measures, self._ranking, measures.position(start))
        # Assets that were to be closed, or not to trade, are the last resort.
        self._groups = (grid.free, grid.everyone)

    @property
    def lots(self) -> Vector:
        return self._search.position.lots

    @property
    def overdrawn(self) -> bool:
        return bool(self._missed()[self._ranking.levels == Level.OVERDRAFT].any())

    def keep_limits(self) -> None:
        ranking, search = self._ranking, self._search
        if not self._missed().any():
            return
        ranking.forgive(ranking.equalities & self._missed())
        search.repair(*self._groups)
        # Cash need not be met to the cent.
        wanted = ranking.hard & ~(ranking.equalities & (ranking.levels == Level.REMAINDER))
        if self._settle(wanted) and search.repair(*self._groups):
            return
        ranking.forgive(self._missed() & (ranking.widths < ranking.typical_lot))
        ranking.rank_levels()
        search.repair(*self._groups)
        if self._missed()[ranking.levels >= Level.BREACH].any():
            self.grid.allow_new_shorts()
            search.repair(*self._groups)
            if self._settle(wanted & (ranking.levels >= Level.BREACH)):
                search.repair(*self._groups)

    def improve(self) -> None:
        values = self._measures.at(self.lots, self.grid.target).values
        ideal = self._ranking.ideal_loss(values)
        self._ranking.settle_for(self._search.position.values)
        Improvement(self._search, self._program, ideal, self._deadline).run()

    def _missed(self) -> Mask:
        return self._ranking.missed(self._search.position.values)

    def _settle(self, wanted: Mask) -> bool:
        """Whether the `wanted` ranges hold, once a mixed-integer program has had its try."""
        ranking, search = self._ranking, self._search
        missed = self._missed() & wanted
        if not missed.any():
            return True
        assets = self._promising_assets()
        if assets.size > _MOST_FOR_EQUALITIES:
            wanted = wanted & ~(missed & ranking.equalities)
            if not (missed & wanted).any():
                return True
        if not assets.size:
            return False
        from service.construction.orders.exact import ExactSearch  # CVXPY is slow to import

        before = search.position
        reach = _REACH * max(float(self.grid.lot[assets].max()), search.widest_miss())
        exact = ExactSearch(self._measures, ranking, before, assets, reach)
        bounds = np.where(wanted, ranking.strict, ranking.bounds)
        for lots in exact.proposals(wanted, bounds, self._deadline.share(0.5)):
            search.position = self._measures.position(lots)
            if (self._missed() & wanted).any():
                search.repair(*self._groups)
            if not (self._missed() & wanted).any():
                ranking.bounds[:, wanted] = ranking.strict[:, wanted]
                return True
        search.position = before
        return False

    def _promising_assets(self) -> Indices:
        """Those that can do most for the limits missed, and those that are cheapest to move."""
        search = self._search
        moves = search.moves(self.grid.everyone)
        if (movable := np.unique(moves.assets)).size <= _MOST_EXACT:
            return movable
        helpful = search.helpful(moves, 2 * _MOST_EXACT).assets.tolist()
        ranked = list(dict.fromkeys(helpful))[: _MOST_EXACT // 2]
        ranked += search.cheapest(moves, moves.assets.size).assets.tolist()
        return np.array(sorted(list(dict.fromkeys(ranked))[:_MOST_EXACT]))
