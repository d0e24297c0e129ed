"""The data and the set-up that the back-tests of one job share."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from cachetools import LRUCache

from service.backtest.calendar import Rebalance
from service.backtest.market import Market
from service.backtest.policy import Policy
from service.forecasts.covariance import CovarianceSpec, Estimator
from service.model.arrays import Matrix, Vector
from service.model.risk import RiskModel

Parameters: TypeAlias = Mapping[str, float]
Progress: TypeAlias = Callable[[float], None]
SWEEP_CACHE_BYTES = 256 * 2**20


def no_progress(share: float) -> None:
    """For runs that no one watches."""


class Holdings(NamedTuple):
    shares: Vector
    cash: float


class RiskForecasts:
    """Each date's risk model. A single run keeps one date's; a sweep keeps as many as fit
    `cache_bytes`, so that its runs share them."""

    def __init__(self, cache_bytes: int = 0) -> None:
        self._cache_bytes = cache_bytes
        self._cache: LRUCache[tuple[CovarianceSpec, int], RiskModel] = LRUCache(
            cache_bytes, getsizeof=lambda model: model.nbytes
        )
        self._state: tuple[CovarianceSpec, Estimator, int] | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return RiskForecasts, (self._cache_bytes,)

    def at(self, returns: Matrix, spec: CovarianceSpec, t: int) -> RiskModel:
        with self._lock:  # a Dask worker may have several threads
            return self._at(returns, spec, t)

    def _at(self, returns: Matrix, spec: CovarianceSpec, t: int) -> RiskModel:
        if (spec, t) in self._cache:
            return self._cache[spec, t]
        if self._state is None or self._state[0] != spec or self._state[2] > t:
            self._state = (spec, spec.start(returns.shape[1]), 0)
        _, estimator, done = self._state
        for row in returns[done + 1 : t + 1]:
            estimator.update(row)
        self._state = (spec, estimator, t)
        model = estimator.model()
        if self._cache_bytes and model.nbytes <= self._cache_bytes:
            self._cache[spec, t] = model
        return model


@dataclass(frozen=True)
class Study:
    market: Market
    mean: Matrix | None  # (T, n) per date; NaN where there is no forecast
    mean_deviation: Matrix | None  # the disagreement of several forecasts
    make_policy: Callable[[Parameters], Policy]  # the policy with some parameters changed
    first: int
    last: int
    holdings: Holdings
    cash_flows: Vector  # (T,)
    rebalance: Rebalance = "daily"
    whole_shares: bool = False
    benchmark: Vector | None = None
    risk: RiskForecasts = field(default_factory=RiskForecasts)
