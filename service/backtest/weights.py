"""Weights that are given instead of optimised: as a policy, or as a benchmark."""

from dataclasses import dataclass

import numpy as np

from service.backtest.market import Market
from service.model.arrays import Mask, Matrix, Vector
from service.model.limit import Limit


def renormalised(weights: Vector, members: Mask) -> Vector:
    """Gives the weight of the assets that are not `members` to those that are, in proportion, so
    that the sum is unchanged. If that would need a factor that is not positive, the weight goes to
    cash instead."""
    if members.all():
        return weights
    kept = weights * members
    return kept * (weights.sum() / kept.sum()) if kept.sum() * weights.sum() > 0 else kept


@dataclass(frozen=True)
class GivenWeights:
    rows: Matrix  # (1, n) for all dates, or (T, n) with NaN in the rows that give none
    renormalise: bool = False  # the weight of what is not listed goes to the others, not to cash
    limits: tuple[Limit, ...] = ()  # always empty; every kind of policy has this field

    @property
    def dated(self) -> bool:
        return len(self.rows) > 1

    def given_on(self, t: int) -> bool:
        return not self.dated or (t < len(self.rows) and not np.isnan(self.rows[t, 0]))

    def latest(self, t: int) -> int | None:
        """The last row up to `t` that gives weights."""
        given = np.flatnonzero(~np.isnan(self.rows[: t + 1, 0]))
        return int(given[-1]) if given.size else None

    def target(self, market: Market, t: int) -> Vector | None:
        """The weights in force on row t, or None if none have been given yet."""
        if (row := self.latest(t)) is None:
            return None
        return (
            renormalised(self.rows[row], market.members[t]) if self.renormalise else self.rows[row]
        )


def trade_to(target: Vector, holdings: Vector, market: Market, t: int) -> tuple[Vector, Mask]:
    """The target, but with the holdings of assets that cannot trade on row t; and a mask of the
    listed assets that are thereby kept from their targets."""
    closed = market.members[t] & ~market.open[t]
    return np.where(market.open[t], target, holdings), closed & (target != holdings)
