"""The order of a search's steps, and the work that each may do."""

import copy
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from service.construction.nonconvex.bound import Choice
from service.construction.nonconvex.knapsack import is_packed
from service.construction.nonconvex.pieces import Pieces
from service.construction.nonconvex.proof import Proof, tolerance
from service.construction.nonconvex.search import Search, Trial
from service.errors import TimeLimitError
from service.model import forms
from service.model.arrays import Indices
from service.model.program import Program
from service.solvers.solution import CheckFailedError, Solution, SolveOptions
from service.solvers.solve import solve_checked

_SMALL = 250  # assets: up to here a search branches unasked, and aims at the very optimum
_CLOSE, _CLOSE_IN_TAX = 1e-3, 5e-5  # for larger ones: of the objective; of value, scaled
_IMPROVING, _BRANCHING, _REPAIRING = 3e5, 2e5, 2e6  # work, in about microseconds
# A diagnosis runs dozens of searches, half of them bound to fail, so each gets this share of the
# work for repairs. One that gives up too soon only makes the advised change larger than need be.
_TRYING = 0.05
_PATIENCE, _REPAIR_PATIENCE = 12, 200
# Gaps that earn more rounds of branching. Few assets, or few positions, make branches pay sooner.
_WIDE_IF_FEW, _WIDE = 0.01, 0.05
_MORE_ROUNDS = 5
_RESPONSES = 5
_MOST_FACTORS = 1000  # for the envelope, unasked
_LEANINGS = (0.2, 5.0)  # of further dives, while nothing is found


class Outcome(NamedTuple):
    best: Trial | None
    bound: float
    timed_out: bool
    exhausted: bool = False  # no branch is left, so that a longer search would find nothing more

    @property
    def found(self) -> bool:
        return self.best is not None and self.best.feasible


def run_search(
    program: Program,
    pieces: Pieces,
    relaxed: Solution,
    options: SolveOptions,
    start: Indices | None = None,
    thorough: bool = True,
) -> Outcome:
    """`relaxed` solves the program. Unless `thorough`, any portfolio within the limits will do."""
    strategy = _Strategy(program, pieces, relaxed, options, thorough)
    try:
        strategy.run(start)
    except TimeLimitError:
        return Outcome(strategy.search.best, strategy.bound, True)
    return Outcome(strategy.search.best, strategy.bound, False, strategy.exhausted)


def highest_objective(pieces: Pieces, relaxed: Solution) -> float:
    """A bound on any portfolio's: the relaxation's, with every tax credit that could be had."""
    credit = -pieces.tax.below.value(pieces.held) if pieces.tax else 0.0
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
        self.search, self._pieces = Search(program, pieces, options), pieces
        self._thorough, self._gap = thorough, options.gap
        more = np.zeros(len(pieces.gains) + len(pieces.large))
        self._relaxed = replace(
            relaxed,
            row_duals=np.append(relaxed.row_duals, more),
            block_duals=(*relaxed.block_duals, *(np.zeros(x.sums.count) for x in pieces.large)),
        )
        self._highest = self._bound = highest_objective(pieces, relaxed)
        self._proof: Proof | None = None
        self._aimed = False  # whether the envelope had a portfolio within the limits to aim at

    @property
    def bound(self) -> float:
        return min(self._bound, self._proof.tree.bound) if self._proof else self._bound

    @property
    def exhausted(self) -> bool:
        return self._proof is not None and self._proof.exhausted

    @property
    def _done(self) -> bool:
        if (best := self.search.best) is None or not best.feasible:
            return False
        size, pieces = abs(best.objective), self._pieces
        enough = size * (self._gap or 0.0)
        if self._gap is None and pieces.size > _SMALL:
            enough = max(_CLOSE * size, _CLOSE_IN_TAX * pieces.tax_scale)
        enough = max(enough, tolerance(size, self.search.program.scale))
        return not self._thorough or self.bound - best.objective <= enough

    def run(self, start: Indices | None) -> None:
        search, pieces = self.search, self._pieces
        if start is not None:
            search.trial(start, self._relaxed)
        if pieces.has_gaps:
            search.dive(self._relaxed)
        else:
            self._respond()
        if self._done or search.best is None:
            return
        self._round_from_envelope()
        if not self._done:
            search.improve(search.best, _PATIENCE, _IMPROVING)
        if not search.found:
            self._repair()
        if search.found and not self._aimed and not self._done:
            self._round_from_envelope()
        if self._proof and search.found:
            self._branch(self._proof)

    def _round_from_envelope(self) -> None:
        search = self.search
        rank = sum(form.model.root.shape[1] for form in search.program.risks.values())
        if rank <= _MOST_FACTORS or self._gap is not None:
            self._bound, self._aimed = self.bound, search.found
            self._proof = Proof(search, self._relaxed, self._highest, self._gap or 0.0)
            rounded = self._proof.round_from_root()
            if not self._done and rounded is not search.best and self._pieces.size <= _SMALL:
                search.improve(rounded, 0, _IMPROVING / 3)

    def _branch(self, proof: Proof) -> None:
        """Among few assets, branching often proves the answer sooner than a knapsack program finds
        it. Among many, each branch is dear, so the knapsack comes first."""
        if self._pieces.size <= _SMALL:
            self._branch_in_rounds(proof, at_least_one=True, wide=_WIDE_IF_FEW)
            self._repack(proof)
        else:
            was_wide = self._gap_exceeds(_WIDE)
            wide = _WIDE_IF_FEW if self._repack(proof) else _WIDE
            self._branch_in_rounds(proof, at_least_one=was_wide, wide=wide)
        if self._gap is not None and not self._done:
            proof.branch(inf)

    def _branch_in_rounds(self, proof: Proof, at_least_one: bool, wide: float) -> None:
        """While the gap is over the share `wide` of the objective, for a fixed most work."""
        for turn in range(1 + _MORE_ROUNDS):
            if self._done or not (self._gap_exceeds(wide) or (at_least_one and not turn)):
                return
            proof.branch(_BRANCHING)

    def _repack(self, proof: Proof) -> bool:
        """Solve knapsack programs if minimum sizes are tight and the gap is open; say if it did."""
        assert self.search.best is not None
        packed = is_packed(self._pieces, self.search.best.solution.weights)
        if needed := packed and not self._done and self._gap_exceeds(_CLOSE):
            proof.repack()
        return needed

    def _gap_exceeds(self, share: float) -> bool:
        """Whether the bound is above the best objective by more than this share of its size."""
        best = self.search.best
        assert best is not None
        return self.bound - best.objective > share * abs(best.objective)

    def _respond(self) -> None:
        """With only fees and tax to choose by, each asset takes its best piece at the prices so
        far. Once few want to change, the prices prove it."""
        search, pieces = self.search, self._pieces
        model = search.model(self._relaxed)
        losses, everything = model.losses, Choice(pieces.valid, pieces.fewest, pieces.caps)
        for _ in range(_RESPONSES):
            if (trial := search.trial(losses.argmin(axis=0), model.solution)) is None:
                return
            model = search.model(trial.solution, trial.pattern)
            self._bound = min(self._bound, search.bounds.at(model.prices, everything).value)
            if self._done:
                return
            losses = (losses + model.losses) / 2  # all move at once, and would overshoot

    def _repair(self) -> None:
        search, proof = self.search, self._proof
        repairing = _REPAIRING if self._thorough else _TRYING * _REPAIRING
        if proof and self._pieces.size <= _SMALL:
            proof.branch(_BRANCHING, until_found=True)
            if proof.exhausted:
                return
        hard = (row.form for row in search.program.rows if row.priority == inf)
        for form in (form for form in hard if isinstance(form, forms.Risk)):
            if not search.found and (pattern := self._of_least_risk(form)) is not None:
                search.improve(search.trial(pattern, self._relaxed), _PATIENCE, _IMPROVING)
        for leaning in _LEANINGS:
            if not search.found:
                search.improve(search.dive(self._relaxed, leaning), _PATIENCE, _IMPROVING)
        if not search.found:
            search.improve(search.best, _REPAIR_PATIENCE, repairing / 2)
        if proof:
            proof.branch(repairing if self._gap is None else inf, until_found=True)

    def _of_least_risk(self, form: forms.Risk) -> Indices | None:
        """The pattern that a request for the least of that risk would get."""
        program, options = self.search.program, replace(self.search.options, gap=None)
        bare = program.without_objective()
        others = (
            x for x in bare.rows if not isinstance(x.form, forms.Risk) or x.form.key != form.key
        )
        least = replace(bare, rows=tuple(others), risk=form, risk_aversion=1.0)
        pieces = copy.copy(self._pieces)
        pieces.tax, pieces.tax_scale, pieces.fee_scale = None, 0.0, 0.0
        try:
            relaxed = solve_checked(least, options)
        except CheckFailedError:
            return None
        best = run_search(least, pieces, relaxed, options).best
        return best.pattern if best else None
