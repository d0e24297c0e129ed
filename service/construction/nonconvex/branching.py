"""Branch and bound on the envelope's bound, and the roundings that the envelope suggests.

At each node the envelope gives a bound, a reduced cost for each piece, and each item's shares of
its pieces. The bound prunes the node, the reduced costs rule out pieces, and the shares are rounded
to a pattern and say where to split.
"""

from math import ceil, floor, inf
from typing import NamedTuple

import numpy as np

from service.construction.nonconvex.bound import BoundDuals, LagrangianBounds, Node, NodeBound
from service.construction.nonconvex.envelope import Envelope, EnvelopeSolution, EnvelopeStart
from service.construction.nonconvex.intervals import NO_TRADE
from service.construction.nonconvex.local_model import duals_of
from service.construction.nonconvex.moves import fit_counts
from service.construction.nonconvex.search import PatternSearch, PatternTrial
from service.construction.nonconvex.tree import NodeTree, split, split_by_weights
from service.construction.nonconvex.variances import variances, with_diagonals
from service.model import forms
from service.model.program import Program
from service.solvers.solution import Solution

# An item with this share in one piece counts as decided. Smoothing keeps every share short of 1.
_DECIDED = 0.97
# Stages of a dive, each of which takes a convex solve. The root's is short since every search pays
# for it; later ones run only while the gap is wide.
_ROOT_STAGES, _LATER_STAGES = 8, 25
# A stage fixes this share of the intervals that undecided items hold. More would leave the rest
# less room to adjust, and less would take more stages.
_DIVE_PACE = 0.35
# A dive takes many solves, so only every eighth visit has one, and only while the gap is over this
# share of the bound.
_DIVE_EVERY, _WIDE = 8, 0.02
_PATIENCE = 12  # further failed moves that local search allows after such a dive
# A rounding that is below the incumbent by less than this share of its node's gap may overtake it,
# and so gets a local search.
_NEAR = 0.3
_POLISHING = 5e4  # the work of that search: a quarter of a round of branching, to leave time for it
# Without a feasible incumbent, a node is pruned once its bound is this many times the objective's
# range below the relaxation's. Only the penalties of broken hard limits take it so low.
_FAR_BELOW = 5.0
# A generous guess at that range, since too small a one would prune portfolios.
_RANGE_IN_SCALES = 10
_LEAST_GUESS = 0.01  # of the objective's scale: a guess at the gap where the objective is near zero
# A child starts this much warmer than its parent ended, since its duals have some way to move.
_REHEATING = 3.0
_LEAST_DOUBT = 1e-3  # an item with a smaller share outside its main piece is not worth a split
_LEAST_SHARE = 1e-300  # only keeps the logarithm of a share finite
# A gap proves an optimum if it is within the first share of the objective's scale, or the second of
# its size. Smaller gaps are within the convex solves' own error.
_ABSOLUTE_GAP, _RELATIVE_GAP = 1e-9, 1e-7
_NEARLY_WHOLE = 0.1  # a branch on a count this near to a whole number hardly lowers the bound
# A knapsack program is exact only near its pattern, so after a long move a second one corrects it.
# The third seldom gains.
_REPACKS = 3


class _Inherited(NamedTuple):
    """What a node takes from its parent."""

    start: EnvelopeStart
    fixed_duals: BoundDuals  # the values of the duals that the envelope does not move


class BranchAndBound:
    """The tree of one search. Every pattern that it tries goes to that search's incumbent."""

    def __init__(
        self, search: PatternSearch, relaxed: Solution, highest: float, wanted_gap: float
    ) -> None:
        """No portfolio is better than `highest`. A gap within the share `wanted_gap` of the
        objective is enough. `relaxed` solves the program without its nonconvex terms."""
        assert search.incumbent is not None
        program, pieces, incumbent = search.program, search.pieces, search.incumbent
        self._search, self._pieces, self._wanted_gap = search, pieces, wanted_gap
        gap = highest - incumbent.objective
        risks = with_diagonals(variances(program, relaxed, gap if incumbent.feasible else inf))
        self._bounds = LagrangianBounds(program, pieces, risks)
        hints = [
            duals_of(self._bounds, relaxed, pieces.valid),
            duals_of(self._bounds, incumbent.solution, pieces.allowed(incumbent.pattern)),
        ]
        if not incumbent.feasible:
            gap = min(gap, max(abs(highest), _LEAST_GUESS * program.scale))
        self._envelope = Envelope(self._bounds, hints, search.options.deadline, gap)
        start = self._envelope.start(hints[0], hints[1].weights)
        self._root = Node(pieces.valid, pieces.min_counts, pieces.max_counts)
        self._root_start = _Inherited(start, hints[0])
        # Where the envelope leaves some duals fixed, each node takes its own from a convex solve.
        moved = {j for variance in risks for j in variance.rows}
        moved |= {j for j, _, _ in program.rows_of(forms.Separable)}
        self._solves_nodes = bool(program.blocks) or any(j not in moved for j in program.terms)
        self._highest, self._visits = highest, 0
        self._at_root: EnvelopeSolution | None = None
        self._objective_range = float(
            _objective_range(pieces.restricted(program, pieces.valid))
            + pieces.tax_scale
            + pieces.fee_scale * pieces.fees.sum()
        )
        self.tree: NodeTree[_Inherited] = NodeTree(pieces)
        self.tree.add([self._root], highest, self._root_start)

    @property
    def work(self) -> float:
        return self._search.work + self._envelope.work

    @property
    def goal(self) -> float:
        """A node whose bound is no higher than this is pruned."""
        assert self._search.incumbent is not None
        objective = self._search.incumbent.objective
        if not self._search.found:  # a near miss must not hide a portfolio that keeps the limits
            return self._highest - _FAR_BELOW * self._objective_range
        exact = tolerance(objective, self._search.program.scale) / 2
        return objective + max(self._wanted_gap * abs(objective), exact)

    def round_from_root(self) -> PatternTrial | None:
        """Bounds the root, and dives from it. Returns the dive's best trial."""
        node, (start, fixed_duals) = self._root, self._root_start
        relaxation = self._envelope.solve(node, fixed_duals, start, self.goal)
        self.tree, self._at_root = NodeTree(self._pieces), relaxation
        value = min(relaxation.bound.value, self._highest)
        self.tree.add([node], value, _Inherited(relaxation.start, fixed_duals))
        return self._dive(node, relaxation, fixed_duals, _ROOT_STAGES if value > self.goal else 1)

    def repack(self) -> None:
        """Bound the whole counts on either side of the root's, and search each side as a knapsack.

        The root's duals are those of, say, 11.6 names. Twelve names need far smaller minimum sizes
        than eleven, so only each side's own duals say which assets are worth considering.
        """
        assert self._at_root is not None
        search, root, whole = self._search, self._at_root, self._root
        fixed_duals = self._root_start.fixed_duals
        start = root.start._replace(temperature=_REHEATING * root.start.temperature)
        sides = [
            (node, self._envelope.solve(node, fixed_duals, start, self.goal))
            for node in self._split_count(whole, root, margin=0.0)
        ] or [(whole, root)]
        if not self._visits:  # a tree that has branched knows more than these bounds do
            tree: NodeTree[_Inherited] = NodeTree(self._pieces)
            for node, relaxation in sides:
                value = min(self.tree.bound, relaxation.bound.value)
                tree.add([node], value, _Inherited(relaxation.start, fixed_duals))
            self.tree = tree
        for node, relaxation in sorted(sides, key=lambda side: -side[1].bound.value):
            if relaxation.bound.value > self.goal:
                search.improve(
                    self._dive(node, relaxation, fixed_duals, _ROOT_STAGES), 0, _POLISHING
                )
                self._repack_within(node, relaxation.bound)

    def _repack_within(self, node: Node, bound: NodeBound) -> None:
        """Solve knapsack programs over the pieces that `bound` leaves in play, while they gain."""
        search = self._search
        for _ in range(_REPACKS):
            if min(bound.value, self.tree.bound) <= self.goal:
                return
            before, promising = search.incumbent, bound.value - bound.losses > self.goal
            trial = search.repack(node._replace(allowed=node.allowed & promising), bound.losses)
            search.improve(trial, 0, _POLISHING)
            if search.incumbent is before:
                return

    def _dive(
        self, node: Node, relaxation: EnvelopeSolution, fixed_duals: BoundDuals, stages: int
    ) -> PatternTrial | None:
        """Rounds, fixes the clearest of the undecided items, bounds again, and repeats. Returns the
        best of its trials."""
        search, best = self._search, None
        for left in range(stages)[::-1]:
            trial = self._rounded(relaxation)
            best = trial if trial and (best is None or search.better(trial, best)) else best
            if not left or (narrower := self._with_clearest(node, relaxation)) is None:
                break
            node = narrower
            relaxation = self._envelope.solve(
                node, fixed_duals, relaxation.start, goal=-inf, stages=1
            )
        return best

    def _with_clearest(self, node: Node, relaxation: EnvelopeSolution) -> Node | None:
        """The node in which the undecided items with the largest shares in an interval take it.
        None if all are decided, or the counts then leave no pattern."""
        undecided = np.flatnonzero(relaxation.shares.max(axis=0) < _DECIDED)
        if not undecided.size:
            return None
        shares, allowed = relaxation.shares[NO_TRADE + 1 :, undecided], node.allowed.copy()
        count = max(ceil(_DIVE_PACE * shares.sum()), 1)
        clearest = np.argsort(-shares.max(axis=0), kind="stable")[:count]
        taken = NO_TRADE + 1 + shares[:, clearest].argmax(axis=0)
        allowed[:, undecided[clearest]] &= np.arange(len(allowed))[:, None] == taken
        narrowed = self._pieces.narrowed(allowed, node.min_counts, node.max_counts)
        return None if narrowed is None else node._replace(allowed=narrowed)

    @property
    def exhausted(self) -> bool:
        """Whether every open node can be pruned."""
        return self.tree.highest_open <= self.goal

    def branch(self, work: float, until_found: bool = False) -> None:
        """Explores for this much `work`; if `until_found`, only until the incumbent is feasible."""
        end = self.work + work

        def more(value: float) -> bool:
            satisfied = until_found and self._search.found
            return value > self.goal and self.work < end and not satisfied

        self.tree.explore(self._visit, more)

    def _visit(self, node: Node, value: float, inherited: _Inherited) -> None:
        """Tightens the node's bound `value`, rounds, and then prunes or splits the node."""
        search, tree, (start, fixed_duals) = self._search, self.tree, inherited
        assert search.incumbent is not None
        if (node.allowed.sum(axis=0) == 1).all():
            search.trial(pattern := node.allowed.argmax(axis=0), search.incumbent.solution)
            return tree.close(min(value, search.value_of(pattern)))
        solution = None
        if self._solves_nodes and (solution := self._solve_relaxation(node)):
            value = min(value, solution.objective + solution.gap)
            fixed_duals = duals_of(self._bounds, solution, node.allowed)
        if value <= self.goal:
            return tree.close(value)
        start = start._replace(temperature=_REHEATING * start.temperature)
        relaxation = self._envelope.solve(node, fixed_duals, start, self.goal)
        bound, losses = relaxation.bound
        if (value := min(value, bound)) > self.goal:
            self._round_at(node, relaxation, fixed_duals, value)
        if value <= self.goal:  # a better incumbent may have raised the goal
            return tree.close(value)
        # Reduced-cost fixing: a piece is ruled out if taking it brings the bound down to the goal.
        dropped = node.allowed & (bound - losses <= self.goal)
        tree.close(float((bound - losses[dropped]).max(initial=-inf)))
        node = node._replace(allowed=node.allowed & ~dropped)
        if (children := self._split(node, relaxation)) is None:
            if solution := solution or self._solve_relaxation(node):
                value = min(value, solution.objective + solution.gap)
            children = split_by_weights(self._pieces, node, solution.weights if solution else None)
        return tree.add(children, value, _Inherited(relaxation.start, fixed_duals))

    def _round_at(
        self, node: Node, relaxation: EnvelopeSolution, fixed_duals: BoundDuals, value: float
    ) -> None:
        """Seeks a better incumbent in a node whose bound is `value`."""
        search = self._search
        assert search.incumbent is not None
        gap = value - search.incumbent.objective
        promising = search.incumbent.objective - _NEAR * gap
        self._visits += 1
        if self._visits % _DIVE_EVERY == 0 and gap > _WIDE * abs(value):
            dived = self._dive(node, relaxation, fixed_duals, _LATER_STAGES)
            search.improve(dived, _PATIENCE, _POLISHING)
        elif (trial := self._rounded(relaxation)) and trial.objective > promising:
            search.improve(trial, 0, _POLISHING)

    def _solve_relaxation(self, node: Node) -> Solution | None:
        """Solves the node's convex relaxation, and tries the pattern nearest to its solution."""
        search = self._search
        assert search.incumbent is not None
        if (solved := search.solve(node.allowed, search.incumbent.solution)) is None:
            return None
        search.trial(self._pieces.distances(solved[0].weights).argmin(axis=0), solved[0])
        return solved[0]

    def _rounded(self, relaxation: EnvelopeSolution) -> PatternTrial | None:
        """Tries the likeliest pattern within the counts, taking the shares for probabilities."""
        search, pieces = self._search, self._pieces
        assert search.incumbent is not None
        losses = np.where(pieces.valid, -np.log(relaxation.shares + _LEAST_SHARE), inf)
        pattern = fit_counts(pieces, losses.argmin(axis=0), losses, pieces.max_counts)
        return search.trial(pattern, search.incumbent.solution)

    def _split(self, node: Node, relaxation: EnvelopeSolution) -> list[Node] | None:
        """The node's children: split at a count that is not whole, or else at the item whose
        position varies most under its shares. None if the shares leave no doubt."""
        shares = relaxation.shares * node.allowed
        if (node.allowed.sum(axis=0) == 1).all():
            return [node]
        if children := self._split_count(node, relaxation, margin=_NEARLY_WHOLE):
            return children
        doubt = (shares.sum(axis=0) - shares.max(axis=0)) * (node.allowed.sum(axis=0) > 1)
        scores = np.where(doubt > _LEAST_DOUBT, relaxation.position_variance, 0.0)
        if not scores.any():
            return None
        item = int(scores.argmax())
        return split(node, item, int(shares[:, item].argmax()))

    def _split_count(self, node: Node, relaxation: EnvelopeSolution, margin: float) -> list[Node]:
        """Split at a count of positions or trades that have minimum sizes, if it is further than
        `margin` from a whole number. The list is empty if no count is."""
        pieces = self._pieces
        for c, count in enumerate((pieces.counts * relaxation.shares).sum(axis=(1, 2)).tolist()):
            inside = node.min_counts[c] < count < node.max_counts[c]
            if inside and pieces.minimum_sizes[c].any() and abs(count - round(count)) > margin:
                max_counts, min_counts = node.max_counts.copy(), node.min_counts.copy()
                max_counts[c], min_counts[c] = floor(count), ceil(count)
                return [node._replace(max_counts=max_counts), node._replace(min_counts=min_counts)]
        return []


def _objective_range(program: Program) -> float:
    """Roughly the most that the objective can lose to a move of the whole portfolio."""
    soft = (x.priority * getattr(x, "scale", 1.0) for x in program.parts if x.priority < inf)
    return _RANGE_IN_SCALES * program.scale + sum(soft)


def tolerance(objective: float, scale: float) -> float:
    """The largest gap that proves an optimum, for an objective of this value and scale."""
    return max(_ABSOLUTE_GAP * scale, _RELATIVE_GAP * min(abs(objective), scale))
