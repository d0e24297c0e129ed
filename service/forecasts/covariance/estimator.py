"""What every estimator is given, and what it gives."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

import numpy as np

from service.model.arrays import Matrix, Vector
from service.model.risk import Factors, RiskModel, default_factor_names

Method = Literal["ewma", "iterated_ewma", "ledoit_wolf", "pca", "sample", "dcc", "fundamental"]
FACTOR_METHODS = ("pca", "fundamental")


@dataclass(frozen=True, eq=False)
class Characteristics:
    """The loadings of a fundamental model: the market's, the groups', then the styles'."""

    names: tuple[str, ...]
    fixed: Matrix  # (n, factors that do not change)
    dated: tuple[Matrix, ...]  # each (T, n); row t explains return t, counted from 0
    partitions: tuple[slice, ...]  # the factors of each classification that covers every asset

    def at(self, row: int) -> Matrix:
        if not self.dated:
            return self.fixed
        return np.column_stack(
            (self.fixed, *(style[min(row, len(style) - 1)] for style in self.dated))
        )


@dataclass(frozen=True)
class CovarianceSpec:
    method: Method = "ewma"
    half_life: float = 125.0
    volatility_half_life: float = 63.0
    window: int = 500
    factors: int = 10
    characteristics: Characteristics | None = None

    @property
    def factor_names(self) -> tuple[str, ...] | None:
        if self.characteristics is not None:
            return self.characteristics.names
        return default_factor_names(self.factors) if self.method == "pca" else None


class Estimator(ABC):
    def __init__(self, spec: CovarianceSpec, size: int) -> None:
        self._spec, self._size = spec, size

    @abstractmethod
    def update(self, returns: Vector) -> None: ...

    @abstractmethod
    def model(self) -> RiskModel: ...


def principal_model(variances: Vector, vectors: Matrix, totals: Vector) -> RiskModel:
    """Factors that do not covary; what they leave of each asset's variance is its own."""
    # An eigenvector's sign is arbitrary, but limits on exposures need it to stay put.
    loadings = np.ascontiguousarray(vectors * np.where(vectors.sum(axis=0) < 0, -1.0, 1.0))
    variances = np.maximum(variances, 0)
    factors = Factors(default_factor_names(variances.size), loadings, np.diag(np.sqrt(variances)))
    return RiskModel.from_factors(factors, np.maximum(totals - loadings**2 @ variances, 0))
