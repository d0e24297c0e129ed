"""Holding and trading costs. The optimiser and the simulator both price with these."""

from dataclasses import dataclass

import numpy as np

from service.model.arrays import Indices, Vector


@dataclass(frozen=True)
class Costs:
    half_spread: Vector
    impact: Vector
    short: Vector
    borrow: float = 0.0
    volume: Vector | None = None  # multiples of portfolio value

    def subset(self, assets: Indices) -> "Costs":
        return Costs(self.half_spread[assets], self.impact[assets], self.short[assets], self.borrow)

    def per_trade(self, trades: Vector) -> Vector:
        size = np.abs(trades)
        return size * self.rates(size)

    def rates(self, size: Vector) -> Vector:
        """Per unit traded, for trades of this size."""
        return self.half_spread + self.impact * np.sqrt(size)

    def trading(self, trades: Vector) -> float:
        size = np.abs(trades)
        return float(size.dot(self.rates(size)))

    def holding(self, weights: Vector, cash: float) -> float:
        return float(self.short.dot(np.maximum(-weights, 0.0))) + self.borrow * max(0.0, -cash)


def impact_from_volume(scale: float, volatility: Vector, volume: Vector) -> Vector:
    """kappa_impact = a s / sqrt(v)."""
    return scale * volatility / np.sqrt(volume)
