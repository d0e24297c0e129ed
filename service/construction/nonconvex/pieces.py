"""A nonconvex problem as a choice: each unit takes one of a few convex pieces.

The units are the assets, and then the groups that a limit on large holdings watches. A pattern
picks one piece for each. A mask of the pieces that are still allowed is a partial choice.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from service.construction.nonconvex import intervals
from service.construction.nonconvex.intervals import KEEP, ZERO
from service.construction.nonconvex.large import Large
from service.construction.nonconvex.lots import LotTerms, with_lot_places
from service.model import forms
from service.model.arrays import Indices, Mask, Matrix, Vector
from service.model.problem import Problem
from service.model.program import Program, Row
from service.model.separable_terms import Centre

RELAXED = -1  # in a pattern, a unit that is undecided


class Gain(NamedTuple):
    terms: LotTerms
    most: float
    priority: float
    limit: int


class Pieces:
    def __init__(self, problem: Problem, program: Program) -> None:
        self.size, objective, tax = problem.size, problem.objective, problem.tax
        self.program = program = program if tax is None else with_lot_places(program, tax.tax)
        self.held = problem.holdings
        self.minimum: Matrix = np.zeros((2, self.size))  # these three are for holdings and trades
        self.fewest: Vector = np.zeros(2)
        self.caps: Vector = np.full(2, inf)
        self.gains: list[Gain] = []
        self.large: list[Large] = []
        self._read_limits(problem)
        self.fee_scale, fees = objective.trade_scale, np.zeros(self.size)
        self.costed = {i for i, x in enumerate(problem.limits) if x.quantity.kind == "trading_cost"}
        if problem.costs.fixed is not None and (self.fee_scale or self.costed):
            fees = problem.costs.fixed
        self.tax, self.tax_scale = None, 0.0 if tax is None else objective.tax_scale
        if tax is not None and objective.tax_scale:
            self.tax = LotTerms.of(tax.tax, objective.tax_scale, program.centres)

        marked = (self.minimum > 0) | ((self.caps < inf) | (self.fewest > 0))[:, None]
        marked[Centre.HOLDINGS] |= fees > 0
        cuts = [x.cuts for x in (self.tax, *(gain.terms for gain in self.gains)) if x]
        own = intervals.of_assets(
            program, self.minimum, marked, np.vstack((np.full(self.size, inf), *cuts))
        )
        lower, upper, self.valid = intervals.joined([own, *(x.intervals for x in self.large)])
        self.lower: Matrix = np.where(self.valid, lower, 0.0)
        self.upper: Matrix = np.where(self.valid, upper, 0.0)
        self.units = np.arange(self.valid.shape[1])
        self.counts: Indices = np.zeros((2, *self.valid.shape), dtype=np.int64)
        self.counts[:, :, : self.size] = 1
        self.counts[Centre.ZERO, ZERO] = self.counts[Centre.HOLDINGS, KEEP] = 0
        self.counts[Centre.HOLDINGS, ZERO, : self.size] = problem.holdings != 0
        self.fees: Matrix = self.counts[Centre.HOLDINGS] * self.padded(fees)

    def _read_limits(self, problem: Problem) -> None:
        for index, (limit, form) in enumerate(
            zip(problem.limits, problem.limit_forms, strict=True)
        ):
            if isinstance(form, forms.NonzeroSize):
                self.minimum[form.centre] = np.maximum(self.minimum[form.centre], limit.lower)
            elif isinstance(form, forms.NonzeroCount):
                self.caps[form.centre] = min(self.caps[form.centre], float(limit.upper))
                self.fewest[form.centre] = max(self.fewest[form.centre], float(limit.lower))
            elif isinstance(form, forms.LotSum) and limit.upper < inf and limit.priority:
                terms = LotTerms.of(form, 1.0, self.program.centres)
                self.gains.append(Gain(terms, float(limit.upper), limit.priority, index))
            elif isinstance(form, forms.LargeHoldingsSum) and limit.upper < inf:
                at = self.large[-1].units.stop if self.large else self.size
                self.large.append(Large.of(index, limit, form, self.program, at))
        if problem.frozen is not None:
            self.minimum[:, problem.frozen] = 0

    @property
    def stranded(self) -> Indices:
        """The assets that no weight suits."""
        return np.flatnonzero(~self.valid[:, : self.size].any(axis=0))

    @property
    def impossible(self) -> bool:
        """True only with proof, from the per-asset limits and the counts alone."""
        if self.narrowed(self.valid, self.fewest, self.caps) is None:
            return True
        fewest_of_both = np.where(self.valid, self.counts.sum(axis=0), 2).min(axis=0).sum()
        # Only an asset that is kept as it is can be a holding without being a trade.
        untraded = np.where(self.valid, self.counts[0] - self.counts[1], -1).max(axis=0).sum()
        return bool(fewest_of_both > self.caps.sum() or untraded + self.caps[1] < self.fewest[0])

    @property
    def has_gaps(self) -> bool:
        """Whether a count or a minimum size rules out some patterns."""
        return bool(self.minimum.any() or (self.caps < inf).any())

    def padded(self, per_asset: Vector) -> Vector:
        return np.append(per_asset, np.zeros(self.units.size - self.size))

    def positions(self, weights: Vector) -> Vector:
        """Each unit's."""
        return np.concatenate((weights, *(x.sums.values(weights)[x.groups] for x in self.large)))

    def allowed(self, pattern: Indices) -> Mask:
        chosen: Mask = np.arange(len(self.valid))[:, None] == pattern
        return np.where(pattern == RELAXED, self.valid, chosen)

    def hull(self, allowed: Mask) -> tuple[Vector, Vector]:
        """Of the assets."""
        lower = np.where(allowed, self.lower, inf).min(axis=0)
        return lower[: self.size], np.where(allowed, self.upper, -inf).max(axis=0)[: self.size]

    def used(self, pattern: Indices) -> Indices:
        """How many holdings and trades a decided pattern allows."""
        used: Indices = self.counts[:, pattern, self.units].sum(axis=1)
        return used

    def within_counts(self, pattern: Indices) -> bool:
        used = self.used(pattern)
        return bool(((used >= self.fewest) & (used <= self.caps)).all())

    def distances(self, weights: Vector) -> Matrix:
        """(pieces, units), infinite for pieces that are not valid."""
        positions = self.positions(weights)
        outside = np.maximum(self.lower - positions, positions - self.upper)
        outside[:, self.size :] -= 1e-10  # groups' sums land on a bound only to rounding
        return np.where(self.valid, np.maximum(outside, 0), inf)

    def narrowed(self, allowed: Mask, fewest: Vector, caps: Vector) -> Mask | None:
        """Without the pieces that the counts rule out; None if they rule out all.

        What one count rules out can fill the other, so both are applied until nothing changes.
        """
        while True:
            before = np.count_nonzero(allowed)
            for counts, least, most in zip(self.counts > 0, fewest, caps, strict=True):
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
        """The convex program of a pattern; or of a partial choice, a relaxation. Its own rows and
        blocks come first, then those of the gains, then those of the large holdings."""
        lower, upper = self.hull(allowed)
        fees = float(np.where(allowed, self.fees, inf).min(axis=0).sum())
        own, constant = program.separable, program.constant - self.fee_scale * fees
        rows = [
            x._replace(upper=x.upper - fees) if x.limit in self.costed else x for x in program.rows
        ]
        if self.tax:
            tax, own = self.tax.within(lower, upper), own.copy()
            tax.add_to(own, 1.0)
            constant -= float(tax.constants.sum())
        for terms, most, priority, limit in self.gains:
            rows.append(Row(terms.within(lower, upper), -inf, most, priority, 1.0, limit))
        large = [x.parts(allowed) for x in self.large]
        rows, blocks = rows + [x for x, _ in large], (*program.blocks, *(x for _, x in large))
        parts = tuple(rows), program.boxes, blocks, constant, program.cash_return
        whole = Program(
            own,
            program.risk,
            program.risk_aversion,
            *parts,
            objective_terms=program.objective_terms,
        )
        return whole.with_box(lower, upper)
