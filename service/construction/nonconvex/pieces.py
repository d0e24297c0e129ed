"""A nonconvex problem as a choice: each item takes one of a few pieces on which all is convex.

The items are the n assets, and then the groups that a limit on large holdings watches. An item's
position is its weight, or its group's net weight. A pattern (items,) has the number of each item's
piece. A mask `allowed` (pieces, items) has the pieces that a node has not ruled out.

Arrays of length 2 are indexed by `Centre.ZERO` for holdings, and by `Centre.HOLDINGS` for trades.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from service.construction.nonconvex import intervals
from service.construction.nonconvex.intervals import NO_TRADE, ZERO
from service.construction.nonconvex.large_holdings import LargeHoldingsLimit
from service.construction.nonconvex.lots import LotTerms, with_lot_centres
from service.model import forms
from service.model.arrays import Indices, Mask, Matrix, Vector
from service.model.problem import Problem
from service.model.program import Program, Row
from service.model.separable_terms import Centre

UNDECIDED = -1  # in a pattern, an item that may take any of its pieces
# A group's sum lands on a bound only to rounding, so one this far outside a piece counts as in it.
_GROUP_ROUNDING = 1e-10


class GainLimit(NamedTuple):
    """A cap on a sum over tax lots, such as realised gains."""

    terms: LotTerms
    most: float  # as a fraction of value
    priority: float
    limit: int  # its index among the problem's limits


class Pieces:
    """Every item's pieces, and what each piece adds to the counts and the fees.

        lower, upper   (pieces, items)      each piece's ends, as positions
        valid          (pieces, items)      whether the item has that piece
        counts         (2, pieces, items)   1 if the piece counts as a holding; as a trade
        fees           (pieces, items)      the fixed fee, as a fraction of value
        minimum_sizes  (2, n)               the least holding, and trade, that is not zero
        min_counts, max_counts   (2,)       the limits on the numbers of holdings and of trades

    `size` is n. `program` is the given one, with a centre for each tax lot. `cost_limits` has the
    indices of the limits on trading costs, which count the fees too.
    """

    def __init__(self, problem: Problem, program: Program) -> None:
        self.size, objective, tax = problem.size, problem.objective, problem.tax
        self.program = program = program if tax is None else with_lot_centres(program, tax.tax)
        self.holdings = problem.holdings
        self.minimum_sizes: Matrix = np.zeros((2, self.size))
        self.min_counts: Vector = np.zeros(2)
        self.max_counts: Vector = np.full(2, inf)
        self.gains: list[GainLimit] = []
        self.large: list[LargeHoldingsLimit] = []
        self._read_limits(problem)
        self.fee_scale, fees = objective.trade_scale, np.zeros(self.size)
        self.cost_limits = {
            i for i, x in enumerate(problem.limits) if x.quantity.kind == "trading_cost"
        }
        if problem.costs.fixed is not None and (self.fee_scale or self.cost_limits):
            fees = problem.costs.fixed
        self.tax, self.tax_scale = None, 0.0 if tax is None else objective.tax_scale
        if tax is not None and objective.tax_scale:
            self.tax = LotTerms.of(tax.tax, objective.tax_scale, program.centres)

        # Whether a limit or a fee tells no holding, or no trade, from a small one.
        marked = (self.minimum_sizes > 0) | ((self.max_counts < inf) | (self.min_counts > 0))[
            :, None
        ]
        marked[Centre.HOLDINGS] |= fees > 0
        lot_terms = [x for x in (self.tax, *(gain.terms for gain in self.gains)) if x]
        cuts = np.vstack((np.full(self.size, inf), *(x.cuts for x in lot_terms)))
        of_assets = intervals.of_assets(program, self.minimum_sizes, marked, cuts)
        lower, upper, self.valid = intervals.joined([of_assets, *(x.intervals for x in self.large)])
        self.lower: Matrix = np.where(self.valid, lower, 0.0)
        self.upper: Matrix = np.where(self.valid, upper, 0.0)
        self.items = np.arange(self.valid.shape[1])
        self.counts: Indices = np.zeros((2, *self.valid.shape), dtype=np.int64)
        self.counts[:, :, : self.size] = 1
        self.counts[Centre.ZERO, ZERO] = self.counts[Centre.HOLDINGS, NO_TRADE] = 0
        self.counts[Centre.HOLDINGS, ZERO, : self.size] = problem.holdings != 0
        self.fees: Matrix = self.counts[Centre.HOLDINGS] * self.padded(fees)

    def _read_limits(self, problem: Problem) -> None:
        for _, limit, size in problem.limits_of(forms.NonzeroSize):
            self.minimum_sizes[size.centre] = np.maximum(
                self.minimum_sizes[size.centre], limit.lower
            )
        for _, limit, count in problem.limits_of(forms.NonzeroCount):
            self.max_counts[count.centre] = min(self.max_counts[count.centre], float(limit.upper))
            self.min_counts[count.centre] = max(self.min_counts[count.centre], float(limit.lower))
        for index, limit, lots in problem.limits_of(forms.LotSum):
            if limit.upper < inf and limit.priority:
                terms = LotTerms.of(lots, 1.0, self.program.centres)
                self.gains.append(GainLimit(terms, float(limit.upper), limit.priority, index))
        for index, limit, form in problem.limits_of(forms.LargeHoldingsSum):
            if limit.upper < inf:
                first_item = self.large[-1].items.stop if self.large else self.size
                self.large.append(
                    LargeHoldingsLimit.of(index, limit, form, self.program, first_item)
                )
        if problem.frozen is not None:
            self.minimum_sizes[:, problem.frozen] = 0

    @property
    def stranded(self) -> Indices:
        """The assets that have no valid piece, so that no weight keeps their limits."""
        return np.flatnonzero(~self.valid[:, : self.size].any(axis=0))

    @property
    def impossible(self) -> bool:
        """Whether the per-asset limits and the counts alone prove that there is no pattern."""
        if self.narrowed(self.valid, self.min_counts, self.max_counts) is None:
            return True
        fewest_of_both = np.where(self.valid, self.counts.sum(axis=0), 2).min(axis=0).sum()
        # Only an asset that is kept as it is can be a holding without being a trade.
        untraded = np.where(self.valid, self.counts[0] - self.counts[1], -1).max(axis=0).sum()
        return bool(
            fewest_of_both > self.max_counts.sum()
            or untraded + self.max_counts[1] < self.min_counts[0]
        )

    @property
    def has_sizes_or_caps(self) -> bool:
        """Whether there is a minimum size, or a cap on a count."""
        return bool(self.minimum_sizes.any() or (self.max_counts < inf).any())

    def padded(self, per_asset: Vector) -> Vector:
        """From (n,) to (items,), with zeros for the groups."""
        return np.append(per_asset, np.zeros(self.items.size - self.size))

    def positions(self, weights: Vector) -> Vector:
        """(items,): the weights, and then the groups' net weights."""
        return np.concatenate((weights, *(x.sums.values(weights)[x.groups] for x in self.large)))

    def allowed(self, pattern: Indices) -> Mask:
        """The pattern as a mask (pieces, items). An undecided item keeps all its valid pieces."""
        chosen: Mask = np.arange(len(self.valid))[:, None] == pattern
        return np.where(pattern == UNDECIDED, self.valid, chosen)

    def hull(self, allowed: Mask) -> tuple[Vector, Vector]:
        """Each asset's least and greatest weight (n,) over its allowed pieces."""
        lower = np.where(allowed, self.lower, inf).min(axis=0)
        return lower[: self.size], np.where(allowed, self.upper, -inf).max(axis=0)[: self.size]

    def used(self, pattern: Indices) -> Indices:
        """(2,): the numbers of holdings and of trades in a pattern that has no undecided item."""
        used: Indices = self.counts[:, pattern, self.items].sum(axis=1)
        return used

    def within_counts(self, pattern: Indices) -> bool:
        used = self.used(pattern)
        return bool(((used >= self.min_counts) & (used <= self.max_counts)).all())

    def distances(self, weights: Vector) -> Matrix:
        """(pieces, items): how far each position is from each piece; infinite if not valid."""
        positions = self.positions(weights)
        outside = np.maximum(self.lower - positions, positions - self.upper)
        outside[:, self.size :] -= _GROUP_ROUNDING
        return np.where(self.valid, np.maximum(outside, 0), inf)

    def narrowed(self, allowed: Mask, min_counts: Vector, max_counts: Vector) -> Mask | None:
        """The mask without the pieces that the counts rule out; None if no pattern is left.

        If the items that must count fill a cap, no other may count. If those that may count only
        just reach a floor, all must. What one count rules out can fill the other, so both are
        applied until nothing changes.
        """
        while True:
            before = np.count_nonzero(allowed)
            for counts, least, most in zip(self.counts > 0, min_counts, max_counts, strict=True):
                may, must = (allowed & counts).any(axis=0), ~(allowed & ~counts).any(axis=0)
                if must.sum() > most or may.sum() < least or least > most:
                    return None
                if must.sum() == most:
                    allowed = allowed & (must | ~counts)
                elif may.sum() == least:
                    allowed = allowed & (counts | ~may)
            if np.count_nonzero(allowed) == before:
                return allowed if allowed.any(axis=0).all() else None

    def restricted(self, program: Program, allowed: Mask) -> Program:
        """The convex program of a pattern's mask; or, for a wider mask, a relaxation of its
        patterns. The program's own rows and blocks come first, then the rows of the limits on
        gains, then the rows and blocks of the limits on large holdings."""
        lower, upper = self.hull(allowed)
        fees = float(np.where(allowed, self.fees, inf).min(axis=0).sum())
        separable, constant = program.separable, program.constant - self.fee_scale * fees
        rows = [
            x._replace(upper=x.upper - fees) if x.limit in self.cost_limits else x
            for x in program.rows
        ]
        if self.tax:
            tax, separable = self.tax.within(lower, upper), separable.copy()
            tax.add_to(separable, 1.0)
            constant -= float(tax.constants.sum())
        for terms, most, priority, limit in self.gains:
            gains = terms.within(lower, upper)
            rows.append(Row(gains, -inf, most, priority, scale=1.0, limit=limit))
        large = [x.constraints(allowed) for x in self.large]
        whole = Program(
            separable=separable,
            risk=program.risk,
            risk_aversion=program.risk_aversion,
            rows=(*rows, *(row for row, _ in large)),
            boxes=program.boxes,
            blocks=(*program.blocks, *(block for _, block in large)),
            constant=constant,
            cash_return=program.cash_return,
            objective_terms=program.objective_terms,
        )
        return whole.with_box(lower, upper)
