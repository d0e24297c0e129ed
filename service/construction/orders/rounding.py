"""Round target weights to orders in whole lots.

The first pass stays near the target. Each asset starts at the nearest order that its own limits
allow. A local search repairs the other hard limits, and a mixed-integer program settles what it
cannot. The search then improves the objective within them.

That pass is quick because it restricts the problem: it tightens the tangents to a limit on
scenarios, lets no other holdings be large than the target's, and moves each order by a few lots.
So it can miss a limit that other orders keep. A second pass then solves the mixed-integer program
without those restrictions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from service.construction.optimum import Solved
from service.construction.orders.caps import Cap, caps_of
from service.construction.orders.fill import Fill, fill
from service.construction.orders.grid import Grid
from service.construction.orders.groups import with_few_groups_as_rows
from service.construction.orders.improvement import Improvement
from service.construction.orders.measures import Measures
from service.construction.orders.nonconvex import with_large_holdings_as_in, with_tax_terms
from service.construction.orders.ranking import Level, Ranking
from service.construction.orders.search import Search
from service.construction.orders.tangents import about_target, cuts
from service.deadline import Deadline
from service.model.account import Account
from service.model.arrays import Indices, Mask, Vector
from service.model.problem import Problem
from service.model.program import Program
from service.model.translation import to_program

_MOST_EXACT = 80  # assets that the mixed-integer program may move
_MOST_FOR_EQUALITIES = 12  # with more, meeting one exactly is a hopeless sum of subsets
_MOST_CUTS = 8  # roundings, for a limit on scenarios that is only known by its tangents
_REACH = 4  # how far it may move each, in multiples of the dearest lot or of the miss

# The second pass.
_FEW_ASSETS = 12  # up to here, the only orders within the limits may be far from the target
_WIDE_REACH = 2.0  # as a weight: from a long of the whole account to a short of it
# Shared among the assets, so that the program stays small. Over a run of one lot a curved sum,
# such as market impact, is exact; 3 to 5 assets get 20 or more such runs either side.
_SINGLE_LOTS = 100
# Solves times assets, since a solve takes longer with more: 80 solves of 5 assets, or 5 of 80.
_SOLVES_TIMES_ASSETS = 400


def round_to_lots(
    problem: Problem, account: Account, target: Vector, solved: Solved | None, deadline: Deadline
) -> Vector:
    """Signed orders in shares. `solved` is the solve that gave the target, if one did."""
    program = with_tax_terms(problem, to_program(problem))
    if solved is not None:
        # For a Sharpe ratio, this aversion makes the program agree with it near the target.
        program = replace(program, risk_aversion=solved.program.risk_aversion)
    task = _Task(problem, account, target, solved, program, deadline)
    orders, settled = _near_target(task)
    if settled or (found := _anywhere(task, orders)) is None:
        return orders
    return min(orders, found, _improved(task, found), key=lambda x: _rank(task.fill(x)))


@dataclass(frozen=True)
class _Task:
    """The arguments of `round_to_lots`, and what both passes derive from them."""

    problem: Problem
    account: Account
    target: Vector
    solved: Solved | None
    program: Program  # with tax, and without large holdings
    deadline: Deadline

    @cached_property
    def caps(self) -> list[Cap]:
        return caps_of(self.problem)

    @property
    def retried_from(self) -> Level | None:
        """The least miss that is worth a second pass, if any is.

        The first pass can fail because it tightened `caps`, or because few assets leave it little
        choice. A remainder of cash is common and harmless, so it takes both reasons.
        """
        few = self.problem.size <= _FEW_ASSETS
        if self.caps and few:
            return Level.REMAINDER
        return Level.BREACH if self.caps or few else None

    def model(self, large_in: Vector | None) -> tuple[Program, Vector]:
        """The program that the local search measures, and its rows' duals. Only what is large in
        the weights `large_in` may be large; without any, `large_holdings` is left out."""
        program = self.program
        if large_in is not None:
            program = with_large_holdings_as_in(self.problem, program, large_in)
        return with_few_groups_as_rows(about_target(program, self.solved, self.target), self.solved)

    def measures(self, model: Program) -> Measures:
        grid = Grid(self.problem, model, self.account, self.target)
        return Measures(self.problem, model, grid, self.account.cash / self.account.value)

    def weights(self, orders: Vector) -> Vector:
        return self.problem.holdings + orders * self.account.prices / self.account.value

    def fill(self, orders: Vector) -> Fill:
        return fill(self.problem, self.account, orders)


def _near_target(task: _Task) -> tuple[Vector, bool]:
    """The first pass: its orders, and whether they are known to need no second pass."""
    model, duals = task.model(large_in=task.target)
    tries: list[Vector] = []
    for _ in range(_MOST_CUTS):
        rounding = _round(task.measures(model), model, duals, task.deadline)
        tries.append(rounding.orders)
        more = cuts(task.program, model, task.weights(rounding.orders))
        if not more or task.deadline.expired():
            break
        tighter = {cut.limit: cut.upper for cut in more}
        rows = (row._replace(upper=tighter.get(row.limit, row.upper)) for row in model.rows)
        model, duals = replace(model, rows=(*rows, *more)), np.append(duals, [0.0] * len(more))
    if len(tries) > 1:
        return min(tries, key=lambda x: _breach(task.fill(x))), False
    level = task.retried_from
    return tries[0], level is None or not (more or rounding.missed_up_from(level))


def _breach(filled: Fill) -> tuple[int, float]:
    return len(filled.breaches), sum(filled.evaluation.limits[i].violation for i in filled.breaches)


def _rank(filled: Fill) -> tuple[float, ...]:
    """Least is best: breaches count first, then remainders of cash, then the objective."""
    return *_breach(filled), len(filled.remainders), -filled.evaluation.objective


def _round(measures: Measures, model: Program, duals: Vector, deadline: Deadline) -> "_Rounding":
    grid = measures.grid
    rounding = _Rounding(measures, model, duals, grid.nearest, deadline)
    rounding.keep_limits()
    if rounding.missed_up_from(Level.OVERDRAFT) and (start := grid.spare_purchases()) is not None:
        rounding = _Rounding(measures, model, duals, start, deadline)
        rounding.keep_limits()
    rounding.improve()
    return rounding


def _anywhere(task: _Task, orders: Vector) -> Vector | None:
    """The second pass: orders that keep limits which `orders` miss, or None if it finds none."""
    if (verdict := task.fill(orders).verdict) == "within_limits" or task.deadline.expired():
        return None
    if verdict == "cash_remainder" and task.retried_from != Level.REMAINDER:
        return None
    model, duals = task.model(large_in=None)
    measures = task.measures(model)
    grid, caps = measures.grid, task.caps
    lots = grid.lots_of(orders)
    start = np.where(grid.allows(grid.everyone, lots), lots, grid.nearest)
    rounding = _Rounding(measures, model, duals, start, task.deadline)
    if verdict == "breach" and not rounding.search_widely(Level.BREACH, caps):
        if not grid.bars_new_shorts:
            return None
        grid.allow_new_shorts()
        return rounding.orders if rounding.search_widely(Level.BREACH, caps) else None
    mended = verdict == "breach"
    if rounding.missed_up_from(Level.REMAINDER):
        mended |= rounding.search_widely(Level.REMAINDER, caps)
    return rounding.orders if mended else None


def _improved(task: _Task, orders: Vector) -> Vector:
    """Improve the second pass's orders by local search. If that breaks a limit on scenarios, add
    the tangent there and start again. The last try may still break it."""
    model, duals = task.model(large_in=task.weights(orders))
    for attempt in range(_MOST_CUTS):
        measures = task.measures(model)
        rounding = _Rounding(measures, model, duals, measures.grid.lots_of(orders), task.deadline)
        rounding.improve()
        # True tangents lose no good orders; tightened ones get within the limit sooner.
        tightened = attempt >= _MOST_CUTS // 2
        more = cuts(task.program, model, task.weights(rounding.orders), tightened)
        if not more or task.deadline.expired():
            break
        model = replace(model, rows=(*model.rows, *more))
        duals = np.append(duals, [0.0] * len(more))
    return rounding.orders


class _Rounding:
    def __init__(
        self, measures: Measures, program: Program, duals: Vector, start: Vector, deadline: Deadline
    ) -> None:
        self.grid = grid = measures.grid
        self._measures, self._program, self._deadline = measures, program, deadline
        self._ranking = Ranking(measures, program, duals)
        self._search = Search(measures, self._ranking, measures.position(start), deadline)
        # Assets that were to be closed, or not to trade, are the last resort.
        self._groups = (grid.free, grid.everyone)

    @property
    def orders(self) -> Vector:
        return self.grid.orders_of(self._search.position.lots)

    def missed_up_from(self, level: Level) -> bool:
        """Whether a range of this level or a higher one is missed, but for an equality of cash."""
        return bool((self._missed() & self._wanted(level)).any())

    def keep_limits(self) -> None:
        ranking, search = self._ranking, self._search
        if not self._missed().any():
            return
        ranking.forgive(ranking.equalities & self._missed())
        search.repair(*self._groups)
        if self._settle(self._wanted(Level.REMAINDER)) and search.repair(*self._groups):
            return
        ranking.forgive(self._missed() & (ranking.widths < ranking.typical_lot))
        ranking.rank_levels()
        search.repair(*self._groups)
        if self.missed_up_from(Level.BREACH) and not self._deadline.expired():
            self.grid.allow_new_shorts()
            search.repair(*self._groups)
            if self._settle(self._wanted(Level.BREACH)):
                search.repair(*self._groups)

    def search_widely(self, level: Level, caps: Sequence[Cap]) -> bool:
        """Move to orders, however far away, that keep `caps` and the ranges of this level and
        higher. False, and no move, if the mixed-integer program finds none."""
        ranking, search = self._ranking, self._search
        wanted, assets = self._wanted(level), self._promising_assets()
        if not assets.size or self._deadline.expired():
            return False
        missed_equalities = self._missed() & wanted & ranking.equalities
        if assets.size > _MOST_FOR_EQUALITIES and missed_equalities.any():
            return False
        from service.construction.orders.exact import ExactSearch, Scope  # CVXPY is slow to import

        scope = Scope(
            assets,
            _WIDE_REACH,
            single_lots=_SINGLE_LOTS // assets.size,
            rounds=_SOLVES_TIMES_ASSETS // assets.size,
        )
        before = search.position
        exact = ExactSearch(self._measures, ranking, before, scope)
        for lots in exact.proposals(wanted, ranking.strict, self._deadline.share(0.5), caps):
            search.position = self._measures.position(lots)
            if self.missed_up_from(level):
                search.repair(*self._groups)
            weights = search.position.weights
            if not self.missed_up_from(level) and all(cap.holds(weights) for cap in caps):
                return True
        search.position = before
        return False

    def improve(self) -> None:
        values = self._measures.at(self._search.position.lots, self.grid.target).values
        ideal = self._ranking.ideal_loss(values)
        self._ranking.settle_for(self._search.position.values)
        Improvement(self._search, self._program, ideal, self._deadline).run()

    def _wanted(self, level: Level) -> Mask:
        """The ranges of this level and higher. Cash need not be met to the cent."""
        levels = self._ranking.levels
        wanted: Mask = (levels >= level) & ~(self._ranking.equalities & (levels == Level.REMAINDER))
        return wanted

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
        if not assets.size or self._deadline.expired():
            return False
        from service.construction.orders.exact import ExactSearch, Scope  # CVXPY is slow to import

        before = search.position
        reach = _REACH * max(float(self.grid.lot[assets].max()), search.widest_miss())
        exact = ExactSearch(self._measures, ranking, before, Scope(assets, reach))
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
