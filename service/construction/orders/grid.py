"""The orders that each asset's own hard limits allow. No others are ever considered.

An order is counted in lots: a whole number, or whatever closes the position.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from service.model import forms
from service.model.account import Account
from service.model.arrays import Indices, Mask, Matrix, Vector
from service.model.problem import Problem
from service.model.program import Program

SLACK = 5e-13  # a weight this near a bound is on it
_FINEST_LOT = 1e-11  # as a weight; finer ones are traded in tens, or float64 would lose count


class Moves(NamedTuple):
    """Each puts one asset's order at a new number of lots."""

    assets: Indices
    lots: Vector

    def pick(self, which: Indices | Mask | slice) -> "Moves":
        return Moves(self.assets[which], self.lots[which])


class Grid:
    def __init__(
        self, problem: Problem, program: Program, account: Account, target: Vector
    ) -> None:
        self.everyone = np.arange(problem.size)
        self.held, self.target, self._shares = problem.holdings, target, account.shares
        self.free = np.flatnonzero((target != self.held) & (target != 0))  # traded, and not closed
        finest = account.lot_sizes * account.prices / account.value
        bundles = 10 ** np.maximum(np.ceil(np.log10(_FINEST_LOT / finest)), 0)
        self.lot_shares: Vector = account.lot_sizes * bundles
        self.lot: Vector = finest * bundles  # as a weight
        closing = -account.shares / self.lot_shares
        whole = np.abs(closing - np.round(closing)) <= 1e-13 * np.abs(closing)
        self.closing: Vector = np.where(whole, np.round(closing), closing)
        self._lower, self._upper = program.hard_bounds
        self._gaps = [
            (form.origin, _minimum(problem, limit.lower))
            for limit, form in zip(problem.limits, problem.limit_forms, strict=True)
            if isinstance(form, forms.NonzeroSize)
        ]
        # A short that neither the account nor the target has is a last resort.
        self._floor = np.where((self.held < 0) | (target < 0), -inf, 0.0)
        self.fewest = np.ceil(self.lots_to(self._lower - SLACK))
        self.most = np.floor(self.lots_to(self._upper + SLACK))
        edges = [np.ceil(self.lots_to(at + size - SLACK)) for at, size in self._gaps]
        edges += [np.floor(self.lots_to(at - size + SLACK)) for at, size in self._gaps]
        # No order, closing, and the orders nearest to a minimum size.
        self.landmarks: Matrix = np.array([np.zeros(problem.size), self.closing, *edges])
        self.nearest, self.stranded = self._nearest()
        self.least_miss = float(
            self.misses(self.everyone, self.weights(self.everyone, self.nearest)).sum()
        )

    @property
    def bars_new_shorts(self) -> bool:
        """Whether an asset is kept from a short that its own limits allow."""
        return bool((self._lower < self._floor - SLACK).any())

    def allow_new_shorts(self) -> None:
        self._floor = np.full_like(self._floor, -inf)

    def spare_purchases(self) -> Vector | None:
        """Let assets that must buy to get within their limits buy less, and so stay outside.
        Gives orders to start from, or None if there are no such assets."""
        forced = (self.nearest > 0) & (self.misses(self.everyone, self.held) > 0) & ~self.stranded
        if not forced.any():
            return None
        self.stranded = self.stranded | forced
        fewer = np.clip(np.floor(self.lots_to(self.target)), 0, np.abs(self.nearest))
        return np.where(forced, np.where(self.allows(self.everyone, fewer), fewer, 0), self.nearest)

    def orders_of(self, lots: Vector) -> Vector:
        """In shares."""
        return np.where(lots == self.closing, -self._shares, lots * self.lot_shares) + 0.0

    def lots_of(self, orders: Vector) -> Vector:
        """The inverse of `orders_of`."""
        return np.where(orders == -self._shares, self.closing, np.round(orders / self.lot_shares))

    def lots_to(self, weights: Vector) -> Vector:
        return (weights - self.held) / self.lot

    def weights(self, assets: Indices, lots: Vector) -> Vector:
        """Exactly zero where a position is closed, and exactly unchanged without an order."""
        closed = (lots == self.closing[assets]) & (lots != 0)
        return np.where(closed, 0.0, self.held[assets] + lots * self.lot[assets])

    def misses(self, assets: Indices, weights: Vector) -> Vector:
        """How far each weight is from what the asset's own limits allow."""
        outside = np.maximum(self._lower[assets] - weights, weights - self._upper[assets])
        return np.where(outside > SLACK, outside, 0.0) + self._undersize(assets, weights)

    def allows(self, assets: Indices, lots: Vector) -> Mask:
        """Where no order keeps an asset's limits, it may have its nearest order or less."""
        weights = self.weights(assets, lots)
        allowed: Mask = (self.misses(assets, weights) == 0) & (weights >= self._floor[assets])
        if self.stranded.any():
            nearest = self.nearest[assets]
            less = (lots * (nearest - lots) >= 0) & (self._undersize(assets, weights) == 0)
            allowed |= self.stranded[assets] & (less | (lots == nearest) | (lots == 0))
        return allowed

    def moves(self, assets: Indices, lots: Vector, strides: Matrix) -> Moves:
        """From the orders `lots` to each landmark, and by each row of `strides` either way."""
        now = lots[assets]
        strides = np.maximum(strides, 1)
        steps = np.vstack((np.floor(now) + strides, np.ceil(now) - strides))
        bounded = np.clip(steps, self.fewest[assets], self.most[assets])
        steps = np.where(self.stranded[assets], steps, bounded)
        options = np.sort(np.vstack((steps, self.landmarks[:, assets])), axis=0)
        new = options != now
        new[1:] &= options[1:] != options[:-1]
        moves = Moves(np.broadcast_to(assets, options.shape)[new], options[new])
        return moves.pick(self.allows(*moves))

    def _undersize(self, assets: Indices, weights: Vector) -> Vector:
        total = np.zeros(weights.shape)
        for origin, minimum in self._gaps:
            size = np.abs(weights - origin[assets])
            lacking = minimum[assets] - size
            total += np.where((size > 0) & (lacking > SLACK), np.minimum(size, lacking), 0.0)
        return total

    def _nearest(self) -> tuple[Vector, Mask]:
        """The allowed order nearest to each target, and the assets that have none.

        Allowed orders form intervals, each of whose ends is among the options.
        """
        wish = self.lots_to(self.target)
        ends = np.array([self.fewest, self.most])
        options = np.vstack((self.landmarks, np.floor(wish), np.ceil(wish), ends))
        options[~np.isfinite(options)] = 0
        assets = np.broadcast_to(self.everyone, options.shape)
        weights = self.weights(assets, options)
        misses = self.misses(assets, weights)
        keys = (np.abs(weights - self.target), misses, weights < self._floor, misses > 0)
        best = np.lexsort(keys, axis=0)[0], self.everyone
        return options[best] + 0.0, misses[best] > 0


def _minimum(problem: Problem, bound: float | Vector) -> Vector:
    exempt = False if problem.frozen is None else problem.frozen
    return np.where(exempt, 0.0, np.maximum(bound, np.zeros(problem.size)))
