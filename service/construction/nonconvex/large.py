"""A limit on large holdings, as further units: each group that could be large chooses whether."""

from math import inf
from typing import NamedTuple

import numpy as np

from service.construction.nonconvex.intervals import Intervals
from service.model import forms
from service.model.arrays import Indices, Mask, Matrix, Vector
from service.model.limit import Limit
from service.model.program import Block, Program, Row

SMALL, LONG, SHORT = 2, 3, 4  # its units' pieces
SIGNS = np.array([0.0, 0.0, 0.0, 1.0, -1.0])  # with which each counts


class Large(NamedTuple):
    limit: int
    sums: forms.GroupSums
    above: float
    most: float
    groups: Indices  # those that are units
    units: slice  # their places among all units
    intervals: Intervals

    @classmethod
    def of(
        cls, index: int, limit: Limit, form: forms.LargeHoldingsSum, program: Program, at: int
    ) -> "Large":
        sums, above, most = form.groups, form.above, float(limit.upper)
        floor, ceiling = _range(sums, program)
        groups = np.flatnonzero(np.maximum(-floor, ceiling) > above)
        ends = np.array([[0, 0], [0, 0], [-above, above], [above, most], [-most, -above]])
        lower = np.maximum(ends[:, :1], floor[groups])
        upper = np.minimum(ends[:, 1:], ceiling[groups])
        valid = lower <= upper + 1e-12
        valid[:SMALL] = False
        valid[LONG:] &= np.maximum(-lower[LONG:], upper[LONG:]) > above
        intervals = Intervals(np.minimum(lower, upper), upper, valid)
        return cls(index, sums, above, most, groups, slice(at, at + groups.size), intervals)

    def spread(self, per_unit: Vector, elsewhere: float = 0.0) -> Vector:
        """By group."""
        per_group = np.full(self.sums.count, elsewhere)
        per_group[self.groups] = per_unit
        return per_group

    def parts(self, allowed: Mask) -> tuple[Row, Block]:
        """The convex limits that hold for units confined to their `allowed` pieces."""
        small, long, short = allowed[SMALL : SHORT + 1, self.units]
        lower = np.where(short, -inf, np.where(small, -self.above, self.above))
        upper = np.where(long, inf, np.where(small, self.above, -self.above))
        signs = np.where(small, 0.0, 1.0 * long - short)
        row = Row(self.sums.weighted(self.spread(signs)), -inf, self.most, inf, 1.0, self.limit)
        bounds = self.spread(lower, -inf), self.spread(upper, inf)
        return row, Block(*bounds, inf, self.limit, self.sums)

    def slopes(self, shape: tuple[int, ...]) -> Matrix:
        slopes = np.zeros(shape)
        slopes[: SIGNS.size, self.units] = SIGNS[:, None]
        return slopes


def _range(sums: forms.GroupSums, program: Program) -> tuple[Vector, Vector]:
    """Of each group's sum, by the hard limits on its assets and on groups that hold it whole."""
    lower, upper = program.hard_bounds
    floor, ceiling = (np.bincount(sums.members, bound, sums.count) for bound in (lower, upper))
    sizes = np.bincount(sums.members, minlength=sums.count)
    first = np.unique(sums.members, return_index=True)[1]
    for block in program.blocks:
        form = block.form
        if block.priority == inf and form.side.size + form.side.tilt == 1 and not form.origin.any():
            theirs = form.members[first]
            shared = np.bincount(sums.members, form.members == theirs[sums.members], sums.count)
            same = (theirs >= 0) & (shared == sizes)
            same &= np.bincount(form.members + 1)[theirs + 1] == sizes
            ceiling = np.where(same, np.minimum(ceiling, block.upper[theirs]), ceiling)
            floor = np.where(same, np.maximum(floor, block.lower[theirs]), floor)
    return np.asarray(floor, dtype=float), np.asarray(ceiling, dtype=float)
