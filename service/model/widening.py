"""Moving a limit's bounds outwards: in a problem, and as changes to the request that stated it."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from math import floor, log10
from typing import NamedTuple

import numpy as np

from service.errors import Change, pointer_to
from service.model.arrays import Mask, Vector
from service.model.limit import Limit
from service.model.problem import Problem

# The digits of the amount, beyond its first, that a changed bound keeps. Rounding outwards then
# costs at most 0.01% of the amount, and the bound is still easy to read.
_DIGITS = 4


class Widening(NamedTuple):
    """A move of one limit's bounds outwards, by `amount`.

    `lower` and `upper` say whether that bound moves, or for which assets or groups it does. As
    advice to the caller, a bound that is one number moves for all if it must for any. When the
    service makes the move itself it is `applied`: only those named move, and by the rounded amount
    that `changes` reports.
    """

    limit: int
    amount: float  # per period
    lower: bool | Mask = False
    upper: bool | Mask = False
    least: bool = True  # whether nothing less would do
    applied: bool = False

    @property
    def sides(self) -> dict[int, bool | Mask]:
        """The bounds that move: -1 for the lower and 1 for the upper."""
        return {side: which for side, which in ((-1, self.lower), (1, self.upper)) if np.any(which)}


def widened(problem: Problem, widenings: Iterable[Widening]) -> Problem:
    limits = list(problem.limits)
    for widening in widenings:
        limit = limits[widening.limit]
        lower, upper = (moved_bound(limit, widening, side) for side in (-1, 1))
        limits[widening.limit] = replace(limit, lower=lower, upper=upper)
    return replace(problem, limits=tuple(limits))


def as_pasted(problem: Problem, widenings: Iterable[Widening]) -> Problem:
    """The problem of a caller who writes the widenings' `changes` into the request. They are
    rounded, and a bound that was given as one number moves for every asset or group."""
    pasted = []
    for widening in (widening for widening in widenings if widening.amount):
        limit = problem.limits[widening.limit]
        lower, upper = (
            which if isinstance(bound, np.ndarray) else bool(np.any(which))
            for bound, which in ((limit.lower, widening.lower), (limit.upper, widening.upper))
        )
        pasted.append(widening._replace(lower=lower, upper=upper, applied=True))
    return widened(problem, pasted)


def moved_bound(limit: Limit, widening: Widening, side: int) -> float | Vector:
    """The limit's lower (`side` -1) or upper (1) bound after the widening, per period."""
    bound, which = (limit.upper, widening.upper) if side > 0 else (limit.lower, widening.lower)
    if not np.any(which):
        return bound
    moved = bound + side * widening.amount
    if widening.applied:
        written = _written(limit, widening, side)
        moved = (
            1 / written if limit.quantity.reciprocal else written / limit.source.field(side).scale
        )
    if isinstance(bound, np.ndarray) or (widening.applied and not np.all(which)):
        return np.where(which, moved, bound)
    return float(moved)


def distance(limit: Limit, widening: Widening) -> float:
    """The most that any bound moves: the amount, and any rounding."""
    moves = [widening.amount]
    for side in widening.sides if widening.applied else ():
        bound, moved = np.broadcast_arrays(
            limit.upper if side > 0 else limit.lower, moved_bound(limit, widening, side)
        )
        moves += np.abs(moved[moved != bound] - bound[moved != bound]).tolist()
    return widening.amount if max(moves) - widening.amount < 1e-14 else max(moves)


def changes(problem: Problem, widening: Widening) -> Iterator[Change]:
    """What to write into the request to make the widening."""
    limit = problem.limits[widening.limit]
    for side, which in widening.sides.items():
        field, values = limit.source.field(side), _written(limit, widening, side)
        if not values.ndim:
            yield Change(field.pointer, float(values))
            continue
        names = limit.quantity.entries(problem)
        for i in np.flatnonzero(which & np.isfinite(values)).tolist():
            pointer = pointer_to(field.pointer, names[i] if field.by_id else i)
            yield Change(pointer, float(values[i]))


def _written(limit: Limit, widening: Widening, side: int) -> Vector:
    """The moved bound in its field's own unit, rounded outwards to a few digits."""
    bound = np.asarray((limit.upper if side > 0 else limit.lower) + side * widening.amount)
    if limit.quantity.reciprocal:
        return np.asarray(np.floor(1e6 / bound + 1e-6) / 1e6)
    scale = limit.source.field(side).scale
    digits = _DIGITS - floor(log10(widening.amount * scale))
    steps = side * np.ceil(side * bound * scale * 10.0**digits - 1e-6)
    rounded = (steps / 10.0**digits if digits >= 0 else steps * 10.0**-digits) + 0.0
    return np.asarray(
        np.maximum(rounded, 0.0) if side < 0 and not limit.quantity.convex else rounded
    )


def padded(amount: float, scale: float) -> float:
    """The amount, with a millionth more and the hard tolerance. The least widening leaves a single
    feasible point, which a solver may miss."""
    return amount * (1 + 1e-6) + 1e-9 * scale


def tidied(problem: Problem, widening: Widening) -> Widening | None:
    """The widening with its amount rounded to four digits, if the two differ only by the padding
    and a solver's error; otherwise None."""
    scale = problem.limits[widening.limit].source.field(max(widening.sides)).scale
    amount = float(f"{widening.amount * scale:.4g}") / scale
    near = abs(amount - widening.amount) <= 2e-6 * amount + 2e-9
    return widening._replace(amount=amount) if near else None
