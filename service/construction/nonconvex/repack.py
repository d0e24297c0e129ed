"""Choose many pieces at once, by a small mixed-integer program on the local model.

Minimum sizes make a knapsack of the budget: one more position may fit only after several
exchanges, none of which pays alone.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from service.construction.nonconvex.local_model import LocalModel
from service.construction.nonconvex.pieces import KEEP, RELAXED, Pieces
from service.model import forms
from service.model.arrays import Indices
from service.solvers.solution import Deadline, Solution

_MOST_WORKING = 60
_NEWCOMERS = 120
_MOST_NODES = 500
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
    unpriced = model.without_sums(solution.row_duals)
    costs = (unpriced.cost(grid) - unpriced.cost(weights))[level, piece[option], owner]

    rows, sums = [], []
    for row in program.rows:
        if isinstance(row.form, forms.Linear):
            change = points - weights[owner]
        elif isinstance(row.form, forms.AbsSum):
            origin = row.form.origin[owner]
            change = np.abs(points - origin) - np.abs(weights[owner] - origin)
        else:
            continue
        rows.append(row)
        sums.append(row.form.coefficients[owner] * change / row.unit)
    room = np.array([[row.lower, row.upper] for row in rows]).reshape(-1, 2)
    room -= np.array([row.form.value(weights) for row in rows])[:, None]
    room /= np.array([row.unit for row in rows])[:, None]
    charges = [row.priority * row.unit for row in rows]

    # The variables: options, mixing shares, and each row's violation on either side.
    slack = sparse.hstack((sparse.eye_array(len(rows)), -sparse.eye_array(len(rows))))
    blocks: Any = [
        [_indicator(place), None, None],
        [-sparse.eye_array(piece.size), _indicator(option), None],
        [sparse.coo_array(pieces.counts[:, piece, asset]), None, None],
        [None, sparse.coo_array(np.array(sums).reshape(len(rows), points.size)), slack],
    ]
    matrix = sparse.block_array(blocks)
    places = (
        pieces.caps - pieces.used(pattern) + pieces.counts[:, pattern[chosen], chosen].sum(axis=1)
    )
    ones, zeros = np.ones(chosen.size), np.zeros(piece.size)
    result = milp(
        np.concatenate((zeros, costs, charges, charges)) / program.unit,
        integrality=(np.arange(matrix.shape[1]) < piece.size).astype(int),
        bounds=Bounds(0, np.inf),
        constraints=LinearConstraint(
            matrix,
            np.concatenate((ones, zeros, [0, 0], room[:, 0])),
            np.concatenate((ones, zeros, places, room[:, 1])),
        ),
        options={"node_limit": _MOST_NODES, "time_limit": min(max(deadline.remaining, 0), 1e6)},
    )
    deadline.enforce()
    repacked = pattern.copy()
    if result.x is not None:
        taken = result.x[: piece.size] > 0.5
        repacked[asset[taken]] = piece[taken]
    return repacked


def _indicator(groups: Indices) -> sparse.coo_array:
    """A row per group, with ones at its members."""
    return sparse.coo_array((np.ones(groups.size), (groups, np.arange(groups.size))))
