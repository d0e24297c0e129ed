"""A limit on large holdings: the groups whose net weight exceeds a threshold in size may together
hold no more than a cap.

Each group that could exceed the threshold becomes an item with three pieces: small, large and long,
or large and short. Once each has its piece, the limit is a linear row and bounds on the groups.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from service.construction.nonconvex.intervals import Intervals
from service.model import forms
from service.model.arrays import Indices, Mask, Matrix, Vector
from service.model.limit import Limit
from service.model.program import Block, Program, Row

SMALL, LONG, SHORT = 2, 3, 4  # a group's pieces. The first two are points, which only assets have
SIGNS = np.array([0.0, 0.0, 0.0, 1.0, -1.0])  # by piece: the net weight's coefficient in the sum
_SLACK = 1e-12  # as a weight: ends that cross only by the rounding of a sum still leave a piece


class LargeHoldingsLimit(NamedTuple):
    """One such limit, and its groups' pieces."""

    limit: int  # its index among the problem's limits
    sums: forms.GroupSums
    above: float  # the threshold
    most: float  # the cap
    groups: Indices  # those that are items
    items: slice  # their indices among all items
    intervals: Intervals

    @classmethod
    def of(
        cls,
        index: int,
        limit: Limit,
        form: forms.LargeHoldingsSum,
        program: Program,
        first_item: int,
    ) -> "LargeHoldingsLimit":
        sums, above, most = form.groups, form.above, float(limit.upper)
        floor, ceiling = _range(sums, program)
        groups = np.flatnonzero(np.maximum(-floor, ceiling) > above)
        ends = np.array([[0, 0], [0, 0], [-above, above], [above, most], [-most, -above]])
        lower = np.maximum(ends[:, :1], floor[groups])
        upper = np.minimum(ends[:, 1:], ceiling[groups])
        valid = lower <= upper + _SLACK
        valid[:SMALL] = False
        valid[LONG:] &= np.maximum(-lower[LONG:], upper[LONG:]) > above
        intervals = Intervals(np.minimum(lower, upper), upper, valid)
        items = slice(first_item, first_item + groups.size)
        return cls(
            index, sums, above=above, most=most, groups=groups, items=items, intervals=intervals
        )

    def by_group(self, per_item: Vector, elsewhere: float = 0.0) -> Vector:
        """From a value for each of its items to one for each group; `elsewhere` for the rest."""
        per_group = np.full(self.sums.count, elsewhere)
        per_group[self.groups] = per_item
        return per_group

    def constraints(self, allowed: Mask) -> tuple[Row, Block]:
        """The convex limits that hold while its items keep to their `allowed` pieces: the cap on
        the sum of those that must be large, and each group's range."""
        small, long, short = allowed[SMALL : SHORT + 1, self.items]
        lower = np.where(short, -inf, np.where(small, -self.above, self.above))
        upper = np.where(long, inf, np.where(small, self.above, -self.above))
        signs = np.where(small, 0.0, 1.0 * long - short)
        row = Row(
            self.sums.weighted(self.by_group(signs)),
            -inf,
            self.most,
            inf,
            scale=1.0,
            limit=self.limit,
        )
        bounds = self.by_group(lower, -inf), self.by_group(upper, inf)
        return row, Block(*bounds, inf, self.limit, self.sums)

    def slopes(self, shape: tuple[int, ...]) -> Matrix:
        """(pieces, items): the coefficient of each position in the capped sum, in each piece."""
        slopes = np.zeros(shape)
        slopes[: SIGNS.size, self.items] = SIGNS[:, None]
        return slopes


def _range(sums: forms.GroupSums, program: Program) -> tuple[Vector, Vector]:
    """Each group's least and greatest net weight, by the hard bounds on its assets, and by any hard
    limit on the net weight of a group with exactly the same members."""
    lower, upper = program.hard_bounds
    floor, ceiling = (np.bincount(sums.members, bound, sums.count) for bound in (lower, upper))
    sizes = np.bincount(sums.members, minlength=sums.count)
    first = np.unique(sums.members, return_index=True)[1]
    for block in program.blocks:
        form = block.form
        if block.priority == inf and form.side.size + form.side.tilt == 1 and not form.origin.any():
            matching = form.members[first]
            shared = np.bincount(sums.members, form.members == matching[sums.members], sums.count)
            same = (matching >= 0) & (shared == sizes)
            same &= np.bincount(form.members + 1)[matching + 1] == sizes
            ceiling = np.where(same, np.minimum(ceiling, block.upper[matching]), ceiling)
            floor = np.where(same, np.maximum(floor, block.lower[matching]), floor)
    return np.asarray(floor, dtype=float), np.asarray(ceiling, dtype=float)
