"""Covariance estimators. Each takes returns one date at a time and keeps only its own state.

A gap adds nothing to an asset's covariances, and its variance is taken over the dates it has.
This keeps every estimate positive semidefinite.
"""

from abc import ABC, abstractmethod
from collections import deque
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.linalg import eigh

from service.model.arrays import Matrix, Vector
from service.model.risk import Factors, RiskModel, default_factor_names

_LARGEST_STANDARD_RETURN = 4.2


@dataclass(frozen=True)
class CovarianceSpec:
    method: Literal["ewma", "iterated_ewma", "ledoit_wolf", "pca"] = "ewma"
    half_life: float = 125.0
    volatility_half_life: float = 63.0
    window: int = 500
    factors: int = 10

    def start(self, size: int) -> "Estimator":
        return _ESTIMATORS[self.method](self, size)


class Estimator(ABC):
    def __init__(self, spec: CovarianceSpec, size: int) -> None:
        self._spec, self._size = spec, size

    @abstractmethod
    def update(self, returns: Vector) -> None: ...

    @abstractmethod
    def covariance(self) -> Matrix: ...

    def model(self) -> RiskModel:
        return RiskModel.from_covariance(self.covariance())


class Ewma(Estimator):
    """The paper's exponentially weighted second moment. No mean is subtracted."""

    def __init__(self, spec: CovarianceSpec, size: int) -> None:
        super().__init__(spec, size)
        self._decay = 0.5 ** (1 / spec.half_life)
        self._products, self._weight = np.zeros((size, size)), np.zeros(size)

    def update(self, returns: Vector) -> None:
        present = ~np.isnan(returns)
        known = np.where(present, returns, 0.0)
        self._products *= self._decay
        self._products += known[:, None] * known
        self._weight = self._decay * self._weight + present

    def covariance(self) -> Matrix:
        scale = _inverse_root(self._weight)
        return self._products * (scale[:, None] * scale)


class IteratedEwma(Ewma):
    """Volatilities by one EWMA, and correlations by another, of the returns over the
    volatilities that were forecast for them."""

    def __init__(self, spec: CovarianceSpec, size: int) -> None:
        super().__init__(spec, size)
        self._squares, self._squares_weight = np.zeros(size), np.zeros(size)

    def _volatility(self) -> Vector:
        return np.sqrt(self._squares) * _inverse_root(self._squares_weight)

    def update(self, returns: Vector) -> None:
        forecast = self._volatility()
        standard = np.divide(returns, forecast, out=np.sign(returns), where=forecast > 0)
        super().update(np.clip(standard, -_LARGEST_STANDARD_RETURN, _LARGEST_STANDARD_RETURN))
        decay, present = 0.5 ** (1 / self._spec.volatility_half_life), ~np.isnan(returns)
        self._squares = decay * self._squares + np.where(present, returns**2, 0.0)
        self._squares_weight = decay * self._squares_weight + present

    def covariance(self) -> Matrix:
        scale = self._volatility() * _inverse_root(self._products.diagonal())
        return self._products * (scale[:, None] * scale)


class LedoitWolf(Estimator):
    """The sample covariance of a trailing window, shrunk towards a multiple of the identity."""

    def __init__(self, spec: CovarianceSpec, size: int) -> None:
        super().__init__(spec, size)
        self._rows: deque[Vector] = deque(maxlen=spec.window)

    def update(self, returns: Vector) -> None:
        self._rows.append(returns)

    def covariance(self) -> Matrix:
        from sklearn.covariance import ledoit_wolf  # slow to import, and seldom needed

        rows = np.array(self._rows)
        count = (~np.isnan(rows)).sum(axis=0)
        known = np.flatnonzero(count >= 2)
        covariance = np.zeros((self._size, self._size))
        if known.size:
            rows = rows[:, known]
            rows = rows[~np.isnan(rows).all(axis=1)]
            centred = np.nan_to_num(rows - np.nanmean(rows, axis=0))
            centred *= np.sqrt(len(rows) / count[known])
            covariance[np.ix_(known, known)] = ledoit_wolf(centred, assume_centered=True)[0]
        return covariance


class Pca(Ewma):
    """The EWMA's leading eigenvectors as factors; each asset keeps its whole variance."""

    def model(self) -> RiskModel:
        covariance = self.covariance()
        leading = (self._size - self._spec.factors, self._size - 1)
        values, vectors = eigh(covariance, subset_by_index=leading)
        return _factor_model(values[::-1], vectors[:, ::-1], covariance.diagonal())


_ESTIMATORS: dict[str, type[Estimator]] = {
    "ewma": Ewma,
    "iterated_ewma": IteratedEwma,
    "ledoit_wolf": LedoitWolf,
    "pca": Pca,
}


def estimate(spec: CovarianceSpec, returns: Matrix) -> RiskModel:
    """The estimate after the last row. A factor model is found without the n x n matrix."""
    if spec.method in ("ewma", "pca"):
        weights = 0.5 ** (np.arange(len(returns))[::-1] / spec.half_life)
        scaled = np.nan_to_num(returns) * np.sqrt(weights)[:, None]
        scaled *= _inverse_root(weights @ ~np.isnan(returns))
        if spec.method == "ewma":
            return RiskModel.from_covariance(scaled.T @ scaled)
        _, singular, rows = np.linalg.svd(scaled, full_matrices=False)
        count = spec.factors
        return _factor_model(singular[:count] ** 2, rows[:count].T, (scaled**2).sum(axis=0))
    estimator = spec.start(returns.shape[1])
    for row in returns:
        estimator.update(row)
    return estimator.model()


def _factor_model(variances: Vector, vectors: Matrix, totals: Vector) -> RiskModel:
    # An eigenvector's sign is arbitrary, but limits on exposures need it to stay put.
    loadings = np.ascontiguousarray(vectors * np.where(vectors.sum(axis=0) < 0, -1.0, 1.0))
    variances = np.maximum(variances, 0)
    factors = Factors(default_factor_names(variances.size), loadings, np.diag(np.sqrt(variances)))
    return RiskModel.from_factors(factors, np.maximum(totals - loadings**2 @ variances, 0))


def _inverse_root(values: Vector) -> Vector:
    """Zero where there is no data."""
    return np.where(values > 0, 1 / np.sqrt(np.maximum(values, 1e-300)), 0.0)
