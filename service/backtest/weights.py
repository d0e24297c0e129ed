"""Weights that are given instead of optimised: as a policy, or as a benchmark."""

from dataclasses import dataclass

import numpy as np

from service.backtest.market import Market
from service.model.arrays import Mask, Matrix, Vector
from service.model.limit import Limit


def over_members(weights: Vector, members: Mask) -> Vector:
    """With the weight of the others shared out among the members, in proportion."""
    if members.all():
        return weights
    kept = weights * members
    return kept * (weights.sum() / kept.sum()) if kept.sum() * weights.sum() > 0 else kept


@dataclass(frozen=True)
class GivenWeights:
    rows: Matrix  # one for all dates, or (T, n) with NaN in rows that give none
    shared_out: bool = False  # the weight of what is not listed goes to the others, not to cash
    limits: tuple[Limit, ...] = ()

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
        if (row := self.latest(t)) is None:
            return None
        return (
            over_members(self.rows[row], market.members[t]) if self.shared_out else self.rows[row]
        )


def trade_to(target: Vector, holdings: Vector, market: Market, t: int) -> tuple[Vector, Mask]:
    """The weights that can be had, and the closed assets that wait to trade."""
    closed = market.members[t] & ~market.open[t]
    return np.where(market.open[t], target, holdings), closed & (target != holdings)
