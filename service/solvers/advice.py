"""A conflict of hard limits as an error that says what to write into the request."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from service.errors import Alternative, InfeasibleError, Relaxation, listed
from service.model.arrays import Mask, names_where
from service.model.problem import Problem
from service.model.rules import LOSS_SALES, rules_of
from service.model.widening import Widening, changes, distance, moved_bound
from service.model.wording import figure, joined, label, labels, sentence, subject

_MOST_EXPLAINED = 6
_MOST_CHANGES = 3  # of one limit, in the message


@dataclass(frozen=True)
class Conflict:
    limits: list[int]
    assets: list[str]  # those whose own limits contradict each other
    together: list[Widening]
    cures: dict[int, Widening | None]  # None where no change to that limit alone is enough
    groups: dict[int, Mask] = field(default_factory=dict)  # by limit, those that take part
    periods: dict[int, list[int]] = field(default_factory=dict)  # likewise, in a plan
    rules: dict[str, Mask] = field(default_factory=dict)  # by name, the assets that take part
    bounded: dict[int, Mask] = field(default_factory=dict)  # likewise, by limit on each asset
    timed_out: bool = False  # before the search for changes that end the conflict was done

    def without_advice(self) -> "Conflict":
        return replace(self, together=[], cures={}, timed_out=True)


class ConflictError(InfeasibleError):
    def __init__(self, problem: Problem, conflict: Conflict) -> None:
        self.problem, self.conflict = problem, conflict
        cures = sorted(filter(None, conflict.cures.values()), key=lambda c: _rank(problem, c))
        # Of the rules, only the ban after a sale at a loss is one that the request states.
        stated = [name for name in conflict.rules if name == LOSS_SALES]
        super().__init__(
            _message(problem, conflict, cures),
            [problem.limits[index].name for index in conflict.limits] + stated,
            [relaxation_of(problem, widening) for widening in conflict.together],
            [Alternative(problem.limits[c.limit].name, tuple(changes(problem, c))) for c in cures],
        )
        self.groups = {
            problem.limits[i].name: _groups(problem, conflict, i) for i in conflict.groups
        }
        for index, periods in conflict.periods.items():
            name = problem.limits[index].name
            self.periods[name] = sorted({*self.periods.get(name, ()), *periods})


def _rank(problem: Problem, cure: Widening) -> tuple[bool, bool, int]:
    """Targets first. Bounds on each asset and the budget are seldom what a manager can change."""
    quantity = problem.limits[cure.limit].quantity
    return quantity.kind == "cash", quantity.per_asset, cure.limit


def relaxation_of(problem: Problem, widening: Widening) -> Relaxation:
    limit, moved = problem.limits[widening.limit], tuple(_entries(problem, widening))
    assets, groups = (moved, ()) if limit.quantity.per_asset else ((), moved)
    return Relaxation(
        limit.name, distance(limit, widening), assets, tuple(changes(problem, widening)), groups
    )


def _entries(problem: Problem, widening: Widening) -> list[str]:
    moved = np.logical_or(widening.lower, widening.upper)
    names = problem.limits[widening.limit].quantity.entries(problem)
    return names_where(names, moved) if moved.ndim else []


def _groups(problem: Problem, conflict: Conflict, index: int) -> list[str]:
    return names_where(problem.limits[index].quantity.entries(problem), conflict.groups[index])


def _message(problem: Problem, conflict: Conflict, cures: list[Widening]) -> str:
    shown = cures[:_MOST_EXPLAINED]
    incurable = [index for index, cure in conflict.cures.items() if cure is None]
    incurable = sorted(incurable)[: _MOST_EXPLAINED - len(shown)]
    explained = sorted([cure.limit for cure in shown] + incurable)
    if len(conflict.limits) <= _MOST_EXPLAINED:
        explained = conflict.limits
    names = [
        label(problem, problem.limits[index])
        + (f" in {listed(_groups(problem, conflict, index))}" if index in conflict.groups else "")
        + _periods(conflict.periods.get(index, []), stated=problem.horizon is None)
        for index in explained
    ]
    if others := len(conflict.limits) - len(names):
        names.append(f"{others}{' more' * bool(names)} in `conflicts`")
    several = len(conflict.limits) > 1
    opening = "These hard limits cannot hold together" if several else "This hard limit cannot hold"
    opening += f" for {listed(conflict.assets)}" if conflict.assets else ""
    parts = [f"{opening}: {joined(names)}."]
    for index, assets in conflict.bounded.items():
        if 0 < np.count_nonzero(assets) < problem.size:
            name, whose = label(problem, problem.limits[index]), names_where(problem.assets, assets)
            parts.append(f"For {name}, that is in {listed(whose)}.")
    rules = (rule for rule in rules_of(problem) if rule.name in conflict.rules)
    parts += [rule.sentence(problem, conflict.rules[rule.name]) for rule in rules]
    if len(cures) > 1:
        parts.append("Any one of these changes is enough.")
    parts += [sentence(_cure(problem, cure)) for cure in shown]
    if any(problem.limits[cure.limit].quantity.convex for cure in shown) and problem.convex:
        parts.append(
            f"Or give {'one of those' if len(shown) > 1 else 'it'} a priority, to make it soft."
        )
    if incurable:
        stuck = labels(problem, [problem.limits[index] for index in incurable])
        parts.append(f"For {stuck}, no change to one limit alone is enough.")
    if not cures and conflict.together:
        moves = [_move(problem, w, "relaxations") for w in conflict.together[:_MOST_EXPLAINED]]
        if (rest := len(conflict.together) - len(moves)) > 0:
            moves.append(f"and change {rest} more, as in `relaxations`")
        parts.append(f"These changes work together: {'; '.join(moves)}.")
    if conflict.timed_out:
        parts.append(
            "Time ran out, so changes that would end this may be missing, or larger than they need "
            "be; raise options.time_limit_seconds."
        )
    return " ".join(parts)


def _periods(periods: list[int], stated: bool) -> str:
    """People count them from 1, and pointers from 0. A policy's horizon states no periods."""
    if len(periods) < 2:
        return "".join(f" in period {t + 1}" + f" (/periods/{t})" * stated for t in periods)
    if len(periods) > 2 and periods[-1] - periods[0] == len(periods) - 1:
        return f" in periods {periods[0] + 1} to {periods[-1] + 1}"
    return f" in periods {joined([str(t + 1) for t in periods])}"


def _cure(problem: Problem, cure: Widening) -> str:
    limit = problem.limits[cure.limit]
    if _entries(problem, cure) or limit.quantity.per_asset or not cure.least:
        return _move(problem, cure, "alternatives")
    (side,) = cure.sides
    extreme = f"{'least' if side > 0 else 'greatest'} {subject(problem, limit)}"
    if limit.quantity.kind == "expected_return" and side < 0:
        extreme = f"best {'active ' * limit.quantity.active}return"
    level = figure(limit, side, float(moved_bound(limit, cure, side)))
    name = label(problem, limit)
    whose = f"for {name}, " if name == repr(limit.name) else ""
    settings = _settings(problem, cure, "alternatives")
    return f"{whose}the {extreme} under the other limits is {level}: {settings}"


def _move(problem: Problem, widening: Widening, section: str) -> str:
    return f"widen {_extent(problem, widening)}: {_settings(problem, widening, section)}"


def _extent(problem: Problem, widening: Widening) -> str:
    limit, moved = problem.limits[widening.limit], _entries(problem, widening)
    given = limit.source.field(max(widening.sides))
    amount = f"{widening.amount * given.scale:.4g}{' a year' * given.annual}"
    whose = (
        f" for {listed(moved, 3)}" if 0 < len(moved) < len(limit.quantity.entries(problem)) else ""
    )
    if limit.quantity.squared:
        return f"{label(problem, limit)} to {next(changes(problem, widening)).value:.4g}"
    return f"{label(problem, limit)} by {amount}{whose}"


def _settings(problem: Problem, widening: Widening, section: str) -> str:
    every = [f"{pointer} to {value:.15g}" for pointer, value in changes(problem, widening)]
    if len(every) > _MOST_CHANGES:
        return f"make the {len(every)} changes in `{section}`"
    return f"set {joined(every)}"


def gave_way(problem: Problem, widenings: Sequence[Widening], cause: str | None = None) -> str:
    moves = [_extent(problem, widening) for widening in widenings[:_MOST_EXPLAINED]]
    more = f"; and {len(widenings) - len(moves)} more" * (len(widenings) > len(moves))
    return f"{cause or 'The hard limits could not all hold.'} Widened: {'; '.join(moves)}{more}."
