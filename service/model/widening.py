"""Moving a limit's bounds outwards: in a problem, and as changes to the request that stated it."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from math import ceil, floor, log10
from typing import NamedTuple

import numpy as np

from service.errors import Change, pointer_to
from service.model.arrays import Mask, Vector
from service.model.limit import Limit
from service.model.problem import Problem

_DIGITS = 4  # of the amount, beyond its first, that a changed bound keeps


class Widening(NamedTuple):
    """A mask says which assets' bounds move. One bound for all assets moves if any must."""

    limit: int
    amount: float  # per period
    lower: bool | Mask = False
    upper: bool | Mask = False
    least: bool = True  # whether nothing less would do

    @property
    def sides(self) -> dict[int, bool | Mask]:
        return {side: which for side, which in ((-1, self.lower), (1, self.upper)) if np.any(which)}


def widened(problem: Problem, widenings: Iterable[Widening]) -> Problem:
    limits = list(problem.limits)
    for widening in widenings:
        limit = limits[widening.limit]
        lower, upper = (moved_bound(limit, widening, side) for side in (-1, 1))
        limits[widening.limit] = replace(limit, lower=lower, upper=upper)
    return replace(problem, limits=tuple(limits))


def moved_bound(limit: Limit, widening: Widening, side: int) -> float | Vector:
    bound, which = (limit.upper, widening.upper) if side > 0 else (limit.lower, widening.lower)
    if isinstance(bound, np.ndarray):
        return np.where(which, bound + side * widening.amount, bound)
    return bound + side * widening.amount if np.any(which) else bound


def changes(problem: Problem, widening: Widening) -> Iterator[Change]:
    """In each field's own unit, and rounded outwards to a few digits."""
    limit = problem.limits[widening.limit]
    for side, which in widening.sides.items():
        field, bound = limit.source.field(side), moved_bound(limit, widening, side)
        places = {field.pointer: bound}
        if isinstance(bound, np.ndarray):
            assets = np.flatnonzero(which & np.isfinite(bound)).tolist()
            places = {
                pointer_to(field.pointer, problem.assets[i] if field.by_id else i): bound[i]
                for i in assets
            }
        digits = _DIGITS - floor(log10(widening.amount * field.scale))
        for pointer, value in places.items():
            steps = ceil(side * float(value) * field.scale * 10.0**digits - 1e-6)
            rounded = round(side * steps / 10.0**digits, digits) + 0.0
            yield Change(pointer, rounded if limit.quantity.convex else max(rounded, 0.0))


def padded(amount: float, unit: float) -> float:
    """With a little room, since solvers need some."""
    return amount * (1 + 1e-6) + 1e-9 * unit


def tidied(problem: Problem, widening: Widening) -> Widening | None:
    """With a round amount, if it differs from one only by a solver's error."""
    scale = problem.limits[widening.limit].source.field(max(widening.sides)).scale
    amount = float(f"{widening.amount * scale:.4g}") / scale
    near = abs(amount - widening.amount) <= 2e-6 * amount + 2e-9
    return widening._replace(amount=amount) if near else None
