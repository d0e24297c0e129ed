"""Covariances about the mean, over a trailing window."""

from collections import deque

import numpy as np

from service.forecasts.covariance.estimator import CovarianceSpec, Estimator
from service.forecasts.covariance.short_histories import completed
from service.model.arrays import Matrix, Vector
from service.model.risk import RiskModel


class Windowed(Estimator):
    def __init__(self, spec: CovarianceSpec, size: int) -> None:
        super().__init__(spec, size)
        self._rows: deque[Vector] = deque(maxlen=spec.window)

    def update(self, returns: Vector) -> None:
        self._rows.append(returns)

    def model(self) -> RiskModel:
        rows = np.array(self._rows).reshape(-1, self._size)
        known = np.flatnonzero((~np.isnan(rows)).sum(axis=0) >= 2)
        covariance = np.zeros((self._size, self._size))
        if known.size:
            rows = rows[:, known]
            covariance[np.ix_(known, known)] = self._covariance(rows[~np.isnan(rows).all(axis=1)])
        return RiskModel.from_covariance(covariance)

    def _covariance(self, rows: Matrix) -> Matrix:
        """The sample covariance."""
        whole = completed(rows, np.ones(len(rows)), centred=True)
        return whole.T @ whole * (len(rows) / (len(rows) - 1))


class LedoitWolf(Windowed):
    """The sample covariance, shrunk towards a multiple of the identity."""

    def _covariance(self, rows: Matrix) -> Matrix:
        from sklearn.covariance import ledoit_wolf  # slow to import, and seldom needed

        whole = completed(rows, np.ones(len(rows)), centred=True) * np.sqrt(len(rows))
        shrunk: Matrix = ledoit_wolf(whole, assume_centered=True)[0]
        return shrunk
