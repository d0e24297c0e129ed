"""Holdings in shares and currency."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from service.model.arrays import Vector

_SHARE_DECIMALS = 8


@dataclass(frozen=True)
class Account:
    shares: Vector
    cash: float
    prices: Vector
    lot_sizes: Vector
    inferred: bool = False  # from weights

    @classmethod
    def from_weights(cls, weights: Vector, value: float, prices: Vector, lots: Vector) -> Self:
        shares = weights * value / prices
        # Weights that were computed from round numbers of shares give those numbers back.
        tidy = np.round(shares, _SHARE_DECIMALS)
        shares = np.where(np.abs(shares - tidy) <= 1e-12 * np.abs(tidy), tidy, shares)
        whole = np.round(shares)
        shares = np.where(np.abs(shares - whole) <= 1e-12 * np.abs(whole), whole, shares)
        return cls(shares, value * round(1 - float(weights.sum()), 15), prices, lots, inferred=True)

    @cached_property
    def value(self) -> float:
        return self.cash + float(self.shares.dot(self.prices))

    @cached_property
    def weights(self) -> Vector:
        return self.shares * self.prices / self.value
