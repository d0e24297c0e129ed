"""Each asset's allowed weights, cut into pieces on which every term is convex.

A minimum size removes an open interval about zero or about the holdings, all but its centre. That
leaves two points and up to three intervals, which are cut again at each concave kink of the tax
lots, and clipped to the hard bounds.
"""

from collections.abc import Callable, Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from service.model import forms
from service.model.arrays import Mask, Matrix, Vector
from service.model.program import Program, Row
from service.model.separable_terms import Centre

ZERO, NO_TRADE = 0, 1  # the first two pieces are these points; intervals follow
_FIRST_INTERVAL = 2
_SLACK = 1e-13  # as a weight: ends that cross only by rounding still leave a piece
# As a weight: a hard row may be missed by this, so what it implies may be too.
_IMPLIED_SLACK = 1e-9


class Intervals(NamedTuple):
    """The pieces' ends, and whether each exists. Each array is (pieces, items)."""

    lower: Matrix
    upper: Matrix
    valid: Mask


def of_assets(program: Program, minimum: Matrix, marked: Mask, cuts: Matrix) -> Intervals:
    """The assets' pieces.

    `minimum` and `marked` are (2, n), for holding and for trading: the least size that is not zero,
    and whether anything tells none from a little. `cuts` (any number, n) has the weights of concave
    kinks, and infinity where an asset has no more.
    """
    centres, (floor, ceiling) = program.centres[:2], program.hard_bounds
    holdings = centres[Centre.HOLDINGS]
    cuts = np.where((cuts > floor) & (cuts < ceiling), cuts, inf)
    lower, upper = _cut(*_outside_minimums(centres, minimum), cuts)
    lower, upper = np.vstack((centres, lower)), np.vstack((centres, upper))

    valid = (np.maximum(lower, floor) <= np.minimum(upper, ceiling) + _SLACK) & (lower < inf)
    # For an asset that is not held, the two points are one, and ZERO stands for both. Otherwise,
    # selling out must be a large enough trade, and not trading must leave a large enough holding.
    valid[ZERO] &= np.where(
        holdings == 0, marked.any(axis=0), marked[0] & (np.abs(holdings) >= minimum[1] - _SLACK)
    )
    valid[NO_TRADE] &= (holdings != 0) & marked[1] & (np.abs(holdings) >= minimum[0] - _SLACK)
    upper = np.clip(upper, floor, ceiling)
    lower = np.minimum(np.clip(lower, floor, ceiling), upper)
    for point in (
        ZERO,
        NO_TRADE,
    ):  # an interval that has shrunk to one of the points only repeats it
        repeats = valid[point] & (lower == lower[point]) & (upper == lower[point])
        valid[_FIRST_INTERVAL:] &= ~repeats[_FIRST_INTERVAL:]
    return _compacted(Intervals(lower, upper, valid))


def _outside_minimums(centres: Matrix, minimum: Matrix) -> tuple[Matrix, Matrix]:
    """The ends (3, n) of the intervals below, between and above the two that minimum sizes remove.
    Some may be empty."""
    far = np.full(centres.shape[1], inf)
    starts = np.where(minimum > 0, centres - minimum, inf)
    ends = np.where(minimum > 0, centres + minimum, inf)
    first_end = np.where(starts[0] <= starts[1], ends[0], ends[1])
    lower = np.array([-far, first_end, ends.max(axis=0)])
    return lower, np.array([starts.min(axis=0), starts.max(axis=0), far])


def _cut(lower: Matrix, upper: Matrix, cuts: Matrix) -> tuple[Matrix, Matrix]:
    """Intersects each interval with each stretch between neighbouring cuts."""
    far, cuts = np.full(lower.shape[1], inf), np.sort(cuts, axis=0)
    cuts = cuts[: (cuts < inf).sum(axis=0).max(initial=0)]
    lower = np.vstack([np.maximum(lower, cut) for cut in (-far, *cuts)])
    return lower, np.vstack([np.minimum(upper, cut) for cut in (*cuts, far)])


def _compacted(pieces: Intervals) -> Intervals:
    """Moves each asset's valid intervals to the front, and drops the rows that none needs."""
    valid = pieces.valid[_FIRST_INTERVAL:]
    order = np.argsort(~valid, axis=0, kind="stable")[: max(valid.sum(axis=0).max(), 1)]
    points = np.full_like(order[0], ZERO), np.full_like(order[0], NO_TRADE)
    order = np.vstack((*points, order + _FIRST_INTERVAL))
    lower, upper = (np.take_along_axis(x, order, axis=0) for x in (pieces.lower, pieces.upper))
    return Intervals(lower, upper, np.take_along_axis(pieces.valid, order, axis=0))


def joined(parts: Sequence[Intervals]) -> Intervals:
    """The items of all the parts. A part with fewer pieces is padded with invalid ones."""
    depth = max(len(part.valid) for part in parts)
    padded = [[np.pad(x, ((0, depth - len(x)), (0, 0))) for x in part] for part in parts]
    return Intervals(*map(np.hstack, zip(*padded, strict=True)))


def implied_bounds(program: Program) -> tuple[Vector, Vector]:
    """The hard bounds (n,), tightened while any is infinite by what each hard row leaves to one
    asset. An infinite interval could make the Lagrangian bound infinite."""
    lower, upper = (bound.copy() for bound in program.hard_bounds)
    for row in program.rows:
        if row.priority == inf and not (np.isfinite(lower).all() and np.isfinite(upper).all()):
            lower, upper = _TIGHTENINGS[row.form](row.form, row, lower, upper)
    return lower - _IMPLIED_SLACK, upper + _IMPLIED_SLACK


def _by_sum_of_sizes(
    form: forms.SeparableSum, row: Row, lower: Vector, upper: Vector
) -> tuple[Vector, Vector]:
    """No term of the sum is negative, so none can exceed the row's upper bound."""
    if form.coefficients is None:
        return lower, upper
    tilt = 0.0 if form.slopes is None else form.slopes
    with np.errstate(divide="ignore", invalid="ignore"):
        upper = np.fmin(upper, form.origin + row.upper / (form.coefficients + tilt))
        lower = np.fmax(lower, form.origin - row.upper / (form.coefficients - tilt))
    return lower, upper


def _by_budget(form: forms.Linear, row: Row, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
    """A floor on a constant less sum(w), as on cash, caps each weight at what is left when all the
    others are at their lower bounds."""
    if (form.coefficients == -1).all() and (lower > -inf).all():
        upper = np.minimum(upper, lower + form.constant - row.lower - lower.sum())
    return lower, upper


def _untightened(
    _: forms.ScalarForm, __: Row, lower: Vector, upper: Vector
) -> tuple[Vector, Vector]:
    """Looser bounds are still valid, and the row itself enters the bound through its dual."""
    return lower, upper


_TIGHTENINGS: forms.FormTable[Callable[..., tuple[Vector, Vector]]] = forms.FormTable(
    {forms.SeparableSum: _by_sum_of_sizes, forms.Linear: _by_budget, forms.ScalarForm: _untightened}
)
