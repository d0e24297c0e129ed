"""The order of a search's steps, and the work that each may do.

The steps are: a first pattern; the envelope's bound, and a rounding from it; local search; repair,
if no pattern keeps the hard limits yet; and branching, with knapsack programs where minimum sizes
are tight. The search ends as soon as its gap is small enough. Work is counted in about
microseconds, and not timed, so that the answer does not depend on the machine.
"""

import copy
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from service.construction.nonconvex.bound import Node
from service.construction.nonconvex.branching import BranchAndBound, tolerance
from service.construction.nonconvex.knapsack import has_tight_minimums
from service.construction.nonconvex.pieces import Pieces
from service.construction.nonconvex.search import PatternSearch, PatternTrial
from service.errors import TimeLimitError
from service.model import forms
from service.model.arrays import Indices
from service.model.program import Program
from service.solvers.solution import CheckFailedError, Solution, SolveOptions
from service.solvers.solve import solve_checked

# Up to this many assets nodes are cheap, so a search always branches, and aims at the very optimum.
_SMALL = 250
# A larger search ends at a gap of this share of the objective, since closing it would take long.
_CLOSE = 1e-3
# Or at this fraction of value, times the tax's scale, since tax can leave an objective near zero.
_CLOSE_IN_TAX = 5e-5
_IMPROVING = 3e5  # the work of one local search, whose gains mostly come early
_BRANCHING = 2e5  # the work of one round of branching; short, since further rounds must be earned
_REPAIRING = 2e6  # the work of a repair; the most, since without it there is no answer
# A diagnosis runs dozens of searches, half of them bound to fail, so each gets this share of the
# work for repairs. One that gives up too soon only makes the advised change larger than need be.
_TRYING = 0.05
# Failed moves from one pattern, beyond the swaps, that end a local search. A repair tries far more,
# since the local model ranks moves poorly while a limit is broken.
_PATIENCE, _REPAIR_PATIENCE = 12, 200
# Gaps that earn more rounds of branching. Few assets, or few positions, make branches pay sooner.
_WIDE_IF_FEW, _WIDE = 0.01, 0.05
_MORE_ROUNDS = 5  # keeps all the branching to about a second, unless `options.gap` asks for more
_RESPONSES = 5  # rounds of best responses. If these prove nothing, the envelope's duals do better
# Without `options.gap`, the envelope is skipped past this many factors: its steps are cubic in
# them.
_MOST_FACTORS = 1000
# While nothing is found, further dives lean well towards the points, and then towards the
# intervals, so that they end at different patterns.
_LEANINGS = (0.2, 5.0)


class SearchOutcome(NamedTuple):
    """How a search ended."""

    incumbent: PatternTrial | None  # it may break a hard limit; see `found`
    bound: float  # no portfolio has a higher objective
    timed_out: bool
    exhausted: bool = False  # no branch is left, so that a longer search would find nothing more

    @property
    def found(self) -> bool:
        return self.incumbent is not None and self.incumbent.feasible


def run_search(
    program: Program,
    pieces: Pieces,
    relaxed: Solution,
    options: SolveOptions,
    start: Indices | None = None,
    thorough: bool = True,
) -> SearchOutcome:
    """Searches from `relaxed`, the program's solution, and first tries the pattern `start` if one
    is given. Unless `thorough`, any portfolio within the limits will do."""
    strategy = _Strategy(program, pieces, relaxed, options, thorough)
    try:
        strategy.run(start)
    except TimeLimitError:
        return SearchOutcome(strategy.search.incumbent, strategy.bound, timed_out=True)
    return SearchOutcome(
        strategy.search.incumbent, strategy.bound, timed_out=False, exhausted=strategy.exhausted
    )


def highest_objective(pieces: Pieces, relaxed: Solution) -> float:
    """A bound on any portfolio's objective: the relaxation's, plus every tax credit there is."""
    credit = -pieces.tax.below.value(pieces.holdings) if pieces.tax else 0.0
    return relaxed.objective + relaxed.gap + credit


class _Strategy:
    def __init__(
        self,
        program: Program,
        pieces: Pieces,
        relaxed: Solution,
        options: SolveOptions,
        thorough: bool,
    ) -> None:
        self.search, self._pieces = PatternSearch(program, pieces, options), pieces
        self._thorough, self._gap = thorough, options.gap
        # A pattern's program has further rows and blocks, whose duals start at zero.
        more = np.zeros(len(pieces.gains) + len(pieces.large))
        self._relaxed = replace(
            relaxed,
            row_duals=np.append(relaxed.row_duals, more),
            block_duals=(*relaxed.block_duals, *(np.zeros(x.sums.count) for x in pieces.large)),
        )
        self._highest = self._bound = highest_objective(pieces, relaxed)
        self._branching: BranchAndBound | None = None
        self._had_goal = False  # whether the envelope was solved with a feasible incumbent

    @property
    def bound(self) -> float:
        return min(self._bound, self._branching.tree.bound) if self._branching else self._bound

    @property
    def exhausted(self) -> bool:
        return self._branching is not None and self._branching.exhausted

    @property
    def _done(self) -> bool:
        """Whether the incumbent is feasible, and near enough to the bound."""
        if (incumbent := self.search.incumbent) is None or not incumbent.feasible:
            return False
        size, pieces = abs(incumbent.objective), self._pieces
        enough = size * (self._gap or 0.0)
        if self._gap is None and pieces.size > _SMALL:
            enough = max(_CLOSE * size, _CLOSE_IN_TAX * pieces.tax_scale)
        enough = max(enough, tolerance(size, self.search.program.scale))
        return not self._thorough or self.bound - incumbent.objective <= enough

    def run(self, start: Indices | None) -> None:
        search, pieces = self.search, self._pieces
        if start is not None:
            search.trial(start, self._relaxed)
        if pieces.has_sizes_or_caps:
            search.dive(self._relaxed)
        else:
            self._best_responses()
        if self._done or search.incumbent is None:
            return
        self._round_from_envelope()
        if not self._done:
            search.improve(search.incumbent, _PATIENCE, _IMPROVING)
        if not search.found:
            self._repair()
        if search.found and not self._had_goal and not self._done:
            self._round_from_envelope()
        if self._branching and search.found:
            self._branch(self._branching)

    def _round_from_envelope(self) -> None:
        """Starts a new tree, bounds its root, and rounds from that."""
        search = self.search
        rank = sum(form.model.root.shape[1] for form in search.program.risks.values())
        if rank <= _MOST_FACTORS or self._gap is not None:
            self._bound, self._had_goal = self.bound, search.found
            self._branching = BranchAndBound(search, self._relaxed, self._highest, self._gap or 0.0)
            rounded = self._branching.round_from_root()
            if not self._done and rounded is not search.incumbent and self._pieces.size <= _SMALL:
                search.improve(rounded, 0, _IMPROVING / 3)

    def _branch(self, branching: BranchAndBound) -> None:
        """Among few assets, branching often proves the answer sooner than a knapsack program finds
        it. Among many, each branch is dear, so the knapsack comes first."""
        if self._pieces.size <= _SMALL:
            self._branch_in_rounds(branching, at_least_one=True, wide=_WIDE_IF_FEW)
            self._repack(branching)
        else:
            was_wide = self._gap_exceeds(_WIDE)
            wide = _WIDE_IF_FEW if self._repack(branching) else _WIDE
            self._branch_in_rounds(branching, at_least_one=was_wide, wide=wide)
        if self._gap is not None and not self._done:
            branching.branch(inf)

    def _branch_in_rounds(self, branching: BranchAndBound, at_least_one: bool, wide: float) -> None:
        """Branches for a limited number of rounds, while the gap is over the share `wide` of the
        objective."""
        for turn in range(1 + _MORE_ROUNDS):
            if self._done or not (self._gap_exceeds(wide) or (at_least_one and not turn)):
                return
            branching.branch(_BRANCHING)

    def _repack(self, branching: BranchAndBound) -> bool:
        """Solve knapsack programs if minimum sizes are tight and the gap is open; say if it did."""
        assert self.search.incumbent is not None
        tight = has_tight_minimums(self._pieces, self.search.incumbent.solution.weights)
        if needed := tight and not self._done and self._gap_exceeds(_CLOSE):
            branching.repack()
        return needed

    def _gap_exceeds(self, share: float) -> bool:
        """Whether the bound is above the best objective by more than this share of its size."""
        incumbent = self.search.incumbent
        assert incumbent is not None
        return self.bound - incumbent.objective > share * abs(incumbent.objective)

    def _best_responses(self) -> None:
        """Best responses, for a problem without minimum sizes or caps on counts: each item takes
        its best piece at the duals so far. Once few would change, those duals prove the answer."""
        search, pieces = self.search, self._pieces
        model = search.model(self._relaxed)
        losses, everything = model.losses, Node(pieces.valid, pieces.min_counts, pieces.max_counts)
        for _ in range(_RESPONSES):
            if (trial := search.trial(losses.argmin(axis=0), model.solution)) is None:
                return
            model = search.model(trial.solution, trial.pattern)
            self._bound = min(self._bound, search.bounds.at(model.duals, everything).value)
            if self._done:
                return
            losses = (losses + model.losses) / 2  # all move at once, and would overshoot

    def _repair(self) -> None:
        """Seeks any pattern that keeps the hard limits: by a short branching if the assets are few,
        from the least of each capped risk, by other dives, by a long local search, and last by
        branching."""
        search, branching = self.search, self._branching
        repairing = _REPAIRING if self._thorough else _TRYING * _REPAIRING
        if branching and self._pieces.size <= _SMALL:
            branching.branch(_BRANCHING, until_found=True)
            if branching.exhausted:
                return
        capped = [
            form for _, row, form in search.program.rows_of(forms.Risk) if row.priority == inf
        ]
        for form in capped:
            if not search.found and (pattern := self._of_least_risk(form)) is not None:
                search.improve(search.trial(pattern, self._relaxed), _PATIENCE, _IMPROVING)
        for leaning in _LEANINGS:
            if not search.found:
                search.improve(search.dive(self._relaxed, leaning), _PATIENCE, _IMPROVING)
        if not search.found:
            search.improve(search.incumbent, _REPAIR_PATIENCE, repairing / 2)
        if branching:
            branching.branch(repairing if self._gap is None else inf, until_found=True)

    def _of_least_risk(self, form: forms.Risk) -> Indices | None:
        """The pattern that a request for the least of that risk would get."""
        program, options = self.search.program, replace(self.search.options, gap=None)
        bare = program.without_objective()
        limiting = {j for j, _, risk in bare.rows_of(forms.Risk) if risk.key == form.key}
        others = (row for j, row in enumerate(bare.rows) if j not in limiting)
        least = replace(bare, rows=tuple(others), risk=form, risk_aversion=1.0)
        pieces = copy.copy(self._pieces)
        pieces.tax, pieces.tax_scale, pieces.fee_scale = None, 0.0, 0.0
        try:
            relaxed = solve_checked(least, options)
        except CheckFailedError:
            return None
        incumbent = run_search(least, pieces, relaxed, options).incumbent
        return incumbent.pattern if incumbent else None
