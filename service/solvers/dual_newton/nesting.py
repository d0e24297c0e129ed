"""Choosing the group limits whose multipliers the kernels find group by group."""

from math import inf

import numpy as np

from service.model.arrays import Vector
from service.model.program import Block, Program
from service.solvers.dual_newton.state import Groups
from service.solvers.solution import LooksUnsolvableError

_FEWEST = 25  # bounded groups; up to here, rows are as quick
_NO_INDICES, _NOTHING = np.zeros(0, np.int64), np.zeros(0)
_NO_GROUPS = Groups(_NO_INDICES, _NO_INDICES, 0, 0.0, 0.0, _NOTHING, _NOTHING, 0.0)


class Nest:
    """The limit with the most groups; with any others that bound the very same sums."""

    def __init__(self, program: Program) -> None:
        self.groups, self._unit = _NO_GROUPS, program.scale
        self.bounds: dict[int, tuple[Vector, Vector]] = {}  # by block, on the sums of `groups`
        if not program.blocks:
            return
        largest = max(program.blocks, key=lambda block: block.bounded.sum())
        if largest.bounded.sum() <= _FEWEST:
            return
        form = largest.form
        for index, block in enumerate(program.blocks):
            if block is largest or _same_sums(block, largest):
                shift = form.values(block.form.origin)
                self.bounds[index] = block.lower + shift, block.upper + shift
        lower = np.max([low for low, _ in self.bounds.values()], axis=0)
        upper = np.min([high for _, high in self.bounds.values()], axis=0)
        if (lower > upper + 1e-12).any():
            raise LooksUnsolvableError("the bounds of a group cross")
        members = np.argsort(form.members, kind="stable")[np.count_nonzero(form.members < 0) :]
        starts = np.searchsorted(form.members[members], np.arange(form.count + 1))
        bounds, priority = (np.minimum(lower, upper), upper), largest.priority / program.scale
        self.groups = Groups(members, starts, int(form.centre), *form.side, *bounds, priority)

    def joined(self, block_duals: tuple[Vector, ...]) -> Vector:
        duals = np.zeros(self.groups.lower.size)
        for index in self.bounds:
            duals += block_duals[index] / self._unit
        return np.clip(duals, -self.groups.priority, self.groups.priority)

    def split(self, duals: Vector) -> dict[int, Vector]:
        """Each group's dual goes to the first limit that sets its bound."""
        left, shares = duals * self._unit, {}
        for index, (lower, upper) in self.bounds.items():
            sets = np.where(left > 0, upper <= self.groups.upper, lower >= self.groups.lower)
            shares[index], left = left * sets, left * ~sets
        return shares


def _same_sums(one: Block, other: Block) -> bool:
    """Net sums about different centres differ only by constants."""
    linear = not one.form.side.size and not other.form.side.size
    hard = one.priority == other.priority == inf
    return linear and hard and np.array_equal(one.form.members, other.form.members)
