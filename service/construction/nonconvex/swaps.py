"""Exchanges of one asset for another, ranked by a quadratic model in which the others adjust.

The assets that are off their bounds and kinks hedge a move, and keep the binding sums. Without
that, a dense covariance makes every newcomer look far riskier than it is.
"""

from collections.abc import Iterator
from math import inf
from typing import NamedTuple

import numpy as np

from service.construction.nonconvex.intervals import KEEP
from service.construction.nonconvex.local_model import LocalModel
from service.construction.nonconvex.pieces import Pieces
from service.model import forms
from service.model.arrays import Indices, Matrix, Vector
from service.model.program import Program
from service.model.separable_terms import IMPACT, SQUARE, Centre

_MOST_FREE = 700  # assets and binding sums
_SHORTLIST = 200  # of those that enter, and of those that leave
_PROBE = 1e-7  # the step that finds a slope
_SOFTNESS = 1e-3  # of the least curvature: what every asset has, so that the model has an optimum


class _Moves(NamedTuple):
    """Each takes an asset to a piece. The first is no move at all."""

    assets: Indices
    pieces: Indices
    near: Vector  # the least change of weight that does it
    far: Vector
    cost: Vector  # of the least
    slope: Vector

    def best(self, scores: Vector) -> "_Moves":
        scores[0] = -inf
        kept = np.argsort(scores, kind="stable")[:_SHORTLIST]
        return _Moves._make(part[kept] for part in self)


def swaps(
    pattern: Indices, model: LocalModel, program: Program, pieces: Pieces, most: int
) -> Iterator[Indices]:
    """The `most` that promise best, among which an asset may also enter or leave alone."""
    weights, size = model.weights, pieces.size
    lower, upper = pieces.hull(pieces.allowed(pattern))
    is_free = (weights > lower) & (weights < upper) & (model.priced.own.slopes(weights)[1] <= 0)
    free, sums = np.flatnonzero(is_free), _binding(model, program)
    if not 0 < free.size <= _MOST_FREE - len(sums):
        return
    other = pieces.valid[:, :size] & (np.arange(len(pieces.valid))[:, None] != pattern[:size])
    point = np.arange(len(other))[:, None] <= KEEP
    enter = _moves(other & ~point & ~is_free, pattern, model, program, pieces)
    leave = _moves(other & point, pattern, model, program, pieces)

    risk = program.risk.model
    own = model.theta * risk.specific + _SOFTNESS * model.floor + _curvature(model)
    root = np.sqrt(model.theta) * risk.root
    rough = np.vecdot(root, root) * (not risk.specific.any()) + own
    enter = enter.best(_least(enter, rough[enter.assets], 0.0))
    leave = leave.best(leave.cost + rough[leave.assets] * leave.near**2 / 2)

    sums *= np.sqrt(rough.mean())
    system = np.block(
        [[root[free] @ root[free].T, sums[:, free].T], [sums[:, free], 0 * sums @ sums.T]]
    )
    system += np.diag(np.append(own[free], np.full(len(sums), -1e-9)))
    inverse = np.linalg.inv(system)
    links = [np.vstack((root[free] @ root[x.assets].T, sums[:, x.assets])) for x in (enter, leave)]
    hedges = [inverse @ link for link in links]
    a, c = (
        np.vecdot(root[x.assets], root[x.assets]) + own[x.assets] - np.vecdot(link.T, hedge.T)
        for x, link, hedge in zip((enter, leave), links, hedges, strict=True)
    )
    b = root[enter.assets] @ root[leave.assets].T - hedges[0].T @ links[1]
    # One that leaves and was free no longer hedges, and is as stiff as the others make it.
    was_free = is_free[leave.assets]
    places = np.searchsorted(free, leave.assets[was_free])
    c[was_free] = 1 / np.maximum(inverse[places, places], 1e-300)
    b[:, was_free] = hedges[0][places].T * c[was_free]
    a = a[:, None] + np.where(was_free & (leave.near != 0), b**2 / np.maximum(c, 1e-300), 0.0)
    a = np.maximum(a, own[enter.assets][:, None])
    costs = _least(_Moves._make(x[:, None] for x in enter), a, b * leave.near)
    costs += leave.cost + c * leave.near**2 / 2

    changes = [
        pieces.counts[:, x.pieces, x.assets] - pieces.counts[:, pattern[x.assets], x.assets]
        for x in (enter, leave)
    ]
    used = pieces.used(pattern)[:, None, None] + changes[0][:, :, None] + changes[1][:, None, :]
    fits = (used <= pieces.caps[:, None, None]) & (used >= pieces.fewest[:, None, None])
    distinct = enter.assets[:, None] != leave.assets
    distinct[0], distinct[:, 0], distinct[0, 0] = True, True, False
    costs[~(fits.all(axis=0) & distinct)] = inf
    for flat in np.argsort(costs, axis=None, kind="stable")[:most].tolist():
        if costs.flat[flat] < inf:
            changed = pattern.copy()
            for moves, place in zip((enter, leave), divmod(flat, leave.assets.size), strict=True):
                if place:
                    changed[moves.assets[place]] = moves.pieces[place]
            yield changed


def _least(moves: _Moves, curvature: Matrix, push: Matrix | float) -> Matrix:
    ends = np.minimum(moves.near, moves.far), np.maximum(moves.near, moves.far)
    step = np.clip(-(moves.slope + push) / curvature, *ends)
    own: Matrix = moves.cost + moves.slope * (step - moves.near)
    return np.asarray(own + step * (push + curvature * step / 2))


def _moves(
    which: np.ndarray, pattern: Indices, model: LocalModel, program: Program, pieces: Pieces
) -> _Moves:
    """A piece that reaches to both sides of an asset's weight is two moves."""
    chosen, assets = (np.tile(x, 2) for x in np.nonzero(which))
    way, now = np.repeat([-1.0, 1.0], assets.size // 2), model.weights[assets]
    lower, upper = pieces.lower[chosen, assets] - now, pieces.upper[chosen, assets] - now
    near, far = np.clip(0, lower, upper), np.where(way > 0, upper, lower)
    kept = (way * far > 0) | ((lower == 0) & (upper == 0) & (way > 0))
    assets, chosen, way, now, near, far = (x[kept] for x in (assets, chosen, way, now, near, far))

    def cost(step: Vector | float) -> Vector:
        """But for the risk's curvature."""
        own = model.priced.own.values(now + step, assets) + program.penalties(now + step, assets)
        return np.asarray(own - model.curvature[assets] * step**2 / 2)

    constants = model.priced.constants
    first = cost(near) - cost(0.0) + constants[chosen, assets] - constants[pattern[assets], assets]
    slope = (cost(near + way * _PROBE) - cost(near)) / (way * _PROBE)
    parts = (np.append(0.0, x) for x in (near, far, first, slope))
    return _Moves(np.append(0, assets), np.append(pattern[0], chosen), *parts)


def _curvature(model: LocalModel) -> Vector:
    """Of the costs and the priced sums."""
    own = model.priced.own
    traded = np.maximum(np.abs(model.weights - own.centres[Centre.HOLDINGS]), 1e-3)
    squares: Vector = np.maximum(2 * own.coefficients[SQUARE] - model.curvature, 0)
    return np.asarray(squares + 0.75 * own.coefficients[IMPACT] / np.sqrt(traded))


def _binding(model: LocalModel, program: Program) -> Matrix:
    """The gradients of the sums that sit on a bound."""
    rows = [
        row
        for row, dual in zip(program.rows, model.prices.rows, strict=True)
        if (0 < abs(dual) < row.priority or row.lower == row.upper)
        and not isinstance(row.form, forms.Risk)
    ]
    for block, duals in zip(program.blocks, model.prices.blocks, strict=True):
        bound = np.flatnonzero((duals != 0) & (np.abs(duals) < block.priority))
        rows += map(block.row, bound[:_MOST_FREE].tolist())
    gradients = [row.form.gradient(model.weights) / row.scale for row in rows]
    return np.array(gradients).reshape(-1, program.size)
