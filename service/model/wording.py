"""Limits and their figures, in words and in the unit in which they were given."""

import numpy as np

from service.model.evaluation import LimitState
from service.model.limit import Limit
from service.model.problem import Problem


def label(problem: Problem, limit: Limit) -> str:
    """A limit as a message names it: by its name, unless that is a default which says nothing, such
    as linear_71."""
    quantity = limit.quantity
    if limit.source.named or (limit.name == quantity.kind and not quantity.particular):
        return repr(limit.name)
    return f"the limit on {subject(problem, limit)} ({limit.source.pointer})"


def labels(problem: Problem, limits: list[Limit], most: int = 8) -> str:
    words = [label(problem, limit) for limit in limits[:most]]
    return joined(words if len(limits) <= most else [*words, f"{len(limits) - most} more"])


def subject(problem: Problem, limit: Limit) -> str:
    """What the limit bounds."""
    return "active " * limit.quantity.active + limit.quantity.subject(problem, limit)


def joined(words: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))


def figure(limit: Limit, side: int, per_period: float, digits: int = 3) -> str:
    """A level or a distance of the limit's quantity, in the unit of its `max` (1) or `min` (-1)."""
    field = limit.source.field(side)
    value = per_period * field.scale + 0.0
    text = percent(value, digits) if limit.quantity.fraction else f"{value:.{digits + 3}g}"
    return text + (" a year" if field.annual else " per period" * limit.quantity.periodic)


def percent(fraction: float, digits: int = 3) -> str:
    return f"{float(f'{100 * fraction:.{digits}g}'):z,.12g}%"


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}."


def how_missed(problem: Problem, limit: Limit, state: LimitState) -> str:
    """The words for a missed limit's level; for groups, with the one that is furthest out."""
    level = f"at {figure(limit, 1 if np.all(state.value > limit.upper) else -1, state.value, 4)}"
    if state.group_violations is None:
        return level
    return f"{level} in {limit.quantity.entries(problem)[int(state.group_violations.argmax())]!r}"
