"""Word a conflict of hard limits as an error that says what to write into the request.

The error's `conflicts` name the limits. Its `relaxations` are widenings that work together, and
each of its `alternatives` is a cure, which works alone. Nothing is solved here.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from service.errors import Alternative, InfeasibleError, Relaxation, listed
from service.model.arrays import Mask, names_where
from service.model.problem import Problem
from service.model.rules import LOSS_SALES, rules_of
from service.model.widening import Widening, changes, distance, moved_bound
from service.model.wording import figure, joined, label, labels, sentence, subject

# The most limits that a message explains. More would bury the advice, and the fields list them all.
_MOST_EXPLAINED = 6
# The most changes to one limit that a message spells out; a limit on assets may have thousands.
_MOST_CHANGES = 3
_MOST_NAMED = 3  # of the assets or groups that one widening moves, which is enough to place it


@dataclass(frozen=True)
class Conflict:
    """Hard limits that cannot hold together, and the advice on them. A limit is its index in the
    problem's limits."""

    limits: list[int]
    assets: list[str]  # those whose bounds cross
    together: list[Widening]  # widenings that jointly let all the limits hold
    cures: dict[int, Widening | None]  # None where no change to that limit alone is enough
    groups: dict[int, Mask] = field(default_factory=dict)  # by limit, the groups that take part
    periods: dict[int, list[int]] = field(default_factory=dict)  # by limit, the periods that do
    rules: dict[str, Mask] = field(default_factory=dict)  # by rule, the assets that take part
    # For each limit on single assets, the assets whose bounds take part.
    assets_by_limit: dict[int, Mask] = field(default_factory=dict)
    timed_out: bool = False  # whether time ran out before the search for advice was done

    def without_advice(self) -> "Conflict":
        """The conflict as it is reported when time runs out before any advice is found."""
        return replace(self, together=[], cures={}, timed_out=True)


class ConflictError(InfeasibleError):
    """It keeps its `problem` and `conflict`, so that a caller can amend them and raise anew."""

    def __init__(self, problem: Problem, conflict: Conflict) -> None:
        self.problem, self.conflict = problem, conflict
        cures = sorted(filter(None, conflict.cures.values()), key=lambda c: _cure_order(problem, c))
        # Of the rules, only the ban after a sale at a loss is one that the request states.
        stated = [name for name in conflict.rules if name == LOSS_SALES]
        super().__init__(
            _message(problem, conflict, cures),
            [problem.limits[index].name for index in conflict.limits] + stated,
            [relaxation_of(problem, widening) for widening in conflict.together],
            [Alternative(problem.limits[c.limit].name, tuple(changes(problem, c))) for c in cures],
        )
        self.groups = {
            problem.limits[i].name: _group_names(problem, conflict, i) for i in conflict.groups
        }
        for index, periods in conflict.periods.items():
            name = problem.limits[index].name
            self.periods[name] = sorted({*self.periods.get(name, ()), *periods})


def _cure_order(problem: Problem, cure: Widening) -> tuple[bool, bool, int]:
    """A sort key that puts limits on each asset late and cash limits last, since those are seldom
    what a manager can change."""
    quantity = problem.limits[cure.limit].quantity
    return quantity.kind == "cash", quantity.per_asset, cure.limit


def relaxation_of(problem: Problem, widening: Widening) -> Relaxation:
    """A widening as the API reports it."""
    limit, moved = problem.limits[widening.limit], tuple(_moved_entries(problem, widening))
    assets, groups = (moved, ()) if limit.quantity.per_asset else ((), moved)
    return Relaxation(
        limit.name, distance(limit, widening), assets, tuple(changes(problem, widening)), groups
    )


def _moved_entries(problem: Problem, widening: Widening) -> list[str]:
    """The names of the assets or groups whose bounds move; none if the widening has no mask."""
    moved = np.logical_or(widening.lower, widening.upper)
    names = problem.limits[widening.limit].quantity.entries(problem)
    return names_where(names, moved) if moved.ndim else []


def _group_names(problem: Problem, conflict: Conflict, index: int) -> list[str]:
    return names_where(problem.limits[index].quantity.entries(problem), conflict.groups[index])


def _message(problem: Problem, conflict: Conflict, cures: list[Widening]) -> str:
    """The limits, where they conflict, and what to change. `cures` are in the order to show."""
    shown = cures[:_MOST_EXPLAINED]
    incurable = [index for index, cure in conflict.cures.items() if cure is None]
    incurable = sorted(incurable)[: _MOST_EXPLAINED - len(shown)]
    explained = sorted([cure.limit for cure in shown] + incurable)
    if len(conflict.limits) <= _MOST_EXPLAINED:
        explained = conflict.limits

    parts = [_opening(problem, conflict, explained), *_assets_and_rules(problem, conflict)]
    if len(cures) > 1:
        parts.append("Any one of these changes is enough.")
    parts += [sentence(_cure_clause(problem, cure)) for cure in shown]
    if any(problem.limits[cure.limit].quantity.convex for cure in shown) and problem.convex:
        parts.append(
            f"Or give {'one of those' if len(shown) > 1 else 'it'} a priority, to make it soft."
        )
    if incurable:
        names = labels(problem, [problem.limits[index] for index in incurable])
        parts.append(f"For {names}, no change to one limit alone is enough.")
    if not cures and conflict.together:
        parts.append(_joint_advice(problem, conflict.together))
    if conflict.timed_out:
        parts.append(
            "Time ran out, so changes that would end this may be missing, or larger than they need "
            "be; raise options.time_limit_seconds."
        )
    return " ".join(parts)


def _opening(problem: Problem, conflict: Conflict, explained: list[int]) -> str:
    """The sentence that names the `explained` limits, and counts the conflict's others."""
    names = []
    for index in explained:
        name = label(problem, problem.limits[index])
        if index in conflict.groups:
            name += f" in {listed(_group_names(problem, conflict, index))}"
        periods = conflict.periods.get(index, [])
        names.append(name + _periods_phrase(periods, stated=problem.horizon is None))
    if others := len(conflict.limits) - len(names):
        names.append(f"{others}{' more' if names else ''} in `conflicts`")
    several = len(conflict.limits) > 1
    opening = "These hard limits cannot hold together" if several else "This hard limit cannot hold"
    opening += f" for {listed(conflict.assets)}" if conflict.assets else ""
    return f"{opening}: {joined(names)}."


def _assets_and_rules(problem: Problem, conflict: Conflict) -> Iterator[str]:
    """A sentence for each limit of which only some assets take part, and for each rule."""
    for index, assets in conflict.assets_by_limit.items():
        if 0 < np.count_nonzero(assets) < problem.size:
            name, whose = label(problem, problem.limits[index]), names_where(problem.assets, assets)
            yield f"For {name}, that is in {listed(whose)}."
    for rule in rules_of(problem):
        if rule.name in conflict.rules:
            yield rule.sentence(problem, conflict.rules[rule.name])


def _joint_advice(problem: Problem, together: list[Widening]) -> str:
    moves = [_widening_clause(problem, each, "relaxations") for each in together[:_MOST_EXPLAINED]]
    if (rest := len(together) - len(moves)) > 0:
        moves.append(f"and change {rest} more, as in `relaxations`")
    return f"These changes work together: {'; '.join(moves)}."


def _periods_phrase(periods: list[int], stated: bool) -> str:
    """Such as " in periods 2 to 4". People count periods from 1, and pointers from 0. There is a
    pointer only if the request `stated` its periods, which a policy's horizon does not."""
    if not periods:
        return ""
    if len(periods) == 1:
        pointer = f" (/periods/{periods[0]})" if stated else ""
        return f" in period {periods[0] + 1}{pointer}"
    if len(periods) > 2 and periods[-1] - periods[0] == len(periods) - 1:
        return f" in periods {periods[0] + 1} to {periods[-1] + 1}"
    return f" in periods {joined([str(t + 1) for t in periods])}"


def _cure_clause(problem: Problem, cure: Widening) -> str:
    """The least cure of a limit on one number is worded as the best that can be had, as in "the
    least risk under the other limits is ...". Any other is worded as a widening."""
    limit = problem.limits[cure.limit]
    if _moved_entries(problem, cure) or limit.quantity.per_asset or not cure.least:
        return _widening_clause(problem, cure, "alternatives")
    (side,) = cure.sides
    extreme = f"{'least' if side > 0 else 'greatest'} {subject(problem, limit)}"
    if limit.quantity.kind == "expected_return" and side < 0:
        extreme = f"best {'active ' * limit.quantity.active}return"
    level = figure(limit, side, float(moved_bound(limit, cure, side)))
    name = label(problem, limit)
    whose = f"for {name}, " if name == repr(limit.name) else ""
    settings = _settings_clause(problem, cure, "alternatives")
    return f"{whose}the {extreme} under the other limits is {level}: {settings}"


def _widening_clause(problem: Problem, widening: Widening, section: str) -> str:
    settings = _settings_clause(problem, widening, section)
    return f"widen {_limit_and_amount(problem, widening)}: {settings}"


def _limit_and_amount(problem: Problem, widening: Widening) -> str:
    """Such as "'weight' by 0.05 for 'A'", in the unit of the request's field."""
    limit, moved = problem.limits[widening.limit], _moved_entries(problem, widening)
    given = limit.source.field(max(widening.sides))
    amount = f"{widening.amount * given.scale:.4g}{' a year' * given.annual}"
    only_some = 0 < len(moved) < len(limit.quantity.entries(problem))
    whose = f" for {listed(moved, _MOST_NAMED)}" if only_some else ""
    if limit.quantity.reciprocal:
        return f"{label(problem, limit)} to {next(changes(problem, widening)).value:.4g}"
    return f"{label(problem, limit)} by {amount}{whose}"


def _settings_clause(problem: Problem, widening: Widening, section: str) -> str:
    """The values to write at each pointer; or, if they are many, the error's field `section`."""
    every = [f"{pointer} to {value:.15g}" for pointer, value in changes(problem, widening)]
    if len(every) > _MOST_CHANGES:
        return f"make the {len(every)} changes in `{section}`"
    return f"set {joined(every)}"


def describe_widenings(
    problem: Problem, widenings: Sequence[Widening], cause: str | None = None
) -> str:
    """The notice that these widenings were applied, after a sentence that gives their `cause`."""
    moves = [_limit_and_amount(problem, widening) for widening in widenings[:_MOST_EXPLAINED]]
    more = f"; and {len(widenings) - len(moves)} more" if len(widenings) > len(moves) else ""
    return f"{cause or 'The hard limits could not all hold.'} Widened: {'; '.join(moves)}{more}."
