"""Each method's estimator; and its estimate from a whole history at once."""

import numpy as np

from service.forecasts.covariance import dcc
from service.forecasts.covariance.estimator import CovarianceSpec, Estimator, principal_model
from service.forecasts.covariance.ewma import Ewma, IteratedEwma, Pca
from service.forecasts.covariance.fundamental import Fundamental
from service.forecasts.covariance.short_histories import completed
from service.forecasts.covariance.sketch import SketchedPca
from service.forecasts.covariance.windows import LedoitWolf, Windowed
from service.forecasts.history import decay_weights
from service.model.arrays import Matrix
from service.model.risk import RiskModel

_MOST_EXACT_PCA = 300  # assets, a row at a time
_ESTIMATORS: dict[str, type[Estimator]] = {
    "ewma": Ewma,
    "iterated_ewma": IteratedEwma,
    "sample": Windowed,
    "ledoit_wolf": LedoitWolf,
    "dcc": dcc.Dcc,
    "pca": Pca,
    "fundamental": Fundamental,
}


def start(spec: CovarianceSpec, size: int) -> Estimator:
    if spec.method == "pca" and size > _MOST_EXACT_PCA:
        return SketchedPca(spec, size)
    return _ESTIMATORS[spec.method](spec, size)


def estimate(spec: CovarianceSpec, returns: Matrix) -> RiskModel:
    """The estimate after the last row. A factor model is found without the n x n matrix."""
    if spec.method in ("ewma", "pca"):
        whole = completed(returns, decay_weights(len(returns), spec.half_life))
        if spec.method == "ewma":
            return RiskModel.from_covariance(whole.T @ whole)
        _, singular, rows = np.linalg.svd(whole, full_matrices=False)
        count = spec.factors
        return principal_model(singular[:count] ** 2, rows[:count].T, (whole**2).sum(axis=0))
    if spec.method == "dcc":
        return dcc.forecast(returns[-spec.window :], dcc.fit(returns[-spec.window :]))
    estimator = start(spec, returns.shape[1])
    for row in returns:
        estimator.update(row)
    return estimator.model()
