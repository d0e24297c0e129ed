"""Round target weights to orders in whole lots.

Each asset starts at the nearest order that its own limits allow. Then single changes, or pairs
when those are stuck, repair the other hard limits at the least distance from the target.
"""

from dataclasses import dataclass
from math import inf

import numpy as np

from service.construction.account import Account
from service.construction.lots import Shortfall, weights_after
from service.model.arrays import Indices, Matrix, Vector
from service.model.evaluation import Evaluation, evaluate
from service.model.notice import Notice
from service.model.problem import Problem
from service.model.program import HARD_TOLERANCE

_MOST_CHANGES = 2000
_PAIRED = 120  # moves that are tried in pairs
_VERIFIED = 8  # estimates that are tried exactly before giving up


@dataclass(frozen=True)
class Orders:
    shares: Vector  # signed
    weights: Vector
    cash: float  # a fraction of value, once forecast trading costs are paid
    evaluation: Evaluation
    notices: list[Notice]  # one per hard limit that the lots cannot keep


def round_to_lots(problem: Problem, account: Account, target: Vector) -> Orders:
    rounding = _Rounding(problem, account, target)
    rounding.repair()
    weights = rounding.weights
    cost = problem.costs.trading(weights - problem.holdings)
    cash = (account.cash - float(rounding.orders @ account.prices)) / account.value - cost
    evaluation = evaluate(problem, weights, cash)
    notices = []
    for index, (limit, state) in enumerate(zip(problem.limits, evaluation.limits, strict=True)):
        if not limit.soft and state.violation > 0.1 * HARD_TOLERANCE:
            whose = ""
            if state.asset_violations is not None:
                whose = f", most for {problem.assets[int(state.asset_violations.argmax())]!r}"
            message = (
                f"After rounding to lots, the hard limit {limit.name!r} is missed by "
                f"{state.violation:.6g}{whose}. Widen it, or use smaller lots."
            )
            notices.append(Notice("lots_too_coarse", message, f"/limits/{index}"))
    return Orders(rounding.orders, weights, cash, evaluation, notices)


class _Rounding:
    def __init__(self, problem: Problem, account: Account, target: Vector) -> None:
        self._problem, self._account, self._target = problem, account, target
        self._lot = account.lot_sizes * account.prices / account.value  # as a weight
        everyone = np.arange(problem.size)
        self._traded = np.flatnonzero(target != problem.holdings)
        self._tradable = everyone if problem.frozen is None else everyone[~problem.frozen]
        typical = float(np.median(self._lot[self._traded])) if self._traded.size else 0.0
        self._shortfall = Shortfall(problem, typical)

        lots = (target - problem.holdings) / self._lot
        options = self._options(everyone, np.floor(lots), np.ceil(lots))
        assets = np.broadcast_to(everyone, options.shape)
        weights = weights_after(problem, account, assets, options)
        misfit = np.abs(weights - target)
        for limit in self._shortfall.limits:
            if limit.limit.quantity.per_asset:
                outside = limit.terms(assets, weights)
                misfit += 1e3 * outside + 1e3 * (outside > 0)
        choice = misfit.argmin(axis=0)
        self.orders: Vector = options[choice, everyone] + 0.0
        self.weights: Vector = weights[choice, everyone]

    def repair(self) -> None:
        if not self._shortfall.limits:
            return
        for _ in range(2):
            for _ in range(_MOST_CHANGES):
                if not self._mend():
                    break
            self._shortfall.insist_on_cash()
        for _ in range(_MOST_CHANGES):
            if not self._approach():
                break

    def _options(self, assets: Indices, *lots: Vector) -> Matrix:
        """Orders in shares: none, closing the position, and the given numbers of lots."""
        sizes = self._account.lot_sizes[assets]
        closing = -self._account.shares[assets]
        orders = np.array([np.zeros(assets.size), closing, *(count * sizes for count in lots)])
        return np.where(np.abs(orders - closing) <= 1e-9 * sizes, closing, orders)

    def _moves(self, assets: Indices, *strides: Vector | float) -> tuple[Indices, Vector, Vector]:
        lots = self.orders[assets] / self._account.lot_sizes[assets]
        ups = [np.floor(lots + 1e-6) + stride for stride in strides]
        downs = [np.ceil(lots - 1e-6) - stride for stride in strides]
        orders = self._options(assets, *ups, *downs)
        new = orders != self.orders[assets]
        assets, orders = np.broadcast_to(assets, orders.shape)[new], orders[new]
        return assets, orders, weights_after(self._problem, self._account, assets, orders)

    def _distances(self, assets: Indices, moved: Vector) -> Vector:
        target = self._target[assets]
        return (moved - target) ** 2 - (self.weights[assets] - target) ** 2

    def _mend(self) -> bool:
        """Cut the shortfall. Assets that were not to trade are the last resort."""
        shortfall = self._shortfall
        values = shortfall.values(self.weights)
        before = float(shortfall.of(values))
        if before == 0:
            return False
        for movable, paired in (
            (self._traded, False),
            (self._traded, True),
            (self._tradable, False),
            (self._tradable, True),
        ):
            # A large miss, such as the costs of a large account, is closed in a few strides.
            stride = np.maximum(np.floor(shortfall.widest(values) / 8 / self._lot[movable]), 1)
            strides = (stride, 1.0, 2.0, 4.0) if paired else (stride,)
            assets, orders, moved = self._moves(movable, *strides)
            if not assets.size:
                continue
            changes = shortfall.changes(self.weights, assets, moved)
            distances = self._distances(assets, moved)
            groups = np.arange(assets.size)[:, None]
            if paired:
                near = np.argsort(distances, kind="stable")[:_PAIRED]
                groups = near[np.column_stack(np.triu_indices(near.size, 1))]
                groups = groups[assets[groups[:, 0]] != assets[groups[:, 1]]]
            gains = before - shortfall.of(values + changes[groups].sum(axis=1))
            helps = gains > 1e-9 * before
            groups = groups[helps]
            prices = np.maximum(distances[groups].sum(axis=1), 1e-30) / gains[helps]
            for group in groups[np.argsort(prices, kind="stable")[:_VERIFIED]]:
                if self._accept(assets[group], orders[group], moved[group], before * (1 - 1e-9)):
                    return True
        return False

    def _approach(self) -> bool:
        """Take back what the repair overdid."""
        assets, orders, moved = self._moves(self._tradable, 1.0)
        distances = self._distances(assets, moved)
        nearer = np.flatnonzero(distances < -1e-9 * self._lot[assets] ** 2)
        if not nearer.size:
            return False
        values = self._shortfall.values(self.weights)
        before = float(self._shortfall.of(values))
        changes = self._shortfall.changes(self.weights, assets[nearer], moved[nearer])
        ranking = np.where(self._shortfall.of(values + changes) <= before, distances[nearer], inf)
        order = np.argsort(ranking, kind="stable")[:_VERIFIED]
        return any(
            self._accept(assets[[move]], orders[[move]], moved[[move]], before)
            for move in nearer[order[ranking[order] < inf]]
        )

    def _accept(self, assets: Indices, orders: Vector, moved: Vector, most: float) -> bool:
        weights = self.weights.copy()
        weights[assets] = moved
        if self._shortfall.of(self._shortfall.values(weights)) > most:
            return False
        self.orders[assets], self.weights = orders, weights
        return True
