"""Exchanges of one asset for another, ranked by a quadratic model in which the others adjust.

The free assets f hedge a move, and keep the binding constraints. Without that, a dense covariance
makes every newcomer look far riskier than it is. Let H = F F' + diag(d) be the model's Hessian, and
A the gradients of the binding constraints. Minimising over the free weights leaves the other assets
with the Schur complement S of the free assets' KKT system K:

    K = [H_ff  A_f']      u_i = [H_fi]      S_ij = H_ij - u_i' K^-1 u_j
        [A_f   0   ]            [A_i ]

If asset i enters an interval by a step x, and asset j leaves for a point by a step y, the cost is

    cost_i(x) + cost_j(y) + S_ii x^2 / 2 + S_ij x y + S_jj y^2 / 2

The point fixes y, and x is minimised over its interval. The costs only rank the swaps: the search
solves exactly each one that it tries.
"""

from collections.abc import Iterator
from math import inf
from typing import NamedTuple

import numpy as np

from service.construction.nonconvex.intervals import NO_TRADE
from service.construction.nonconvex.local_model import LocalModel
from service.construction.nonconvex.pieces import Pieces
from service.model import forms
from service.model.arrays import Indices, Mask, Matrix, Vector
from service.model.program import Program
from service.model.separable_terms import IMPACT, SQUARE, Centre

# Free assets and binding constraints together. Inverting K is cubic in this, so past it no swaps
# are offered.
_MOST_FREE = 700
# Entering moves, and leaving moves, that are paired. The table of costs has its square in entries.
_SHORTLIST = 200
# The step of a finite difference, as a weight: too short to cross many kinks, but far above
# rounding.
_PROBE = 1e-7
# Every asset gets this share of the local model's least curvature, so that the model has a minimum
# even under a singular covariance. More would distort the ranking.
_PRIMAL_REGULARISATION = 1e-3
# Subtracted from the zero block of K, so that dependent constraints leave it invertible.
_DUAL_REGULARISATION = 1e-9
# Impact's curvature is infinite at no trade, so it is taken at a trade of at least this weight.
_LEAST_TRADE = 1e-3
_TINY = 1e-300  # only keeps a divisor positive


class _Moves(NamedTuple):
    """Moves that each take one asset to another piece. Each array has an entry for each move. The
    first is no move at all, so that its partner in a pair moves alone."""

    assets: Indices
    pieces: Indices
    near: Vector  # the change of weight to the piece's nearest point
    far: Vector  # the change of weight to the piece's end, in the move's direction
    cost: Vector  # of the change `near`, without the risk's curvature
    slope: Vector  # of that cost, just past `near`

    def shortlist(self, costs: Vector) -> "_Moves":
        """The null move, and then those with the least `costs`. It overwrites `costs[0]`."""
        costs[0] = -inf
        kept = np.argsort(costs, kind="stable")[:_SHORTLIST]
        return _Moves._make(part[kept] for part in self)


class _Hessian(NamedTuple):
    """H = F F' + diag(d)."""

    root: Matrix  # F (n, k): the risk model's root, times the square root of theta
    diagonal: Vector  # d (n,): of specific risk, costs and regularisation


class _SchurComplement(NamedTuple):
    """The entries of S for each pair of an entering move i and a leaving move j."""

    entering: Matrix  # S_ii (entering, leaving): it depends on j, if j stops hedging
    cross: Matrix  # S_ij (entering, leaving)
    leaving: Vector  # S_jj (leaving,)


class _FreeSystem:
    """The free assets' KKT system K. `gradients` (m, n) is A."""

    def __init__(self, hessian: _Hessian, gradients: Matrix, is_free: Mask) -> None:
        self._hessian, self._gradients, self._is_free = hessian, gradients, is_free
        self._free = free = np.flatnonzero(is_free)
        root, count = hessian.root, len(gradients)
        system = np.block(
            [
                [root[free] @ root[free].T, gradients[:, free].T],
                [gradients[:, free], np.zeros((count, count))],
            ]
        )
        system += np.diag(np.append(hessian.diagonal[free], np.full(count, -_DUAL_REGULARISATION)))
        self._inverse = np.linalg.inv(system)

    def schur_complement(self, enter: _Moves, leave: _Moves) -> _SchurComplement:
        """No entering asset is free. A leaving one may be, and then stops hedging. Taking it out of
        K gives, in terms of the K that still has it,

        S_jj = 1 / (K^-1)_jj      S_ij = (K^-1 u_i)_j S_jj      S_ii += S_ij^2 / S_jj
        """
        root, diagonal = self._hessian
        enter_coupling, leave_coupling = self._coupling(enter.assets), self._coupling(leave.assets)
        enter_hedge, leave_hedge = self._inverse @ enter_coupling, self._inverse @ leave_coupling
        entering = self._hedged_curvature(enter.assets, enter_coupling, enter_hedge)
        leaving = self._hedged_curvature(leave.assets, leave_coupling, leave_hedge)
        cross = root[enter.assets] @ root[leave.assets].T - enter_hedge.T @ leave_coupling

        was_free = self._is_free[leave.assets]
        rows = np.searchsorted(self._free, leave.assets[was_free])
        leaving[was_free] = 1 / np.maximum(self._inverse[rows, rows], _TINY)
        cross[:, was_free] = enter_hedge[rows].T * leaving[was_free]
        stops_hedging = was_free & (leave.near != 0)
        lost_hedge = np.where(stops_hedging, cross**2 / np.maximum(leaving, _TINY), 0.0)
        # No hedge removes an asset's diagonal, so anything less is rounding error.
        by_pair = np.maximum(entering[:, None] + lost_hedge, diagonal[enter.assets][:, None])
        return _SchurComplement(by_pair, cross, leaving)

    def _coupling(self, assets: Indices) -> Matrix:
        """The columns u_i, of shape (free assets + m, assets)."""
        root = self._hessian.root
        return np.vstack((root[self._free] @ root[assets].T, self._gradients[:, assets]))

    def _hedged_curvature(self, assets: Indices, coupling: Matrix, hedge: Matrix) -> Vector:
        """S_ii = H_ii - u_i' K^-1 u_i, where `coupling` is u and `hedge` is K^-1 u."""
        root, diagonal = self._hessian
        unhedged = np.vecdot(root[assets], root[assets]) + diagonal[assets]
        return np.asarray(unhedged - np.vecdot(coupling.T, hedge.T))


def swaps(
    pattern: Indices, model: LocalModel, program: Program, pieces: Pieces, most: int
) -> Iterator[Indices]:
    """Up to `most` patterns within the counts, the most promising first. In each, one asset enters
    an interval, or one leaves for zero or no trade, or both. `model` is at the solution of
    `pattern`."""
    is_free, gradients = _free_assets(pattern, model, pieces), _binding_gradients(model, program)
    if not 0 < np.count_nonzero(is_free) <= _MOST_FREE - len(gradients):
        return
    numbers = np.arange(len(pieces.valid))[:, None]
    is_other = pieces.valid[:, : pieces.size] & (numbers != pattern[: pieces.size])
    is_point = numbers <= NO_TRADE
    enter = _moves(is_other & ~is_point & ~is_free, pattern, model, program, pieces)
    leave = _moves(is_other & is_point, pattern, model, program, pieces)

    hessian = _hessian(model, program)
    rough = _rough_curvature(hessian, program)
    enter = enter.shortlist(_least_cost(enter, rough[enter.assets], 0.0))
    leave = leave.shortlist(leave.cost + rough[leave.assets] * leave.near**2 / 2)

    gradients *= np.sqrt(rough.mean())  # balances the blocks of K, and leaves S as it is
    schur = _FreeSystem(hessian, gradients, is_free).schur_complement(enter, leave)
    costs = _pair_costs(enter, leave, schur)
    costs[~_allowed_pairs(enter, leave, pattern, pieces)] = inf
    for flat in np.argsort(costs, axis=None, kind="stable")[:most].tolist():
        if costs.flat[flat] < inf:
            changed = pattern.copy()
            for moves, index in zip((enter, leave), divmod(flat, leave.assets.size), strict=True):
                if index:  # the first is the null move
                    changed[moves.assets[index]] = moves.pieces[index]
            yield changed


def _free_assets(pattern: Indices, model: LocalModel, pieces: Pieces) -> Mask:
    """(n,): whether each asset is strictly inside its piece, and at no convex kink."""
    lower, upper = pieces.hull(pieces.allowed(pattern))
    _, kink_sizes = model.lagrangian.separable.slopes(model.weights)
    return (model.weights > lower) & (model.weights < upper) & (kink_sizes <= 0)


def _hessian(model: LocalModel, program: Program) -> _Hessian:
    risk, regularisation = program.risk.model, _PRIMAL_REGULARISATION * model.least_curvature
    diagonal = model.theta * risk.specific + regularisation + _cost_curvature(model)
    return _Hessian(np.sqrt(model.theta) * risk.root, diagonal)


def _rough_curvature(hessian: _Hessian, program: Program) -> Vector:
    """(n,): a cheap guess at S_ii. It takes factor risk to be hedged fully, and the risk of a dense
    covariance not at all."""
    is_dense = not program.risk.model.specific.any()
    return np.asarray(np.vecdot(hessian.root, hessian.root) * is_dense + hessian.diagonal)


def _pair_costs(enter: _Moves, leave: _Moves, schur: _SchurComplement) -> Matrix:
    """(entering, leaving): the model's cost of each pair of moves, at the best entering step."""
    as_columns = _Moves._make(part[:, None] for part in enter)
    costs = _least_cost(as_columns, schur.entering, schur.cross * leave.near)
    costs += leave.cost + schur.leaving * leave.near**2 / 2
    return costs


def _allowed_pairs(enter: _Moves, leave: _Moves, pattern: Indices, pieces: Pieces) -> Mask:
    """(entering, leaving): whether a pair keeps the counts, and moves some asset but none twice."""
    by_entering, by_leaving = (
        pieces.counts[:, x.pieces, x.assets] - pieces.counts[:, pattern[x.assets], x.assets]
        for x in (enter, leave)
    )
    used = pieces.used(pattern)[:, None, None] + by_entering[:, :, None] + by_leaving[:, None, :]
    fits = (used <= pieces.max_counts[:, None, None]) & (used >= pieces.min_counts[:, None, None])
    distinct = enter.assets[:, None] != leave.assets
    distinct[0] = distinct[:, 0] = True  # the null move goes with any other
    distinct[0, 0] = False
    return np.asarray(fits.all(axis=0) & distinct)


def _least_cost(moves: _Moves, curvature: Matrix, cross_slope: Matrix | float) -> Matrix:
    """The least of cost + slope (x - near) + cross_slope x + curvature x^2 / 2, for each move, over
    its steps x from `near` to `far`."""
    ends = np.minimum(moves.near, moves.far), np.maximum(moves.near, moves.far)
    step = np.clip(-(moves.slope + cross_slope) / curvature, *ends)
    separable: Matrix = moves.cost + moves.slope * (step - moves.near)
    return np.asarray(separable + step * (cross_slope + curvature * step / 2))


def _moves(
    targets: Mask, pattern: Indices, model: LocalModel, program: Program, pieces: Pieces
) -> _Moves:
    """The null move, and the moves to the pieces that `targets` (pieces, n) marks. A piece that
    extends to both sides of an asset's weight gives a move in each direction."""
    chosen, assets = (np.tile(x, 2) for x in np.nonzero(targets))
    direction, weights = np.repeat([-1.0, 1.0], assets.size // 2), model.weights[assets]
    lower, upper = pieces.lower[chosen, assets] - weights, pieces.upper[chosen, assets] - weights
    near, far = np.clip(0, lower, upper), np.where(direction > 0, upper, lower)
    kept = (direction * far > 0) | ((lower == 0) & (upper == 0) & (direction > 0))
    assets, chosen, direction, weights, near, far = (
        x[kept] for x in (assets, chosen, direction, weights, near, far)
    )

    def cost(step: Vector | float) -> Vector:
        """The asset's Lagrangian terms after this step, less the risk's curvature, which H has."""
        separable = model.lagrangian.separable.values(weights + step, assets) + program.penalties(
            weights + step, assets
        )
        return np.asarray(separable - model.curvature[assets] * step**2 / 2)

    constants = model.lagrangian.constants
    near_cost = (
        cost(near) - cost(0.0) + constants[chosen, assets] - constants[pattern[assets], assets]
    )
    slope = (cost(near + direction * _PROBE) - cost(near)) / (direction * _PROBE)
    parts = (np.append(0.0, x) for x in (near, far, near_cost, slope))
    return _Moves(np.append(0, assets), np.append(pattern[0], chosen), *parts)


def _cost_curvature(model: LocalModel) -> Vector:
    """(n,): the second derivative of each asset's Lagrangian terms, apart from the variances'."""
    separable = model.lagrangian.separable
    traded = np.maximum(np.abs(model.weights - separable.centres[Centre.HOLDINGS]), _LEAST_TRADE)
    squares: Vector = np.maximum(2 * separable.coefficients[SQUARE] - model.curvature, 0)
    return np.asarray(squares + 0.75 * separable.coefficients[IMPACT] / np.sqrt(traded))


def _binding_gradients(model: LocalModel, program: Program) -> Matrix:
    """(m, n): the scaled gradients of the rows and groups that sit on a bound. Risk limits are left
    out, since they are in the Hessian, through theta."""
    risk_rows = {j for j, _, _ in program.rows_of(forms.Risk)}
    rows = [
        row
        for j, (row, dual) in enumerate(zip(program.rows, model.duals.rows, strict=True))
        if (0 < abs(dual) < row.priority or row.lower == row.upper) and j not in risk_rows
    ]
    for block, duals in zip(program.blocks, model.duals.blocks, strict=True):
        binding = np.flatnonzero((duals != 0) & (np.abs(duals) < block.priority))
        rows += map(block.row, binding[:_MOST_FREE].tolist())
    gradients = [row.form.gradient(model.weights) / row.scale for row in rows]
    return np.array(gradients).reshape(-1, program.size)
