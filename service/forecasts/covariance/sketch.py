"""Principal components of many assets, a row at a time, in time and memory linear in their number.

The weighted returns are held as a few hundred rows. Whenever those fill up, they are replaced by
their leading half of directions, so only directions far weaker than the factors are ever lost.
"""

from collections import deque
from math import ceil, sqrt

import numpy as np
from scipy.linalg import eigh

from service.forecasts.covariance.estimator import CovarianceSpec, Estimator, principal_model
from service.forecasts.covariance.ewma import Squares
from service.forecasts.covariance.short_histories import MOST_COMPONENTS, ROWS_PER_REGRESSOR
from service.forecasts.history import decay_weights, inverse_root
from service.model.arrays import Indices, Matrix, Vector
from service.model.risk import RiskModel

_KEPT_ROWS, _KEPT_PER_FACTOR, _NEW_ROWS = 160, 4, 64
_SAME_AGE = 0.02  # histories whose weights are this near the median's make the factors
_REMEMBERED_HALF_LIVES = 6  # by when a history's weight is that near the whole


class SketchedPca(Estimator):
    def __init__(self, spec: CovarianceSpec, size: int) -> None:
        super().__init__(spec, size)
        self._kept = max(_KEPT_ROWS, _KEPT_PER_FACTOR * spec.factors)
        self._rows, self._count = np.zeros((self._kept + _NEW_ROWS, size)), 0
        self._scales = np.zeros(len(self._rows))  # the root of each row's weight
        self._squares = Squares(size, spec.half_life)
        self._recent: deque[Vector] = deque(maxlen=ceil(_REMEMBERED_HALF_LIVES * spec.half_life))
        self._ages = np.zeros(size, dtype=np.int64)  # rows since each asset's first return

    def update(self, returns: Vector) -> None:
        if self._count == len(self._rows):
            rows = self._rows * self._scales[:, None]
            self._rows[: self._kept] = _leading(rows, self._kept)[1].T @ rows
            self._scales[:], self._count = 1.0, self._kept
        self._scales *= sqrt(self._squares.coverage.decay)
        self._recent.append(np.nan_to_num(returns))
        self._rows[self._count], self._scales[self._count] = self._recent[-1], 1.0
        self._count += 1
        self._squares.update(returns)
        self._ages += self._squares.coverage.idle >= 0

    def model(self) -> RiskModel:
        coverage, factors = self._squares.coverage, self._spec.factors
        alive, totals = coverage.alive, self._squares.volatility**2
        typical = np.quantile(coverage.age[alive], 0.5, method="higher") if alive.any() else 0.0
        core = alive & (np.abs(coverage.age - typical) <= _SAME_AGE * typical)
        count = max(self._count, factors)
        rows = self._rows[:count] * (core * inverse_root(coverage.weight))
        rows *= self._scales[:count, None]
        variances, mixes = _leading(rows, factors)
        vectors = rows.T @ (mixes * inverse_root(variances * (variances > 1e-12 * variances[0])))
        # Longer, shorter and halted histories are regressed on those factors.
        others = np.flatnonzero(~core & (coverage.idle >= 0) & (coverage.idle < len(self._recent)))
        if others.size and core.any():
            slopes, residual = self._regress(others, vectors, int(self._ages[core].min()))
            vectors[others, : slopes.shape[1]] = slopes
            totals[others] = residual + vectors[others] ** 2 @ np.maximum(variances, 0)
        return principal_model(variances, vectors, totals)

    def _regress(self, assets: Indices, vectors: Matrix, most_rows: int) -> tuple[Matrix, Vector]:
        """Each asset's slopes over its own rows, on as many factors as those can bear; and the
        variance that is left."""
        leading = np.ascontiguousarray(vectors[:, :MOST_COMPONENTS])
        recent = list(self._recent)[-min(int(self._ages[assets].max()), most_rows) :]
        scores = np.array([row @ leading for row in recent])
        targets = np.array([row[assets] for row in recent])
        back = np.arange(len(recent))[::-1, None]
        inside = (back < self._ages[assets]) & (back >= self._squares.coverage.idle[assets])
        weights = decay_weights(len(recent), self._spec.half_life)[:, None] * inside
        weights *= inverse_root(weights.sum(axis=0)) ** 2
        bearable = inverse_root(np.vecdot(weights.T, weights.T)) ** 2 / ROWS_PER_REGRESSOR
        used = np.arange(leading.shape[1]) < np.maximum(np.floor(bearable), 1)[:, None]
        pairs = (scores[:, :, None] * scores[:, None, :]).reshape(len(recent), -1)
        products = (weights.T @ pairs).reshape(assets.size, *[leading.shape[1]] * 2)
        products *= used[:, :, None] & used[:, None, :]
        ridge = 1e-10 * products[:, :1, :1] + 1e-300
        links = (weights * targets).T @ scores * used
        slopes = np.linalg.solve(products + ridge * np.eye(leading.shape[1]), links[:, :, None])[
            ..., 0
        ]
        left = np.vecdot(weights.T, targets.T**2) - np.vecdot(slopes, links)
        return slopes, np.maximum(left, 0)


def _leading(rows: Matrix, count: int) -> tuple[Vector, Matrix]:
    """The largest eigenvalues of rows rows', largest first, and their vectors."""
    products = rows @ rows.T
    if 4 * count > len(rows):
        values, vectors = eigh(products, driver="evd")
    else:
        values, vectors = eigh(products, subset_by_index=(len(rows) - count, len(rows) - 1))
    return values[::-1][:count], vectors[:, ::-1][:, :count]
