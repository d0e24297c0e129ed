"""Find which of a plan's limits conflict, in which periods, and what would cure that.

The methods are those of `solvers/conflicts.py` and `solvers/cures.py`. The members of a conflict
are pairs of a limit and a period, but a widening moves a limit in all of its periods. Each finding
rests on a checked solve of the plan's phase-one problem, which minimises the sum of the limits'
violations. Unlike that of one period, it softens the limits' boxes too.
"""

from collections.abc import Container, Iterator
from contextlib import suppress
from dataclasses import replace
from math import inf
from typing import NamedTuple, TypeAlias

import numpy as np

from service.errors import TimeLimitError
from service.model.arrays import Mask, Vector
from service.model.plan import Plan
from service.model.program import INTERNAL, Block, Box, Row, Stages
from service.model.widening import Widening, padded, tidied
from service.solvers.advice import Conflict
from service.solvers.conflicts import widenings_at
from service.solvers.cures import (
    ADVICE_TIME_SHARE,
    BOTH_SIDES,
    NEWTON_STEPS,
    SINGLE_SIDES,
    MovingSides,
)
from service.solvers.feasibility import NEGLIGIBLE_DUAL, is_proven_positive, narrowed
from service.solvers.solution import CheckFailedError, Solution, SolveOptions
from service.solvers.solve import solve_stages

LimitPeriod: TypeAlias = tuple[int, int]  # a limit's index in `plan.base`, and a period
LimitPeriods: TypeAlias = frozenset[LimitPeriod]
_Part: TypeAlias = Row | Block | Box
# The priority of a cured limit's old bounds, beside 1 for every other bound. It is low so that
# keeping an old bound is seldom worth breaking another limit.
_OLD_BOUNDS_PRIORITY = 1e-3
# If the violation falls more slowly than this as a limit is widened, that limit cannot end it. The
# rate sums many duals, so it is well above the error in one.
_LEAST_DESCENT_RATE = 1e3 * NEGLIGIBLE_DUAL


class _PhaseOne(NamedTuple):
    """A plan's phase-one problem, and its solution."""

    plan: Plan
    stages: Stages
    solutions: list[Solution]

    @property
    def violation(self) -> float:
        """The least sum of violations, each in its limit's scale; 0 unless it is proven above 0."""
        total = -sum(solution.objective for solution in self.solutions)
        return total if is_proven_positive(total, sum(x.gap for x in self.solutions)) else 0.0

    def duals(self) -> Iterator[tuple[LimitPeriod, _Part, Vector]]:
        """Each part of each stage with its duals, which are positive at a max."""
        for s, (stage, solution) in enumerate(zip(self.stages, self.solutions, strict=True)):
            # Both ends of a two-sided box are one max, whose quantity is not a weight.
            boxes = (
                np.abs(duals) * box.size if box.two_sided else duals
                for box, duals in zip(stage.boxes, solution.box_duals, strict=True)
            )
            every = (*solution.row_duals, *solution.block_duals, *boxes)
            for part, duals in zip(stage.parts, every, strict=True):
                yield self.plan.place(s, part), part, np.atleast_1d(duals)

    def widenings(self, limits: Container[int]) -> list[Widening]:
        """For each of these limits that the solution misses, the most that any period needs."""
        needs: dict[int, Widening] = {}
        for s, (stage, solution) in enumerate(zip(self.stages, self.solutions, strict=True)):
            renumbered = (x._replace(limit=self.plan.place(s, x)[0]) for x in stage.parts)
            chosen = stage.with_parts(part for part in renumbered if part.limit in limits)
            for need in widenings_at(chosen, solution.weights):
                other = needs.get(need.limit, need)
                needs[need.limit] = Widening(
                    need.limit,
                    amount=max(need.amount, other.amount),
                    lower=need.lower | other.lower,
                    upper=need.upper | other.upper,
                )
        return [needs[index] for index in sorted(needs)]


class PlanDiagnosis:
    """In each method, `kept` are the hard limits that count, by period. The others are ignored."""

    def __init__(self, plan: Plan, options: SolveOptions) -> None:
        self._plan, self._options = plan, options

    def hard_limits_from_order(self, order: float) -> LimitPeriods:
        """The hard limits whose `relax_order` is at least this, or which have none."""
        limits = self._plan.base.limits
        return frozenset(
            (index, t)
            for t, period in enumerate(self._plan.periods)
            for index in period.limits
            if not limits[index].soft and (limits[index].relax_order or inf) >= order
        )

    def infeasible(self, kept: LimitPeriods) -> bool:
        return self._phase_one(self._plan, kept).violation > 0

    def conflict(self, kept: LimitPeriods) -> Conflict:
        """A conflict among limits that are infeasible, with advice if the options ask for it."""
        conflict = self._irreducible_conflict(kept)
        if not self._options.advise:
            return conflict
        movable = {index for index, _ in kept} - {self._plan.terminal}
        try:
            together = self._phase_one(self._plan, kept, movable).widenings(movable)
        except TimeLimitError:
            return conflict.without_advice()
        deadline = self._options.deadline.share(ADVICE_TIME_SHARE)
        hurried = PlanDiagnosis(self._plan, replace(self._options, deadline=deadline))
        cures: dict[int, Widening | None] = {}
        for index in conflict.limits:
            if index in movable:
                with suppress(CheckFailedError, TimeLimitError):
                    cures[index] = hurried.cure(index, kept)
        return replace(conflict, together=together, cures=cures)

    def widenings_by_order(self) -> list[Widening]:
        """How far the limits that have a `relax_order` must give way.

        The highest order is settled first, with the lower ones ignored. So a limit moves only if
        dropping all those of a lower order would not be enough.
        """
        limits = self._plan.base.limits
        found: list[Widening] = []
        for order in sorted({x.relax_order for x in limits if x.relax_order}, reverse=True):
            so_far = PlanDiagnosis(self._plan.widened(found), self._options)
            kept = self.hard_limits_from_order(order)
            if so_far.infeasible(kept):
                giving = {index for index, x in enumerate(limits) if x.relax_order == order}
                least = so_far._least_widenings(giving, kept)
                found = [widening._replace(applied=True) for widening in least] + found
        return found

    def cure(self, index: int, kept: LimitPeriods) -> Widening | None:
        """The least widening of this limit alone that is enough, or None if none is. It moves one
        side only, if that will do."""
        if self.infeasible(frozenset((limit, t) for limit, t in kept if limit != index)):
            return None
        for choices in (SINGLE_SIDES, (BOTH_SIDES,)):
            amount, sides = min((self._least_amount(index, kept, x), x) for x in choices)
            if amount < inf:
                cure = Widening(index, amount, sides.lower, sides.upper, least=sides != BOTH_SIDES)
                return self._only_where_needed(self._rounded(cure, kept), kept)
        raise CheckFailedError("no least widening found")

    def _irreducible_conflict(self, kept: LimitPeriods) -> Conflict:
        """The limits that conflict, with the periods, groups and rules that take part."""
        certified = {
            member
            for member, _, duals in self._phase_one(self._plan, kept).duals()
            if np.abs(duals).max() > NEGLIGIBLE_DUAL
        }
        core = narrowed(kept, kept & certified, self.infeasible)
        groups: dict[int, Mask] = {}
        rules: dict[str, Mask] = {}
        for (index, _), part, duals in self._phase_one(self._plan, core).duals():
            taking_part = np.abs(duals) > NEGLIGIBLE_DUAL
            if isinstance(part, Block):
                groups[index] = taking_part | groups.get(index, False)
            elif isinstance(part, Box) and part.rule and taking_part.any():
                rules[part.rule] = taking_part | rules.get(part.rule, False)
        limits = sorted({index for index, _ in core})
        periods = {index: sorted(t for limit, t in core if limit == index) for index in limits}
        return Conflict(
            limits, assets=[], together=[], cures={}, groups=groups, periods=periods, rules=rules
        )

    def _least_widenings(self, giving: set[int], kept: LimitPeriods) -> list[Widening]:
        """The cure, if one limit gives way; otherwise what the least total violation needs."""
        if len(giving) == 1 and (cure := self.cure(min(giving), kept)):
            return [cure]
        return self._phase_one(self._plan, kept, giving).widenings(giving)

    def _least_amount(self, index: int, kept: LimitPeriods, sides: MovingSides) -> float:
        """How far these sides of the limit must move; infinity if no amount was found enough.
        The least violation is convex in the amount, so Newton's method approaches from below."""
        amount = 0.0
        for _ in range(NEWTON_STEPS):
            wider = self._plan.widened([Widening(index, amount, sides.lower, sides.upper)])
            least = self._phase_one(wider, kept)
            parts = [(part, duals) for (limit, _), part, duals in least.duals() if limit == index]
            scale = _scale_of_part(parts[0][0])
            if not least.violation:
                return padded(amount, scale)
            rate = sum(sides.descent_rate(duals) for _, duals in parts)
            if rate * scale <= _LEAST_DESCENT_RATE:
                break
            amount += least.violation / rate
        return inf

    def _rounded(self, cure: Widening, kept: LimitPeriods) -> Widening:
        """The cure with a round amount, if that is enough."""
        tidy = tidied(self._plan.base, cure)
        return tidy if tidy and self._is_enough(tidy, kept) else cure

    def _only_where_needed(self, cure: Widening, kept: LimitPeriods) -> Widening:
        """The cure for only those assets or groups that need it, which are the ones that leave
        their old bounds when these are kept as soft limits."""
        cured = frozenset((limit, t) for limit, t in kept if limit == cure.limit)
        old = _softened(self._plan, cured, priority=_OLD_BOUNDS_PRIORITY)
        if not any(stage.blocks or any(x.limit != INTERNAL for x in stage.boxes) for stage in old):
            return cure
        wider = _softened(self._plan.widened([cure]), kept)
        both = tuple(x.with_parts((*x.parts, *y.parts)) for x, y in zip(wider, old, strict=True))
        solutions = solve_stages(both, self._options, persist=True)
        for needed in _PhaseOne(self._plan, old, solutions).widenings({cure.limit}):
            fewer = cure._replace(lower=needed.lower & cure.lower, upper=needed.upper & cure.upper)
            if self._is_enough(fewer, kept):
                return fewer
        return cure

    def _is_enough(self, widening: Widening, kept: LimitPeriods) -> bool:
        return not self._phase_one(self._plan.widened([widening]), kept).violation

    def _phase_one(
        self, plan: Plan, kept: LimitPeriods, soft: Container[int] | None = None
    ) -> _PhaseOne:
        stages = _softened(plan, kept, soft)
        return _PhaseOne(plan, stages, solve_stages(stages, self._options, persist=True))


def _softened(
    plan: Plan, kept: LimitPeriods, soft: Container[int] | None = None, priority: float = 1.0
) -> Stages:
    """The plan's stages with no objective, and with only its rules and the `kept` limits. Those
    in `soft`, or all if that is None, cost `priority` for each scale of violation."""

    def parts(s: int, given: tuple[_Part, ...]) -> Iterator[_Part]:
        for part in given:
            index, _ = member = plan.place(s, part)
            if member in kept and (soft is None or index in soft):
                yield part._replace(priority=priority / _scale_of_part(part))
            elif member in kept or index == INTERNAL:
                yield part

    bare = (stage.without_objective() for stage in plan.stages)
    return tuple(stage.with_parts(parts(s, stage.parts)) for s, stage in enumerate(bare))


def _scale_of_part(part: _Part) -> float:
    return part.scale if isinstance(part, Row) else 1.0
