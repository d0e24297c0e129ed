"""The orders that each asset's own hard limits allow. No others are ever considered.

An order x_i is counted in lots: a whole number, or whatever closes the position. It gives the
weight

    w_i = holdings_i + x_i lot_weights_i

An asset's own limits are its bounds and its minimum sizes of position and of trade. They leave a
few intervals of orders.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from service.model import forms
from service.model.account import Account
from service.model.arrays import Indices, Mask, Matrix, Vector
from service.model.problem import Problem
from service.model.program import Program

# A weight this near a bound is on it. That is above the rounding error of sums of weights, and
# far below the tolerance of the fill that judges the orders.
SLACK = 5e-13
# As a weight. Finer lots are traded in bundles of a power of ten, or float64 would lose count.
_FINEST_LOT = 1e-11
# Relative: a position this near a whole number of lots differs from it only by rounding error.
_WHOLE_LOTS = 1e-13


class Moves(NamedTuple):
    """Each of m moves puts one asset's order at a new number of lots. Both arrays are (m,)."""

    assets: Indices
    lots: Vector

    def pick(self, which: Indices | Mask | slice) -> "Moves":
        return Moves(self.assets[which], self.lots[which])


class OrderGrid:
    """The allowed orders of every asset. Orders are in lots, and arrays are (n,) unless stated.

    traded           the indices of the assets that the target trades and does not close
    lot_shares       the shares in one lot
    lot_weights      the weight of one lot
    closing          the order that closes each position
    fewest, most     the least and the greatest whole order within the bounds
    breakpoints      (b, n) no order, the closing one, and those that just reach a minimum size
    nearest          the allowed order that is nearest to the target
    infeasible       whether no order keeps the asset's own limits
    least_violation  the sum of the violations at `nearest`, as a weight
    """

    def __init__(
        self, problem: Problem, program: Program, account: Account, target: Vector
    ) -> None:
        self.all_assets = np.arange(problem.size)
        self.holdings, self.target, self._shares = problem.holdings, target, account.shares
        self.traded = np.flatnonzero((target != self.holdings) & (target != 0))
        finest = account.weights_of(account.lot_sizes)
        bundles = 10 ** np.maximum(np.ceil(np.log10(_FINEST_LOT / finest)), 0)
        self.lot_shares: Vector = account.lot_sizes * bundles
        self.lot_weights: Vector = finest * bundles
        closing = -account.shares / self.lot_shares
        whole = np.abs(closing - np.round(closing)) <= _WHOLE_LOTS * np.abs(closing)
        self.closing: Vector = np.where(whole, np.round(closing), closing)
        self._lower, self._upper = program.hard_bounds
        self._minimum_sizes = [
            (form.origin, _minimum_size(problem, limit.lower))
            for _, limit, form in problem.limits_of(forms.NonzeroSize)
        ]
        # A short that neither the account nor the target has is a last resort.
        self._floor = np.where((self.holdings < 0) | (target < 0), -inf, 0.0)
        self.fewest = np.ceil(self.lots_to(self._lower - SLACK))
        self.most = np.floor(self.lots_to(self._upper + SLACK))
        edges = [
            np.ceil(self.lots_to(origin + size - SLACK)) for origin, size in self._minimum_sizes
        ]
        edges += [
            np.floor(self.lots_to(origin - size + SLACK)) for origin, size in self._minimum_sizes
        ]
        # No order, closing, and the orders nearest to a minimum size.
        self.breakpoints: Matrix = np.array([np.zeros(problem.size), self.closing, *edges])
        self.nearest, self.infeasible = self._nearest()
        self.least_violation = float(
            self.violations(self.all_assets, self.weights(self.all_assets, self.nearest)).sum()
        )

    @property
    def bars_new_shorts(self) -> bool:
        """Whether an asset is kept from a short that its own limits allow."""
        return bool((self._lower < self._floor - SLACK).any())

    def allow_new_shorts(self) -> None:
        self._floor = np.full_like(self._floor, -inf)

    def relax_forced_purchases(self) -> Vector | None:
        """Lets assets that must buy to get within their limits buy less, and so stay outside
        them. Returns orders to start from, or None if there are no such assets."""
        forced = (
            (self.nearest > 0)
            & (self.violations(self.all_assets, self.holdings) > 0)
            & ~self.infeasible
        )
        if not forced.any():
            return None
        self.infeasible = self.infeasible | forced
        fewer = np.clip(np.floor(self.lots_to(self.target)), 0, np.abs(self.nearest))
        fewer = np.where(self.allows(self.all_assets, fewer), fewer, 0)
        return np.where(forced, fewer, self.nearest)

    def orders_of(self, lots: Vector) -> Vector:
        """The orders in shares, from those in lots."""
        return np.where(lots == self.closing, -self._shares, lots * self.lot_shares) + 0.0

    def lots_of(self, orders: Vector) -> Vector:
        """The inverse of `orders_of`."""
        return np.where(orders == -self._shares, self.closing, np.round(orders / self.lot_shares))

    def lots_to(self, weights: Vector) -> Vector:
        """The orders, in fractional lots, that would give exactly these weights."""
        return (weights - self.holdings) / self.lot_weights

    def weights(self, assets: Indices, lots: Vector) -> Vector:
        """The weights of `assets` after orders of `lots`. They are exactly zero where a position
        is closed, and exactly unchanged without an order."""
        closed = (lots == self.closing[assets]) & (lots != 0)
        return np.where(closed, 0.0, self.holdings[assets] + lots * self.lot_weights[assets])

    def violations(self, assets: Indices, weights: Vector) -> Vector:
        """How far each weight is from what the asset's own limits allow."""
        outside = np.maximum(self._lower[assets] - weights, weights - self._upper[assets])
        return np.where(outside > SLACK, outside, 0.0) + self._undersize(assets, weights)

    def allows(self, assets: Indices, lots: Vector) -> Mask:
        """Whether each order is allowed. An asset whose limits no order keeps may have its
        nearest order, none, or one in between that keeps its minimum sizes."""
        weights = self.weights(assets, lots)
        allowed: Mask = (self.violations(assets, weights) == 0) & (weights >= self._floor[assets])
        if self.infeasible.any():
            nearest = self.nearest[assets]
            less = (lots * (nearest - lots) >= 0) & (self._undersize(assets, weights) == 0)
            allowed |= self.infeasible[assets] & (less | (lots == nearest) | (lots == 0))
        return allowed

    def moves(self, assets: Indices, lots: Vector, strides: Matrix) -> Moves:
        """The distinct allowed moves of m `assets` from the orders `lots` (n,): to each
        breakpoint, and either way by each row of `strides` (s, m), which is in lots."""
        now = lots[assets]
        strides = np.maximum(strides, 1)
        steps = np.vstack((np.floor(now) + strides, np.ceil(now) - strides))
        bounded = np.clip(steps, self.fewest[assets], self.most[assets])
        steps = np.where(self.infeasible[assets], steps, bounded)
        options = np.sort(np.vstack((steps, self.breakpoints[:, assets])), axis=0)
        new = options != now
        new[1:] &= options[1:] != options[:-1]
        moves = Moves(np.broadcast_to(assets, options.shape)[new], options[new])
        return moves.pick(self.allows(*moves))

    def _undersize(self, assets: Indices, weights: Vector) -> Vector:
        """The distance from each weight to the nearer of zero size and the minimum size, summed
        over the minimums that it lies strictly within."""
        total = np.zeros(weights.shape)
        for origin, minimum in self._minimum_sizes:
            size = np.abs(weights - origin[assets])
            lacking = minimum[assets] - size
            total += np.where((size > 0) & (lacking > SLACK), np.minimum(size, lacking), 0.0)
        return total

    def _nearest(self) -> tuple[Vector, Mask]:
        """The allowed order nearest to each target, and the assets that have none.

        Allowed orders form intervals, each of whose ends is among the options.
        """
        ideal = self.lots_to(self.target)
        ends = np.array([self.fewest, self.most])
        options = np.vstack((self.breakpoints, np.floor(ideal), np.ceil(ideal), ends))
        options[~np.isfinite(options)] = 0
        assets = np.broadcast_to(self.all_assets, options.shape)
        weights = self.weights(assets, options)
        violations = self.violations(assets, weights)
        # The last key counts most: within the limits, no new short, least violation, nearest.
        keys = (np.abs(weights - self.target), violations, weights < self._floor, violations > 0)
        best = np.lexsort(keys, axis=0)[0], self.all_assets
        return options[best] + 0.0, violations[best] > 0


def _minimum_size(problem: Problem, bound: float | Vector) -> Vector:
    """Each asset's minimum size (n,), as a weight. A frozen asset has none."""
    exempt = False if problem.frozen is None else problem.frozen
    return np.where(exempt, 0.0, np.maximum(bound, np.zeros(problem.size)))
