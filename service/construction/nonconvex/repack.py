"""Choose many pieces at once, by a small mixed-integer program on the local model.

Minimum sizes make a knapsack of the budget: one more position may fit only after several
exchanges, none of which pays alone.
"""

import warnings
from contextlib import suppress

import cvxpy as cp
import numpy as np
from scipy import sparse

from service.construction.nonconvex.local_model import LocalModel
from service.construction.nonconvex.pieces import KEEP, RELAXED, Pieces
from service.deadline import Deadline
from service.model import forms
from service.model.arrays import Indices
from service.solvers.solution import Solution

_MOST_WORKING = 60
_NEWCOMERS = 120
_HIGHS = {"mip_max_nodes": 3000, "mip_abs_gap": 1e-4, "threads": 1}
_GRID = np.array([-1, -0.4, -0.15, 0, 0.1, 0.25, 0.5, 1, 4])  # in units of a typical position


def repack(
    pattern: Indices, solution: Solution, model: LocalModel, pieces: Pieces, deadline: Deadline
) -> Indices:
    """The best pattern found over the working assets and the most promising others."""
    program, weights = model.program, solution.weights
    working = pattern > KEEP
    if working.sum() > _MOST_WORKING:
        return pattern
    losses = model.losses(pieces)
    losses[pattern, pieces.assets] = np.inf
    promise = np.where(working, -np.inf, losses.min(axis=0))
    chosen = np.argsort(promise, kind="stable")[: working.sum() + _NEWCOMERS]

    # An option is an asset's piece, and its weight is a mix of that piece's grid points.
    lower, upper = (
        np.where(pieces.valid, end[:RELAXED], 0) for end in (pieces.lower, pieces.upper)
    )
    typical = pieces.minimum.max(axis=0) + 0.2 * np.abs(weights).max()
    grid = np.clip(np.clip(weights, lower, upper) + _GRID[:, None, None] * typical, lower, upper)
    piece, place = np.nonzero(pieces.valid[:, chosen])
    asset = chosen[place]
    distinct = np.diff(grid[:, piece, asset], axis=0, prepend=np.inf) != 0
    level, option = np.nonzero(distinct)
    owner = asset[option]
    points = grid[level, piece[option], owner]
    unpriced = model.without_sums(solution)
    costs = (unpriced.cost(grid) - unpriced.cost(weights))[level, piece[option], owner]

    taken, shares = cp.Variable(piece.size, boolean=True), cp.Variable(points.size, nonneg=True)
    constraints = [_indicator(place) @ taken == 1, _indicator(option) @ shares == taken]
    elsewhere = pieces.used(pattern) - pieces.counts[:, pattern[chosen], chosen].sum(axis=1)
    for counts, places in zip(pieces.counts[:, piece, asset], pieces.caps - elsewhere, strict=True):
        if places < np.inf:
            constraints.append(counts @ taken <= places)
    total = costs / program.unit @ shares
    groups = (
        block.row(group)
        for block in program.blocks
        for group in np.unique(block.form.members[chosen]).tolist()
        if group >= 0 and block.bounded[group]
    )
    for row in (*program.rows, *groups):
        if isinstance(row.form, forms.Linear):
            changes = row.form.coefficients[owner] * (points - weights[owner])
        elif isinstance(row.form, forms.OwnSum):
            changes = row.form.terms(points, owner) - row.form.terms(weights[owner], owner)
        else:
            continue
        value = row.form.value(weights) + changes @ shares
        for side, bound in ((-1, row.lower), (1, row.upper)):
            if abs(bound) < np.inf:
                excess = cp.pos(side * (value - bound) / row.unit)
                total += row.priority * row.unit / program.unit * excess
    deadline.enforce()
    with warnings.catch_warnings(), suppress(cp.SolverError):
        warnings.simplefilter("ignore")  # of stopping at the node limit
        seconds = min(max(deadline.remaining, 0), 1e6)
        cp.Problem(cp.Minimize(total), constraints).solve("HIGHS", time_limit=seconds, **_HIGHS)
    deadline.enforce()
    repacked = pattern.copy()
    if taken.value is not None:
        repacked[asset[taken.value > 0.5]] = piece[taken.value > 0.5]
    return repacked


def _indicator(groups: Indices) -> sparse.coo_array:
    """A row per group, with ones at its members."""
    return sparse.coo_array((np.ones(groups.size), (groups, np.arange(groups.size))))
