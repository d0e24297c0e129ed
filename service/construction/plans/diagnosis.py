"""Which of a plan's limits conflict, in which periods, and what would cure that.

One limit may hold in several periods, and then moves in all of them. Each finding rests on a
checked solve for the least violation.
"""

from collections.abc import Container, Iterator
from contextlib import suppress
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from service.errors import TimeLimitError
from service.model.arrays import Mask, Vector
from service.model.plan import Plan
from service.model.program import INTERNAL, Block, Box, Row, Stages
from service.model.widening import Widening, padded, tidied
from service.solvers.advice import Conflict
from service.solvers.conflicts import widenings_at
from service.solvers.cures import NEWTON_STEPS, TIME_SHARE
from service.solvers.feasibility import UNPRICED, narrowed
from service.solvers.solution import CheckFailedError, Solution, SolveOptions
from service.solvers.solve import solve_stages

Places = frozenset[tuple[int, int]]  # limits of the plan, each with a period
_SPARING = 1e-3  # the price of leaving a limit's old bounds, beside 1 for leaving its new ones


class _Least(NamedTuple):
    plan: Plan
    stages: Stages
    solutions: list[Solution]

    @property
    def violation(self) -> float:
        """0 unless it is proven."""
        total = -sum(solution.objective for solution in self.solutions)
        return total if total > 1e-11 + 2 * sum(x.gap for x in self.solutions) else 0.0

    def duals(self) -> Iterator[tuple[tuple[int, int], Row | Block | Box, Vector]]:
        """Per unit of each limit's own quantity, and positive at a max."""
        for s, (stage, solution) in enumerate(zip(self.stages, self.solutions, strict=True)):
            boxes = (
                np.abs(duals) * box.size if box.two_sided else duals
                for box, duals in zip(stage.boxes, solution.box_duals, strict=True)
            )
            every = (*solution.row_duals, *solution.block_duals, *boxes)
            for part, duals in zip(stage.parts, every, strict=True):
                yield self.plan.place(s, part), part, np.atleast_1d(duals)


class Diagnosis:
    def __init__(self, plan: Plan, options: SolveOptions) -> None:
        self._plan, self._options = plan, options

    def from_order(self, order: float) -> Places:
        """The hard limits that give way no sooner than this."""
        limits = self._plan.base.limits
        return frozenset(
            (index, t)
            for t, period in enumerate(self._plan.periods)
            for index in period.limits
            if not limits[index].soft and (limits[index].relax_order or inf) >= order
        )

    def infeasible(self, kept: Places) -> bool:
        return self._least(self._plan, kept).violation > 0

    def conflict(self, kept: Places) -> Conflict:
        least = self._least(self._plan, kept)
        core = kept & {place for place, _, duals in least.duals() if np.abs(duals).max() > UNPRICED}
        core = narrowed(kept, core, self.infeasible)
        groups: dict[int, Mask] = {}
        rules: dict[str, Mask] = {}
        for (index, _), part, duals in self._least(self._plan, core).duals():
            priced = np.abs(duals) > UNPRICED
            if isinstance(part, Block):
                groups[index] = priced | groups.get(index, False)
            elif isinstance(part, Box) and part.rule and priced.any():
                rules[part.rule] = priced | rules.get(part.rule, False)
        limits = sorted({index for index, _ in core})
        periods = {index: sorted(t for own, t in core if own == index) for index in limits}
        named = Conflict(limits, [], [], {}, groups, periods, rules)
        if not self._options.advise:
            return named
        movable = {index for index, _ in kept} - {self._plan.terminal}
        try:
            together = self._needed(self._least(self._plan, kept, movable), movable)
        except TimeLimitError:
            return named.without_advice()
        hurried = replace(self._options, deadline=self._options.deadline.share(TIME_SHARE))
        cures: dict[int, Widening | None] = {}
        for index in (index for index in limits if index in movable):
            with suppress(CheckFailedError, TimeLimitError):
                cures[index] = Diagnosis(self._plan, hurried).cure(index, kept)
        return replace(named, together=together, cures=cures)

    def giving_way(self) -> list[Widening]:
        """From the highest order down, as for one period."""
        limits, found = self._plan.base.limits, list[Widening]()
        for order in sorted({x.relax_order for x in limits if x.relax_order}, reverse=True):
            step, kept = Diagnosis(self._plan.widened(found), self._options), self.from_order(order)
            if step.infeasible(kept):
                giving = {index for index, x in enumerate(limits) if x.relax_order == order}
                cure = step.cure(min(giving), kept) if len(giving) == 1 else None
                least = (
                    [cure] if cure else step._needed(step._least(step._plan, kept, giving), giving)
                )
                found = [widening._replace(applied=True) for widening in least] + found
        return found

    def cure(self, index: int, kept: Places) -> Widening | None:
        """On one side alone if that will do."""
        if self.infeasible(frozenset(place for place in kept if place[0] != index)):
            return None
        for pairs in (((False, True), (True, False)), ((True, True),)):
            amounts = ((self._least_amount(index, kept, *pair), pair) for pair in pairs)
            amount, pair = min(amounts)
            if amount < inf:
                return self._sparing(Widening(index, amount, *pair, least=not all(pair)), kept)
        raise CheckFailedError("no least widening found")

    def _least_amount(self, index: int, kept: Places, down: bool, up: bool) -> float:
        """By Newton's steps from below, as the least violation is convex in the amount."""
        amount = 0.0
        for _ in range(NEWTON_STEPS):
            least = self._least(self._plan.widened([Widening(index, amount, down, up)]), kept)
            own = [(part, duals) for place, part, duals in least.duals() if place[0] == index]
            unit = getattr(own[0][0], "scale", 1.0)
            if not least.violation:
                return padded(amount, unit)
            slope = sum(float(up * x[x > 0].sum() - down * x[x < 0].sum()) for _, x in own)
            if slope * unit <= 1e3 * UNPRICED:
                break
            amount += least.violation / slope
        return inf

    def _sparing(self, cure: Widening, kept: Places) -> Widening:
        """With a round amount if that will do, and only for the assets or groups that need it."""
        if (tidy := tidied(self._plan.base, cure)) and not self._least(
            self._plan.widened([tidy]), kept
        ).violation:
            cure = tidy
        old = self._bare(
            self._plan, frozenset(x for x in kept if x[0] == cure.limit), None, _SPARING
        )
        if not any(stage.blocks or any(x.limit != INTERNAL for x in stage.boxes) for stage in old):
            return cure
        wider = self._bare(self._plan.widened([cure]), kept, None, 1.0)
        both = tuple(x.with_parts((*x.parts, *y.parts)) for x, y in zip(wider, old, strict=True))
        solutions = solve_stages(both, self._options, persist=True)
        for needed in self._needed(_Least(self._plan, old, solutions), {cure.limit}):
            sparing = cure._replace(
                lower=needed.lower & cure.lower, upper=needed.upper & cure.upper
            )
            if not self._least(self._plan.widened([sparing]), kept).violation:
                return sparing
        return cure

    def _least(self, plan: Plan, kept: Places, soft: Container[int] | None = None) -> _Least:
        stages = self._bare(plan, kept, soft, 1.0)
        return _Least(plan, stages, solve_stages(stages, self._options, persist=True))

    @staticmethod
    def _bare(plan: Plan, kept: Places, soft: Container[int] | None, price: float) -> Stages:
        """The limits that are `soft`, or all, cost `price` per unit of violation."""

        def parts(s: int, given: tuple[Row | Block | Box, ...]) -> Iterator[Row | Block | Box]:
            for part in given:
                index, _ = place = plan.place(s, part)
                if place in kept and (soft is None or index in soft):
                    yield part._replace(priority=price / getattr(part, "scale", 1.0))
                elif place in kept or index == INTERNAL:
                    yield part

        bare = (stage.without_objective() for stage in plan.stages)
        return tuple(stage.with_parts(parts(s, stage.parts)) for s, stage in enumerate(bare))

    @staticmethod
    def _needed(least: _Least, limits: Container[int]) -> list[Widening]:
        """For each limit, the most that any of its periods needs."""
        needs: dict[int, Widening] = {}
        for s, (stage, solution) in enumerate(zip(least.stages, least.solutions, strict=True)):
            parts = (x._replace(limit=least.plan.place(s, x)[0]) for x in stage.parts)
            own = stage.with_parts(part for part in parts if part.limit in limits)
            for need in widenings_at(own, solution.weights):
                other = needs.get(need.limit, need)
                sides = need.lower | other.lower, need.upper | other.upper
                needs[need.limit] = Widening(need.limit, max(need.amount, other.amount), *sides)
        return [needs[index] for index in sorted(needs)]
