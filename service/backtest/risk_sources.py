"""Where each date's risk model comes from: an estimator, or the caller's own dated models."""

import threading
from bisect import bisect_right
from dataclasses import dataclass
from typing import Any

import numpy as np
from cachetools import LRUCache

from service.forecasts.covariance import methods
from service.forecasts.covariance.estimator import CovarianceSpec, Estimator
from service.forecasts.means import Historical
from service.model.arrays import Indices, Mask, Matrix
from service.model.risk import Factors, RiskModel

# Each process of a sweep may hold this much. It fits about 3,000 dates of a dense model of 100
# assets; what does not fit is estimated again by every trial.
SWEEP_CACHE_BYTES = 256 * 2**20


class Estimates:
    """Means and risk models that are estimated from returns. One estimator is updated date by date,
    and is restarted if an earlier date or other settings are asked for. A sweep also keeps as many
    risk models as fit `cache_bytes`, so that its runs share them."""

    def __init__(self, cache_bytes: int = 0) -> None:
        self._cache_bytes = cache_bytes
        self._cache: LRUCache[tuple[CovarianceSpec, int], RiskModel] = LRUCache(
            cache_bytes, getsizeof=lambda model: model.nbytes
        )
        # The running estimator, its settings, and the last row that it has seen.
        self._state: tuple[CovarianceSpec, Estimator, int] | None = None
        self._means: tuple[Historical, Matrix] | None = None
        self._lock = threading.Lock()  # a Dask worker may have several threads

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy that is sent to another process starts empty, and has its own lock."""
        return Estimates, (self._cache_bytes,)

    def means(self, returns: Matrix, rule: Historical) -> Matrix:
        """The estimates (T, n) on every date, each from the returns up to it."""
        with self._lock:
            if self._means is None or self._means[0] != rule:
                self._means = rule, rule.running(returns)
            return self._means[1]

    def risk(self, returns: Matrix, spec: CovarianceSpec, t: int) -> RiskModel:
        """The risk model from the `returns` (T, n) up to and including row t."""
        with self._lock:
            if self._cache_bytes and (spec, t) in self._cache:
                return self._cache[spec, t]
            if self._state is None or self._state[0] != spec or self._state[2] > t:
                self._state = (spec, methods.start(spec, returns.shape[1]), 0)
            _, estimator, done = self._state
            for row in returns[done + 1 : t + 1]:
                estimator.update(row)
            self._state = (spec, estimator, t)
            model = estimator.model()
            if self._cache_bytes and model.nbytes <= self._cache_bytes:
                self._cache[spec, t] = model
            return model


@dataclass(frozen=True)
class SuppliedModel:
    model: RiskModel
    asset_rows: Indices  # (n,) the row in `model` of each of the market's assets, or -1


class SuppliedRisk:
    """The caller's risk models. Each is in force from its entry in `rows`, a row of the market,
    until the next model's."""

    def __init__(self, rows: list[int], models: list[SuppliedModel]) -> None:
        self.rows, self._models = rows, models
        named = [m.model.factors.names if m.model.factors else () for m in models]
        # Limits can refer to these, which every model has; so they come first in each.
        self.factors = tuple(name for name in named[0] if all(name in names for names in named))
        self._last: tuple[int, RiskModel] | None = None

    def covered(self, t: int) -> Mask:
        """Which assets are in the model that is in force on row t."""
        return self._models[self._index(t)].asset_rows >= 0

    def at(self, t: int) -> RiskModel:
        """The model in force on row t, over the market's assets. One that it lacks has no risk."""
        last, index = self._last, self._index(t)
        if last is None or last[0] != index:
            self._last = last = index, self._aligned(self._models[index])
        return last[1]

    def _index(self, t: int) -> int:
        return max(bisect_right(self.rows, t) - 1, 0)

    def _aligned(self, supplied: SuppliedModel) -> RiskModel:
        """The model with its assets in the market's order, and the common factors first."""
        covered = supplied.asset_rows >= 0
        model = supplied.model.subset(np.maximum(supplied.asset_rows, 0))
        factors = model.factors
        if factors:
            names = tuple(dict.fromkeys((*self.factors, *factors.names)))
            order = [factors.names.index(name) for name in names]
            loadings = factors.loadings[:, order] * covered[:, None]
            factors = Factors(names, loadings, factors.covariance_root[order])
        return RiskModel(model.root * covered[:, None], model.specific * covered, factors)
