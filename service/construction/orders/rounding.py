"""Rounds target weights to orders in whole lots, by a heuristic for that integer program.

The first pass stays near the target. Each asset starts at the nearest order that its own limits
allow (`grid.py`). A local search (`search.py`) repairs the other hard limits, and a mixed-integer
program (`exact.py`) repairs what it cannot. The search then improves the objective within them
(`improvement.py`).

That pass is quick because it restricts the problem: it tightens the tangents to a nonseparable
limit, lets no other holdings be large than the target's (`approximation.py`), and moves each order
by a few lots. So it can miss a limit that other orders keep. A second pass then solves the
mixed-integer program without those restrictions.
"""

from dataclasses import dataclass, replace

import numpy as np

from service.construction.optimum import Solved
from service.construction.orders.approximation import (
    ApproximatedLimits,
    about_target,
    cutting_planes,
    with_few_groups_as_rows,
    with_large_holdings_as_in,
    with_tax_terms,
)
from service.construction.orders.fill import Fill, fill
from service.construction.orders.grid import OrderGrid
from service.construction.orders.improvement import Improvement
from service.construction.orders.measures import Measures
from service.construction.orders.ranking import Level, Ranking
from service.construction.orders.search import LocalSearch
from service.deadline import Deadline
from service.lazy import cached_property
from service.model.account import Account
from service.model.arrays import Indices, Mask, Vector
from service.model.problem import Problem
from service.model.program import Program
from service.model.translation import to_program

# Assets that the mixed-integer program may move. With this many a solve takes some seconds.
_MOST_MIXED_INTEGER = 80
# Meeting an equality in whole lots is a subset-sum problem, which is hopeless with more assets.
_MOST_FOR_EQUALITIES = 12
# Rounds of cutting planes. Each is a whole rounding, and tightened cuts need only a few.
_MOST_CUTS = 8
# How far the first pass's program may move an order, in multiples of the dearest lot or of the
# largest violation. A larger radius finds more, and gives the program more runs.
_RADIUS = 4
# Of the time that is left, for one mixed-integer search. The rest is for the steps after it.
_TIME_SHARE = 0.5

# The second pass.
_FEW_ASSETS = 12  # up to here, the only orders within the limits may be far from the target
_WIDE_RADIUS = 2.0  # as a weight: from a long of the whole account to a short of it
# Shared among the assets, so that the program stays small. Over a run of one lot a curved sum,
# such as market impact, is exact; 3 to 5 assets get 20 or more such runs either side.
_SINGLE_LOTS = 100
# Solves times assets, since a solve takes longer with more: 80 solves of 5 assets, or 5 of 80.
_SOLVES_TIMES_ASSETS = 400


def round_to_lots(
    problem: Problem, account: Account, target: Vector, solved: Solved | None, deadline: Deadline
) -> Vector:
    """Signed orders (n,) in shares, for the weights `target` (n,). `solved` is the solve that
    gave the target, if one did. The orders may miss limits: `fill` gives the verdict on them."""
    program = with_tax_terms(problem, to_program(problem))
    if solved is not None:
        # For a Sharpe ratio, this aversion makes the program agree with it near the target.
        program = replace(program, risk_aversion=solved.program.risk_aversion)
    task = _Task(problem, account, target, solved, program=program, deadline=deadline)
    orders, settled = _first_pass(task)
    if settled or (found := _second_pass(task, orders)) is None:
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
    def approximated(self) -> ApproximatedLimits:
        return ApproximatedLimits.of(self.problem)

    @property
    def second_pass_level(self) -> Level | None:
        """The lowest level at which a miss is worth a second pass, or None if no miss is.

        The first pass can fail because it tightened the `approximated` limits, or because few
        assets leave it little choice. A remainder of cash is common and harmless, so it takes both
        reasons.
        """
        few = self.problem.size <= _FEW_ASSETS
        if self.approximated and few:
            return Level.REMAINDER
        return Level.BREACH if self.approximated or few else None

    def model(self, large_in: Vector | None) -> tuple[Program, Vector]:
        """The program that the local search measures, and its rows' duals. Only what is large in
        the weights `large_in` may be large; without any, `large_holdings` is left out."""
        program = self.program
        if large_in is not None:
            program = with_large_holdings_as_in(self.problem, program, large_in)
        return with_few_groups_as_rows(about_target(program, self.solved, self.target), self.solved)

    def measures(self, model: Program) -> Measures:
        grid = OrderGrid(self.problem, model, self.account, self.target)
        return Measures(self.problem, model, grid, self.account.cash / self.account.value)

    def weights(self, orders: Vector) -> Vector:
        return self.problem.holdings + self.account.weights_of(orders)

    def fill(self, orders: Vector) -> Fill:
        return fill(self.problem, self.account, orders)


def _first_pass(task: _Task) -> tuple[Vector, bool]:
    """Orders in shares near the target, and whether they are known to need no second pass."""
    model, duals = task.model(large_in=task.target)
    tries: list[Vector] = []
    for _ in range(_MOST_CUTS):
        rounding = _round(task.measures(model), model, duals, task.deadline)
        tries.append(rounding.orders)
        cuts = cutting_planes(task.program, model, task.weights(rounding.orders))
        if not cuts or task.deadline.expired():
            break
        # A cut's tighter bound also applies to the earlier tangents of its limit.
        tighter = {cut.limit: cut.upper for cut in cuts}
        rows = (row._replace(upper=tighter.get(row.limit, row.upper)) for row in model.rows)
        model, duals = replace(model, rows=(*rows, *cuts)), np.append(duals, [0.0] * len(cuts))
    if len(tries) > 1:
        return min(tries, key=lambda x: _breach_size(task.fill(x))), False
    level = task.second_pass_level
    return tries[0], level is None or not (cuts or rounding.misses_at_least(level))


def _breach_size(filled: Fill) -> tuple[int, float]:
    """How many hard limits are breached, and the sum of their violations."""
    return len(filled.breaches), sum(filled.evaluation.limits[i].violation for i in filled.breaches)


def _rank(filled: Fill) -> tuple[float, ...]:
    """Least is best: breaches count first, then remainders of cash, then the objective."""
    return *_breach_size(filled), len(filled.remainders), -filled.evaluation.objective


def _round(measures: Measures, model: Program, duals: Vector, deadline: Deadline) -> "_Rounding":
    """Rounds, repairs and improves, for one model. If cash stays overdrawn, it starts again
    without the purchases that assets' own limits force."""
    grid = measures.grid
    rounding = _Rounding(measures, model, duals, grid.nearest, deadline)
    rounding.keep_limits()
    overdrawn = rounding.misses_at_least(Level.OVERDRAFT)
    if overdrawn and (start := grid.relax_forced_purchases()) is not None:
        rounding = _Rounding(measures, model, duals, start, deadline)
        rounding.keep_limits()
    rounding.improve()
    return rounding


def _second_pass(task: _Task, orders: Vector) -> Vector | None:
    """Orders that keep limits which `orders` miss, or None if it finds none."""
    if (verdict := task.fill(orders).verdict) == "within_limits" or task.deadline.expired():
        return None
    if verdict == "cash_remainder" and task.second_pass_level != Level.REMAINDER:
        return None
    model, duals = task.model(large_in=None)
    measures = task.measures(model)
    grid, approximated = measures.grid, task.approximated
    lots = grid.lots_of(orders)
    start = np.where(grid.allows(grid.all_assets, lots), lots, grid.nearest)
    rounding = _Rounding(measures, model, duals, start, task.deadline)
    if verdict == "breach" and not rounding.search_widely(Level.BREACH, approximated):
        if not grid.bars_new_shorts:
            return None
        grid.allow_new_shorts()
        return rounding.orders if rounding.search_widely(Level.BREACH, approximated) else None
    repaired = verdict == "breach"
    if rounding.misses_at_least(Level.REMAINDER):
        repaired |= rounding.search_widely(Level.REMAINDER, approximated)
    return rounding.orders if repaired else None


def _improved(task: _Task, orders: Vector) -> Vector:
    """Improves the second pass's orders by local search. If that breaks a limit that goes by
    tangents, it adds the tangent there and starts again. The last try may still break it."""
    model, duals = task.model(large_in=task.weights(orders))
    for attempt in range(_MOST_CUTS):
        measures = task.measures(model)
        rounding = _Rounding(measures, model, duals, measures.grid.lots_of(orders), task.deadline)
        rounding.improve()
        # True tangents lose no good orders; tightened ones get within the limit sooner.
        tightened = attempt >= _MOST_CUTS // 2
        cuts = cutting_planes(task.program, model, task.weights(rounding.orders), tightened)
        if not cuts or task.deadline.expired():
            break
        model = replace(model, rows=(*model.rows, *cuts))
        duals = np.append(duals, [0.0] * len(cuts))
    return rounding.orders


class _Rounding:
    """The search on one model, from the orders `start` (n,) in lots."""

    def __init__(
        self, measures: Measures, program: Program, duals: Vector, start: Vector, deadline: Deadline
    ) -> None:
        self.grid = grid = measures.grid
        self._measures, self._program, self._deadline = measures, program, deadline
        self._ranking = Ranking(measures, program, duals)
        self._search = LocalSearch(measures, self._ranking, measures.state(start), deadline)
        # Assets that were to be closed, or not to trade, are the last resort.
        self._asset_sets = (grid.traded, grid.all_assets)

    @property
    def orders(self) -> Vector:
        return self.grid.orders_of(self._search.state.lots)

    def misses_at_least(self, level: Level) -> bool:
        """Whether a range of this level or a higher one is missed, apart from an equality of
        cash."""
        return bool((self._missed() & self._ranges_from(level)).any())

    def keep_limits(self) -> None:
        """Repairs the hard limits, by local search and then by the mixed-integer program. If
        they cannot all be kept, it ranks them by level, and as a last resort allows new short
        positions."""
        ranking, search = self._ranking, self._search
        if not self._missed().any():
            return
        ranking.loosen(ranking.equalities & self._missed())
        search.repair(*self._asset_sets)
        kept = self._repair_exactly(self._ranges_from(Level.REMAINDER))
        if kept and search.repair(*self._asset_sets):
            return
        # The limits could not all be kept, so the lower levels give way.
        ranking.loosen(self._missed() & (ranking.widths < ranking.typical_lot))
        ranking.rank_levels()
        search.repair(*self._asset_sets)
        if self.misses_at_least(Level.BREACH) and not self._deadline.expired():
            self.grid.allow_new_shorts()
            search.repair(*self._asset_sets)
            if self._repair_exactly(self._ranges_from(Level.BREACH)):
                search.repair(*self._asset_sets)

    def search_widely(self, level: Level, approximated: ApproximatedLimits) -> bool:
        """Moves to orders, however far away, that keep the `approximated` limits and the ranges
        of this level and higher. Returns False, without a move, if the mixed-integer program
        finds none."""
        ranking, search = self._ranking, self._search
        wanted, assets = self._ranges_from(level), self._promising_assets()
        if not assets.size or self._deadline.expired():
            return False
        missed_equalities = self._missed() & wanted & ranking.equalities
        if assets.size > _MOST_FOR_EQUALITIES and missed_equalities.any():
            return False
        # Imported here, since CVXPY is slow to load and most roundings need none.
        from service.construction.orders.exact import MixedIntegerSearch, SearchScope

        scope = SearchScope(
            assets,
            _WIDE_RADIUS,
            single_lots=_SINGLE_LOTS // assets.size,
            rounds=_SOLVES_TIMES_ASSETS // assets.size,
        )
        before = search.state
        exact = MixedIntegerSearch(self._measures, ranking, before, scope)
        deadline = self._deadline.share(_TIME_SHARE)
        for lots in exact.proposals(wanted, ranking.strict, deadline, approximated):
            search.state = self._measures.state(lots)
            if self.misses_at_least(level):
                search.repair(*self._asset_sets)
            weights = search.state.weights
            if not self.misses_at_least(level) and approximated.hold(weights):
                return True
        search.state = before
        return False

    def improve(self) -> None:
        """Improves the objective, and lets no hard limit that holds be missed."""
        values = self._measures.at(self._search.state.lots, self.grid.target).values
        target_loss = self._ranking.target_loss(values)
        self._ranking.allow_no_worse_than(self._search.state.values)
        Improvement(self._search, self._program, target_loss, self._deadline).run()

    def _ranges_from(self, level: Level) -> Mask:
        """The ranges of this level and higher. Cash need not be met to the cent."""
        levels = self._ranking.levels
        wanted: Mask = (levels >= level) & ~(self._ranking.equalities & (levels == Level.REMAINDER))
        return wanted

    def _missed(self) -> Mask:
        return self._ranking.missed(self._search.state.values)

    def _repair_exactly(self, wanted: Mask) -> bool:
        """Tries the mixed-integer program near the present orders, if a `wanted` range is
        missed. Returns whether those ranges then hold, apart from missed equalities among too
        many assets."""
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
        # Imported here, since CVXPY is slow to load and most roundings need none.
        from service.construction.orders.exact import MixedIntegerSearch, SearchScope

        before = search.state
        radius = _RADIUS * max(
            float(self.grid.lot_weights[assets].max()), search.largest_violation()
        )
        exact = MixedIntegerSearch(self._measures, ranking, before, SearchScope(assets, radius))
        bounds = np.where(wanted, ranking.strict, ranking.bounds)
        deadline = self._deadline.share(_TIME_SHARE)
        for lots in exact.proposals(wanted, bounds, deadline, ApproximatedLimits()):
            search.state = self._measures.state(lots)
            if (self._missed() & wanted).any():
                search.repair(*self._asset_sets)
            if not (self._missed() & wanted).any():
                ranking.bounds[:, wanted] = ranking.strict[:, wanted]
                return True
        search.state = before
        return False

    def _promising_assets(self) -> Indices:
        """The assets that the mixed-integer program may move. If too many can move, up to half
        are those that can do most for the missed limits, and the rest are the cheapest to move."""
        search = self._search
        moves = search.moves(self.grid.all_assets)
        if (movable := np.unique(moves.assets)).size <= _MOST_MIXED_INTEGER:
            return movable
        helpful = search.helpful(moves, 2 * _MOST_MIXED_INTEGER).assets.tolist()
        ranked = list(dict.fromkeys(helpful))[: _MOST_MIXED_INTEGER // 2]
        ranked += search.cheapest(moves, moves.assets.size).assets.tolist()
        return np.array(sorted(list(dict.fromkeys(ranked))[:_MOST_MIXED_INTEGER]))
