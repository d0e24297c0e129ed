"""A factor model on given loadings. Each row's factor returns come from a regression across the
assets; their EWMA is the factors' covariance, and that of the residuals each asset's own variance.
"""

import numpy as np

from service.forecasts.covariance.estimator import CovarianceSpec, Estimator
from service.forecasts.covariance.ewma import Ewma, Squares
from service.model.arrays import Mask, Matrix, Vector
from service.model.risk import Factors, RiskModel

_CLOSED_ROWS = 4  # up to here an asset without a return has not moved; then it is left out


class Fundamental(Estimator):
    def __init__(self, spec: CovarianceSpec, size: int) -> None:
        super().__init__(spec, size)
        assert spec.characteristics is not None
        self._characteristics = spec.characteristics
        self._factors = Ewma(spec, len(spec.characteristics.names))
        self._residuals = Squares(size, spec.half_life)
        self._idle, self._row = np.full(size, _CLOSED_ROWS + 1), 0
        self._inverse: tuple[Mask, Matrix] | None = None

    def update(self, returns: Vector) -> None:
        loadings, known = self._characteristics.at(self._row), ~np.isnan(returns)
        self._row += 1
        self._idle = np.where(known, 0, self._idle + 1)
        used = (self._idle <= _CLOSED_ROWS) & ~np.isnan(loadings).any(axis=1)
        loadings, moves = loadings[used], np.nan_to_num(returns[used])
        factor_returns = self._solver(used, loadings) @ (moves @ loadings)
        residuals = np.full(self._size, np.nan)
        residuals[used] = moves - loadings @ factor_returns
        self._residuals.update(residuals)
        self._factors.update(np.where(loadings.any(axis=0), factor_returns, np.nan))

    def model(self) -> RiskModel:
        loadings = np.nan_to_num(self._characteristics.at(self._row))
        factors = Factors(self._characteristics.names, loadings, self._factors.model().root)
        return RiskModel.from_factors(factors, self._residuals.volatility**2)

    def _solver(self, used: Mask, loadings: Matrix) -> Matrix:
        """The inverse of the normal equations. A classification's returns average zero over the
        assets, which tells them from the market's."""
        if self._characteristics.dated or self._inverse is None or (self._inverse[0] != used).any():
            products = loadings.T @ loadings
            sizes = np.sqrt(products.diagonal())
            scale = np.divide(1, sizes, out=np.zeros(sizes.size), where=sizes > 0)
            for part in self._characteristics.partitions:
                members = loadings[:, part].sum(axis=0)
                products[part, part] += np.outer(members, members) / max(len(loadings), 1)
            inverse = np.linalg.pinv(products * np.outer(scale, scale), rtol=1e-10, hermitian=True)
            self._inverse = used, inverse * np.outer(scale, scale)
        return self._inverse[1]
