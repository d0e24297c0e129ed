"""Bound a search by the envelope, round from it, and branch."""

from math import ceil, floor, inf
from typing import NamedTuple

import numpy as np

from service.construction.nonconvex.bound import Bound, Bounds, Choice, Prices
from service.construction.nonconvex.envelope import Envelope, Relaxation, Start
from service.construction.nonconvex.intervals import KEEP
from service.construction.nonconvex.local_model import prices_of
from service.construction.nonconvex.moves import fit_counts
from service.construction.nonconvex.search import Search, Trial
from service.construction.nonconvex.tree import Tree, split, split_by_weights
from service.construction.nonconvex.variances import variances, with_diagonals
from service.model import forms
from service.model.program import Program
from service.solvers.solution import Solution

_DECIDED = 0.97  # the share of a unit in one piece
_ROOT_STAGES, _LATER_STAGES, _DIVE_PACE = 8, 25, 0.35
_DIVE_EVERY, _WIDE = 8, 0.02  # visits, while the gap is over this share of the bound
_PATIENCE = 12
_NEAR = 0.3  # of a choice's gap: a rounding that loses less is worth this much work on swaps:
_POLISHING = 5e4
_FAR_BELOW = 5.0  # times the objective's scale: a bound that low is of no portfolio
_REHEATING = 3.0  # for a narrower choice
_NEARLY_WHOLE = 0.1  # a branch on a count this near to a whole number hardly lowers the bound
# A knapsack program is exact only near its pattern, so after a long move a second one corrects it.
# The third seldom gains.
_REPACKS = 3


class _Node(NamedTuple):
    start: Start
    rest: Prices


class Proof:
    def __init__(self, search: Search, relaxed: Solution, highest: float, wanted: float) -> None:
        """No portfolio is better than `highest`. A bound within the share `wanted` is enough."""
        assert search.best is not None
        program, pieces, best = search.program, search.pieces, search.best
        self._search, self._pieces, self._wanted = search, pieces, wanted
        gap = highest - best.objective
        risks = with_diagonals(variances(program, relaxed, gap if best.feasible else inf))
        self._bounds = Bounds(program, pieces, risks)
        hints = [
            prices_of(self._bounds, relaxed, pieces.valid),
            prices_of(self._bounds, best.solution, pieces.allowed(best.pattern)),
        ]
        if not best.feasible:
            gap = min(gap, max(abs(highest), 0.01 * program.scale))
        self._envelope = Envelope(self._bounds, hints, search.options.deadline, gap)
        start = self._envelope.start(hints[0], hints[1].weights)
        self._root = Choice(pieces.valid, pieces.fewest, pieces.caps), _Node(start, hints[0])
        # Where some prices stay fixed in the envelope, each choice needs its own.
        covered = {j for variance in risks for j in variance.rows}
        self._solving = bool(program.blocks) or any(
            not isinstance(row.form, forms.Separable) and j not in covered
            for j, row in program.terms.items()
        )
        self._highest, self._visits = highest, 0
        self._at_root: Relaxation | None = None
        self._scale = float(
            _scale(pieces.restricted(program, pieces.valid))
            + pieces.tax_scale
            + pieces.fee_scale * pieces.fees.sum()
        )
        self.tree: Tree[_Node] = Tree(pieces)
        self.tree.add(self._root[:1], highest, self._root[1])

    @property
    def work(self) -> float:
        return self._search.work + self._envelope.work

    @property
    def goal(self) -> float:
        """A choice whose bound is no higher is of no more interest."""
        assert self._search.best is not None
        objective = self._search.best.objective
        if not self._search.found:  # a near miss must not hide a portfolio that keeps the limits
            return self._highest - _FAR_BELOW * self._scale
        exact = tolerance(objective, self._search.program.scale) / 2
        return objective + max(self._wanted * abs(objective), exact)

    def round_from_root(self) -> Trial | None:
        choice, (start, rest) = self._root
        relaxation = self._envelope.solve(choice, rest, start, self.goal)
        self.tree, self._at_root = Tree(self._pieces), relaxation
        value = min(relaxation.bound.value, self._highest)
        self.tree.add([choice], value, _Node(relaxation.start, rest))
        return self._dive(choice, relaxation, rest, _ROOT_STAGES if value > self.goal else 1)

    def repack(self) -> None:
        """Bound the whole counts on either side of the root's, and search each side as a knapsack.

        The root's duals are those of, say, 11.6 names. Twelve names need far smaller minimum sizes
        than eleven, so only each side's own duals say which assets are worth considering.
        """
        assert self._at_root is not None
        search, root, (whole, (_, rest)) = self._search, self._at_root, self._root
        start = root.start._replace(heat=_REHEATING * root.start.heat)
        sides = [
            (choice, self._envelope.solve(choice, rest, start, self.goal))
            for choice in self._split_count(whole, root, margin=0.0)
        ] or [(whole, root)]
        if not self._visits:  # a tree that has branched knows more than these bounds do
            tree: Tree[_Node] = Tree(self._pieces)
            for choice, relaxation in sides:
                value = min(self.tree.bound, relaxation.bound.value)
                tree.add([choice], value, _Node(relaxation.start, rest))
            self.tree = tree
        for choice, relaxation in sorted(sides, key=lambda side: -side[1].bound.value):
            if relaxation.bound.value > self.goal:
                search.improve(self._dive(choice, relaxation, rest, _ROOT_STAGES), 0, _POLISHING)
                self._repack_within(choice, relaxation.bound)

    def _repack_within(self, choice: Choice, bound: Bound) -> None:
        """Solve knapsack programs over the pieces that `bound` leaves in play, while they gain."""
        search = self._search
        for _ in range(_REPACKS):
            if min(bound.value, self.tree.bound) <= self.goal:
                return
            before, promising = search.best, bound.value - bound.losses > self.goal
            trial = search.repack(choice._replace(allowed=choice.allowed & promising), bound.losses)
            search.improve(trial, 0, _POLISHING)
            if search.best is before:
                return

    def _dive(
        self, choice: Choice, relaxation: Relaxation, rest: Prices, stages: int
    ) -> Trial | None:
        """Fix the clearest of the undecided units, bound again, and repeat."""
        search, best = self._search, None
        for left in range(stages)[::-1]:
            trial = self._rounded(relaxation)
            best = trial if trial and (best is None or search.better(trial, best)) else best
            if not left or (narrower := self._with_clearest(choice, relaxation)) is None:
                break
            choice = narrower
            relaxation = self._envelope.solve(choice, rest, relaxation.start, -inf, 1)
        return best

    def _with_clearest(self, choice: Choice, relaxation: Relaxation) -> Choice | None:
        """Those undecided units that lean most to an interval take it."""
        undecided = np.flatnonzero(relaxation.shares.max(axis=0) < _DECIDED)
        if not undecided.size:
            return None
        shares, allowed = relaxation.shares[KEEP + 1 :, undecided], choice.allowed.copy()
        count = max(ceil(_DIVE_PACE * shares.sum()), 1)
        clearest = np.argsort(-shares.max(axis=0), kind="stable")[:count]
        taken = KEEP + 1 + shares[:, clearest].argmax(axis=0)
        allowed[:, undecided[clearest]] &= np.arange(len(allowed))[:, None] == taken
        narrowed = self._pieces.narrowed(allowed, choice.fewest, choice.caps)
        return None if narrowed is None else choice._replace(allowed=narrowed)

    @property
    def exhausted(self) -> bool:
        return self.tree.highest_open <= self.goal

    def branch(self, work: float, until_found: bool = False) -> None:
        end = self.work + work

        def more(value: float) -> bool:
            satisfied = until_found and self._search.found
            return value > self.goal and self.work < end and not satisfied

        self.tree.explore(self._visit, more)

    def _visit(self, choice: Choice, value: float, node: _Node) -> None:
        search, tree, (start, rest) = self._search, self.tree, node
        assert search.best is not None
        if (choice.allowed.sum(axis=0) == 1).all():
            search.trial(pattern := choice.allowed.argmax(axis=0), search.best.solution)
            return tree.close(min(value, search.value_of(pattern)))
        solution = None
        if self._solving and (solution := self._convex(choice)):
            value = min(value, solution.objective + solution.gap)
            rest = prices_of(self._bounds, solution, choice.allowed)
        if value <= self.goal:
            return tree.close(value)
        start = start._replace(heat=_REHEATING * start.heat)
        relaxation = self._envelope.solve(choice, rest, start, self.goal)
        bound, losses = relaxation.bound
        if (value := min(value, bound)) > self.goal:
            promising = search.best.objective - _NEAR * (value - search.best.objective)
            self._visits += 1
            if self._visits % _DIVE_EVERY == 0 and self._wide(value):
                search.improve(
                    self._dive(choice, relaxation, rest, _LATER_STAGES), _PATIENCE, _POLISHING
                )
            elif (trial := self._rounded(relaxation)) and trial.objective > promising:
                search.improve(trial, 0, _POLISHING)
        if value <= self.goal:
            return tree.close(value)
        dropped = choice.allowed & (bound - losses <= self.goal)
        tree.close(float((bound - losses[dropped]).max(initial=-inf)))
        choice = choice._replace(allowed=choice.allowed & ~dropped)
        if (children := self._split(choice, relaxation)) is None:
            if solution := solution or self._convex(choice):
                value = min(value, solution.objective + solution.gap)
            children = split_by_weights(
                self._pieces, choice, solution.weights if solution else None
            )
        return tree.add(children, value, _Node(relaxation.start, rest))

    def _wide(self, value: float) -> bool:
        assert self._search.best is not None
        return value - self._search.best.objective > _WIDE * abs(value)

    def _convex(self, choice: Choice) -> Solution | None:
        """Its relaxation's solution, whose nearest pattern is tried too."""
        search = self._search
        assert search.best is not None
        if (solved := search.solve(choice.allowed, search.best.solution)) is None:
            return None
        search.trial(self._pieces.distances(solved[0].weights).argmin(axis=0), solved[0])
        return solved[0]

    def _rounded(self, relaxation: Relaxation) -> Trial | None:
        search, pieces = self._search, self._pieces
        assert search.best is not None
        losses = np.where(pieces.valid, -np.log(relaxation.shares + 1e-300), inf)
        pattern = fit_counts(pieces, losses.argmin(axis=0), losses, pieces.caps)
        return search.trial(pattern, search.best.solution)

    def _split(self, choice: Choice, relaxation: Relaxation) -> list[Choice] | None:
        """At a count that is not whole, or else the unit that is most scattered; if any is."""
        shares = relaxation.shares * choice.allowed
        if (choice.allowed.sum(axis=0) == 1).all():
            return [choice]
        if children := self._split_count(choice, relaxation, margin=_NEARLY_WHOLE):
            return children
        doubt = (shares.sum(axis=0) - shares.max(axis=0)) * (choice.allowed.sum(axis=0) > 1)
        scores = np.where(doubt > 1e-3, relaxation.scatter, 0.0)
        if not scores.any():
            return None
        unit = int(scores.argmax())
        return split(choice, unit, int(shares[:, unit].argmax()))

    def _split_count(self, choice: Choice, relaxation: Relaxation, margin: float) -> list[Choice]:
        """Split at a count of positions or trades that have minimum sizes, if it is further than
        `margin` from a whole number. The list is empty if no count is."""
        pieces = self._pieces
        for c, count in enumerate((pieces.counts * relaxation.shares).sum(axis=(1, 2)).tolist()):
            inside = choice.fewest[c] < count < choice.caps[c] and pieces.minimum[c].any()
            if inside and abs(count - round(count)) > margin:
                caps, fewest = choice.caps.copy(), choice.fewest.copy()
                caps[c], fewest[c] = floor(count), ceil(count)
                return [choice._replace(caps=caps), choice._replace(fewest=fewest)]
        return []


def _scale(program: Program) -> float:
    """Of what the objective can lose to a move of the whole portfolio."""
    soft = (x.priority * getattr(x, "scale", 1.0) for x in program.parts if x.priority < inf)
    return 10 * program.scale + sum(soft)


def tolerance(objective: float, unit: float) -> float:
    """A gap of no more than this proves an optimum."""
    return max(1e-9 * unit, 1e-7 * min(abs(objective), unit))
