"""Chooses the group limits whose duals the kernels find group by group (see `groups`).

That needs groups that share no asset, so only one classification can be eliminated. It is that of
the block with the most bounded groups. Other blocks on the very same sums are merged into it, by
intersecting their bounds.
"""

from math import inf

import numpy as np

from service.model.arrays import Vector
from service.model.program import Block, Program
from service.solvers.dual_newton.state import PackedGroups
from service.solvers.solution import LooksUnsolvableError

_FEW_GROUPS = 25  # up to this many bounded groups, a row for each is as quick
_CROSSING_TOLERANCE = 1e-12  # bounds that cross by no more than this meet, but for rounding
_NO_GROUPS = PackedGroups(
    members=np.zeros(0, np.int64),
    starts=np.zeros(0, np.int64),
    centre=0,
    size=0.0,
    tilt=0.0,
    lower=np.zeros(0),
    upper=np.zeros(0),
    priority=0.0,
)


class EliminatedGroups:
    """The blocks of a program that are eliminated, which may be none, as one set of groups."""

    def __init__(self, program: Program) -> None:
        self.groups, self._scale = _NO_GROUPS, program.scale
        # By the index of each eliminated block: its lower and upper bounds on the groups' sums.
        self.block_bounds: dict[int, tuple[Vector, Vector]] = {}
        if not program.blocks:
            return
        largest = max(program.blocks, key=lambda block: block.bounded.sum())
        if largest.bounded.sum() <= _FEW_GROUPS:
            return
        form = largest.form
        for index, block in enumerate(program.blocks):
            if block is largest or _can_merge(block, largest):
                shift = form.values(block.form.origin)
                self.block_bounds[index] = block.lower + shift, block.upper + shift
        lower = np.max([low for low, _ in self.block_bounds.values()], axis=0)
        upper = np.min([high for _, high in self.block_bounds.values()], axis=0)
        if (lower > upper + _CROSSING_TOLERANCE).any():
            raise LooksUnsolvableError("the bounds of a group cross")
        ungrouped = np.count_nonzero(form.members < 0)  # these sort first
        members = np.argsort(form.members, kind="stable")[ungrouped:]
        self.groups = PackedGroups(
            members=members,
            starts=np.searchsorted(form.members[members], np.arange(form.count + 1)),
            centre=int(form.centre),
            size=form.side.size,
            tilt=form.side.tilt,
            lower=np.minimum(lower, upper),
            upper=upper,
            priority=largest.priority / program.scale,
        )

    def merge_duals(self, block_duals: tuple[Vector, ...]) -> Vector:
        """The groups' scaled duals (G,), from every block's duals in the program's units."""
        duals = np.zeros(self.groups.lower.size)
        for index in self.block_bounds:
            duals += block_duals[index] / self._scale
        return np.clip(duals, -self.groups.priority, self.groups.priority)

    def split_duals(self, duals: Vector) -> dict[int, Vector]:
        """Each eliminated block's duals in the program's units, from the groups' scaled duals (G,).
        A group's dual goes to the first block that sets the bound which it is at."""
        left, by_block = duals * self._scale, {}
        for index, (lower, upper) in self.block_bounds.items():
            sets_bound = np.where(left > 0, upper <= self.groups.upper, lower >= self.groups.lower)
            by_block[index], left = left * sets_bound, left * ~sets_bound
        return by_block


def _can_merge(one: Block, other: Block) -> bool:
    """Whether both are hard limits on net sums over the same groups. Their centres may differ,
    since that changes a net sum only by a constant."""
    linear = not one.form.side.size and not other.form.side.size
    hard = one.priority == other.priority == inf
    return linear and hard and np.array_equal(one.form.members, other.form.members)
