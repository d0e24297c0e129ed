"""Exponentially weighted second moments. As in the paper, no mean is subtracted."""

from collections import deque
from math import ceil

import numpy as np
from scipy.linalg import blas, eigh

from service.forecasts.covariance.estimator import CovarianceSpec, Estimator, principal_model
from service.forecasts.covariance.short_histories import completed, short
from service.forecasts.history import Coverage, decay_weights, inverse_root
from service.model.arrays import Matrix, Vector
from service.model.risk import RiskModel

_LARGEST_STANDARD_RETURN = 4.2
_REMEMBERED_HALF_LIVES = 20  # for regressing short histories; older rows weigh under a millionth


class Squares:
    """Each asset's mean square per row."""

    def __init__(self, size: int, half_life: float) -> None:
        self.coverage, self._sums = Coverage(size, half_life), np.zeros(size)

    def update(self, returns: Vector) -> None:
        known = ~np.isnan(returns)
        self._sums = self.coverage.decay * self._sums + np.where(known, returns**2, 0.0)
        self.coverage.update(known)

    @property
    def volatility(self) -> Vector:
        return np.sqrt(self._sums) * inverse_root(self.coverage.weight)


class Ewma(Estimator):
    def __init__(self, spec: CovarianceSpec, size: int) -> None:
        super().__init__(spec, size)
        self._products, self._coverage = np.zeros((size, size)), Coverage(size, spec.half_life)
        self._rows: deque[Vector] = deque(maxlen=ceil(_REMEMBERED_HALF_LIVES * spec.half_life))

    def update(self, returns: Vector) -> None:
        present = ~np.isnan(returns)
        known, decay = np.where(present, returns, 0.0)[None], self._coverage.decay
        # decay * products + known' known, in place
        blas.dgemm(1.0, known, known, decay, self._products.T, trans_a=1, overwrite_c=1)
        self._coverage.update(present)
        self._rows.append(returns)

    def covariance(self) -> Matrix:
        coverage = self._coverage
        if coverage.even and self._rows:
            return self._products * (1 / float(coverage.weight[0]))
        if coverage.age.min() < coverage.age.max() and short(coverage.age, coverage.alive).any():
            weights = decay_weights(len(self._rows), self._spec.half_life)
            whole = completed(np.array(self._rows), weights)
            return whole.T @ whole
        scale = inverse_root(coverage.weight)
        return self._products * (scale[:, None] * scale)

    def model(self) -> RiskModel:
        return RiskModel.from_covariance(self.covariance())


class IteratedEwma(Ewma):
    """Volatilities by one EWMA, and correlations by another, of the returns over the
    volatilities that were forecast for them."""

    def __init__(self, spec: CovarianceSpec, size: int) -> None:
        super().__init__(spec, size)
        self._squares = Squares(size, spec.volatility_half_life)

    def update(self, returns: Vector) -> None:
        forecast = self._squares.volatility
        standard = np.divide(returns, forecast, out=np.sign(returns), where=forecast > 0)
        super().update(np.clip(standard, -_LARGEST_STANDARD_RETURN, _LARGEST_STANDARD_RETURN))
        self._squares.update(returns)

    def covariance(self) -> Matrix:
        inner = super().covariance()
        scale = self._squares.volatility * inverse_root(inner.diagonal())
        return inner * (scale[:, None] * scale)


class Pca(Ewma):
    """The EWMA's leading eigenvectors as factors; each asset keeps its whole variance."""

    def model(self) -> RiskModel:
        covariance = self.covariance()
        leading = (self._size - self._spec.factors, self._size - 1)
        values, vectors = eigh(covariance, subset_by_index=leading)
        return principal_model(values[::-1], vectors[:, ::-1], covariance.diagonal())
