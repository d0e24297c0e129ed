"""Each asset's allowed weights, as a few convex pieces. A pattern picks one piece per asset."""

from math import inf

import numpy as np

from service.model import forms
from service.model.arrays import Indices, Matrix, Vector
from service.model.own_terms import Centre
from service.model.problem import Problem
from service.model.program import Program

# Two points, up to three intervals, and the hull of them all while an asset is undecided.
ZERO, KEEP, RELAXED = 0, 1, 5
_SLACK = 1e-13


class Pieces:
    def __init__(self, problem: Problem, program: Program) -> None:
        held, size = problem.holdings, problem.size
        minimum = np.zeros((2, size))  # these three are indexed by Centre.ZERO and .HOLDINGS
        self.caps: Vector = np.full(2, inf)
        self.counts: Indices = np.ones((2, RELAXED, size), dtype=np.int64)
        self.counts[Centre.ZERO, ZERO] = self.counts[Centre.HOLDINGS, KEEP] = 0
        self.counts[Centre.HOLDINGS, ZERO] = held != 0
        for limit, form in zip(problem.limits, problem.limit_forms, strict=True):
            if isinstance(form, forms.NonzeroSize):
                minimum[form.centre] = np.maximum(minimum[form.centre], limit.lower)
            elif isinstance(form, forms.NonzeroCount):
                self.caps[form.centre] = min(self.caps[form.centre], float(limit.upper))
        if problem.frozen is not None:
            minimum[:, problem.frozen] = 0
        self.minimum: Matrix = minimum

        centres = problem.centres[:2]
        starts = np.where(minimum > 0, centres - minimum, inf)
        ends = np.where(minimum > 0, centres + minimum, inf)
        first_end = np.where(starts[0] <= starts[1], ends[0], ends[1])
        lower = np.array([*centres, np.full(size, -inf), first_end, ends.max(axis=0)])
        upper = np.array([*centres, starts.min(axis=0), starts.max(axis=0), np.full(size, inf)])
        floor, ceiling = program.hard_bounds
        self.valid = (np.maximum(lower, floor) <= np.minimum(upper, ceiling) + _SLACK) & (
            lower < inf
        )
        self.valid[ZERO] &= (held == 0) | (np.abs(held) >= minimum[Centre.HOLDINGS] - _SLACK)
        self.valid[KEEP] &= (held != 0) & (np.abs(held) >= minimum[Centre.ZERO] - _SLACK)
        upper = np.clip(upper, floor, ceiling)
        lower = np.minimum(np.clip(lower, floor, ceiling), upper)
        self.lower: Matrix = np.vstack((lower, np.where(self.valid, lower, inf).min(axis=0)))
        self.upper: Matrix = np.vstack((upper, np.where(self.valid, upper, -inf).max(axis=0)))
        self.assets = np.arange(size)

    @property
    def stranded(self) -> Indices:
        """The assets that no weight suits."""
        return np.flatnonzero(~self.valid.any(axis=0))

    @property
    def impossible(self) -> bool:
        """True only with proof, from the per-asset limits and the counts alone."""
        if self.stranded.size:
            return True
        fewest = np.where(self.valid, self.counts, 1).min(axis=1).sum(axis=1)
        fewest_of_both = np.where(self.valid, self.counts.sum(axis=0), 2).min(axis=0).sum()
        return bool((fewest > self.caps).any() or fewest_of_both > self.caps.sum())

    def bounds(self, pattern: Indices) -> tuple[Vector, Vector]:
        return self.lower[pattern, self.assets], self.upper[pattern, self.assets]

    def used(self, pattern: Indices) -> Indices:
        """How many holdings and trades a decided pattern allows."""
        used: Indices = self.counts[:, pattern, self.assets].sum(axis=1)
        return used

    def distances(self, weights: Vector) -> Matrix:
        """(pieces, n), infinite for pieces that are not allowed."""
        outside = np.maximum(self.lower[:RELAXED] - weights, weights - self.upper[:RELAXED])
        return np.where(self.valid, np.maximum(outside, 0), inf)

    def fit_counts(self, pattern: Indices, losses: Matrix, caps: Vector) -> Indices:
        """Make the cheapest changes that bring a decided pattern within `caps`."""
        pattern = pattern.copy()
        over = self.used(pattern) - caps
        while (over > 0).any():
            changes = self.counts - self.counts[:, pattern, self.assets][:, None, :]
            helps = (changes[over > 0] < 0).any(axis=0) & self.valid
            pieces, assets = np.nonzero(helps)
            order = np.argsort((losses - losses[pattern, self.assets])[helps], kind="stable")
            holdings, trades = over.tolist()
            moved = set()
            for piece, asset, (opens, acts) in zip(
                pieces[order].tolist(),
                assets[order].tolist(),
                changes[:, helps].T[order].tolist(),
                strict=True,
            ):
                after = max(holdings + opens, 0) + max(trades + acts, 0)
                if asset not in moved and after < max(holdings, 0) + max(trades, 0):
                    pattern[asset], holdings, trades = piece, holdings + opens, trades + acts
                    moved.add(asset)
            if not moved:
                break
            over = np.array([holdings, trades])
        return pattern
