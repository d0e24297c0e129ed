"""Each asset's allowed weights, cut into pieces on which every term is convex."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from service.model import forms
from service.model.arrays import Mask, Matrix, Vector
from service.model.program import Program
from service.model.separable_terms import Centre

ZERO, KEEP = 0, 1  # the first two pieces are these points; intervals follow
_SLACK = 1e-13


class Intervals(NamedTuple):
    """Each is (pieces, units)."""

    lower: Matrix
    upper: Matrix
    valid: Mask


def of_assets(program: Program, minimum: Matrix, marked: Mask, cuts: Matrix) -> Intervals:
    """`minimum` and `marked` have a row for holding and one for trading: the least size, and
    whether anything tells none from a little. `cuts` are infinite where there are no more."""
    centres, (floor, ceiling) = program.centres[:2], program.hard_bounds
    held, far = centres[Centre.HOLDINGS], np.full(program.size, inf)
    starts = np.where(minimum > 0, centres - minimum, inf)
    ends = np.where(minimum > 0, centres + minimum, inf)
    first_end = np.where(starts[0] <= starts[1], ends[0], ends[1])
    lower = np.array([-far, first_end, ends.max(axis=0)])
    upper = np.array([starts.min(axis=0), starts.max(axis=0), far])
    cuts = np.sort(np.where((cuts > floor) & (cuts < ceiling), cuts, inf), axis=0)
    cuts = cuts[: (cuts < inf).sum(axis=0).max(initial=0)]
    lower = np.vstack((centres, *(np.maximum(lower, cut) for cut in (-far, *cuts))))
    upper = np.vstack((centres, *(np.minimum(upper, cut) for cut in (*cuts, far))))

    valid = (np.maximum(lower, floor) <= np.minimum(upper, ceiling) + _SLACK) & (lower < inf)
    valid[ZERO] &= np.where(
        held == 0, marked.any(axis=0), marked[0] & (np.abs(held) >= minimum[1] - _SLACK)
    )
    valid[KEEP] &= (held != 0) & marked[1] & (np.abs(held) >= minimum[0] - _SLACK)
    upper = np.clip(upper, floor, ceiling)
    lower = np.minimum(np.clip(lower, floor, ceiling), upper)
    for point in (ZERO, KEEP):
        valid[2:] &= ~(valid[point] & (lower[2:] == lower[point]) & (upper[2:] == lower[point]))
    order = np.argsort(~valid[2:], axis=0, kind="stable")[: max(valid[2:].sum(axis=0).max(), 1)]
    order = np.vstack((np.zeros_like(order[0]), np.ones_like(order[0]), order + 2))
    return Intervals(*(np.take_along_axis(part, order, axis=0) for part in (lower, upper, valid)))


def joined(parts: Sequence[Intervals]) -> Intervals:
    """Side by side, with pieces that are not valid where one has fewer."""
    depth = max(len(part.valid) for part in parts)
    padded = [[np.pad(x, ((0, depth - len(x)), (0, 0))) for x in part] for part in parts]
    return Intervals(*map(np.hstack, zip(*padded, strict=True)))


def implied_bounds(program: Program) -> tuple[Vector, Vector]:
    """The hard bounds, tightened by what each hard sum leaves to one asset."""
    lower, upper = (bound.copy() for bound in program.hard_bounds)
    for row in program.rows:
        form = row.form
        if row.priority < inf or (np.isfinite(lower).all() and np.isfinite(upper).all()):
            continue
        if isinstance(form, forms.SeparableSum) and form.coefficients is not None:
            tilt = 0.0 if form.slopes is None else form.slopes
            with np.errstate(divide="ignore", invalid="ignore"):
                upper = np.fmin(upper, form.origin + row.upper / (form.coefficients + tilt))
                lower = np.fmax(lower, form.origin - row.upper / (form.coefficients - tilt))
        elif (
            isinstance(form, forms.Linear)
            and (form.coefficients == -1).all()
            and (lower > -inf).all()
        ):
            upper = np.minimum(
                upper, lower + form.constant - row.lower - lower.sum()
            )  # a cash floor
    return lower - 1e-9, upper + 1e-9
