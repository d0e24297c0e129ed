"""A back-test's inputs by date, other than its market: mean forecasts, risk models, target weights
and benchmarks."""

import numpy as np

from api_schemas import backtests as schemas
from service.api.reading.arrays import MatrixValue
from service.api.reading.forecasts.estimators import SYNTHETIC_WARNING
from service.api.reading.optimize.portfolio import LARGEST_HOLDING, read_benchmark
from service.api.reading.optimize.risk_model import ModelLookup, read_named_model
from service.api.reading.plausibility import units
from service.api.reading.plausibility.price_moves import is_sparse
from service.api.reading.plausibility.study import check_mean_history
from service.api.reading.study.market import HistoryReader
from service.backtest.calendar import Schedule, rebalance_dates
from service.backtest.market import Market
from service.backtest.policy import OptimizingPolicy, Policy
from service.backtest.risk_sources import SuppliedModel, SuppliedRisk
from service.backtest.weights import GivenWeights
from service.errors import InvalidInputError, listed
from service.forecasts.history import simple_returns
from service.forecasts.means import combine, synthetic
from service.model.arrays import Matrix, Vector
from service.model.notice import Notice

_BENCHMARKS = ("benchmark", "benchmark_weights", "benchmark_index")
# An uncertainty below this share of the mean over a period was probably given per date. Even at
# weekly rebalancing, one that equals the daily mean is only about a fifth of it.
_UNSCALED_SHARE = 0.25


def read_means(
    request: schemas.Simulation,
    market: Market,
    histories: HistoryReader,
    dates_per_year: float,
    notices: list[Notice],
) -> tuple[Matrix | None, Matrix | None]:
    """The mean forecasts (T, n) that are known before the run, if any; and how far they disagree
    (T, n), if several are combined."""
    forecast = request.policy.forecast

    def read(given: MatrixValue, pointer: str) -> Matrix:
        mean = histories.read(given, pointer)
        notices.extend(histories.placed(check_mean_history(mean, market, dates_per_year, pointer)))
        return mean

    if forecast.mean is not None:
        return read(forecast.mean, "/policy/forecast/mean"), None
    if forecast.means is not None:
        several = [read(m, f"/policy/forecast/means/{i}") for i, m in enumerate(forecast.means)]
        return combine(np.array(several), forecast.statistic)
    if forecast.synthetic is None:
        return None, None
    notices.append(Notice("uses_future", SYNTHETIC_WARNING, "/policy/forecast/synthetic"))
    prices = histories.every_row().read(request.market.prices, "/market/prices")
    seen = prices[~np.isnan(prices).all(axis=1)][: len(market.dates) + forecast.synthetic.horizon]
    return synthetic(seen, **vars(forecast.synthetic))[: len(market.dates)], None


def require_forecasts(mean: Matrix | None, market: Market, first: int, rule: Schedule) -> None:
    """Refuses forecasts of which none falls on a date when the policy trades."""
    trades = rebalance_dates(market.dates, rule)[first:]
    trades[0] = True
    if mean is None or not np.isnan(mean[first:][trades]).all():
        return
    given = market.dates[~np.isnan(mean).all(axis=1)]
    dates = [str(date) for date in market.dates[first:][trades]]
    found = f" There are some on {listed(list(map(str, given[-3:])))}." if given.size else ""
    raise InvalidInputError(
        f"No forecast falls on a rebalance ({listed(dates, 3)}), so the policy would never trade."
        f"{found} Date each on a day that it is to be traded.",
        "/policy/forecast",
    )


def check_uncertainty_period(policy: Policy, mean: Matrix | None, market: Market) -> list[Notice]:
    """Means are given per date and scaled up, but their uncertainty is given per period."""
    if not isinstance(policy, OptimizingPolicy) or policy.forecast.mean_uncertainty is None:
        return []
    if policy.forecast.historical is not None:
        mean = policy.forecast.historical.running(market.returns)
    dates, uncertainty = policy.dates_per_period, units.median(policy.forecast.mean_uncertainty)
    scaled = 0.0 if mean is None else dates * units.median(np.abs(mean))
    if dates < 2 or not 0 < uncertainty < _UNSCALED_SHARE * scaled:
        return []
    message = (
        f"The mean is scaled to the {dates:.3g} dates between rebalances, where it is typically "
        f"{scaled:.3g}; mean_uncertainty is not, and is {uncertainty:.3g}. If that is per date, "
        f"multiply it by {dates:.3g}."
    )
    return [Notice("unscaled_uncertainty", message, "/policy/forecast/mean_uncertainty")]


def read_supplied_risk(
    given: list[schemas.DatedRiskModel],
    market: Market,
    histories: HistoryReader,
    *,
    lookup: ModelLookup,
    dates_per_year: float,
    notices: list[Notice],
) -> SuppliedRisk:
    rows, models, warned = [], [], False
    for index, dated in enumerate(given):
        at = f"/policy/forecast/risk_models/{index}"
        if index and dated.date <= given[index - 1].date:
            detail = f"{dated.date} follows {given[index - 1].date}. Give each once, oldest first."
            raise InvalidInputError(detail, f"{at}/date")
        named = read_named_model(
            dated.risk_model,
            histories.universe,
            lookup,
            repair=False,
            notices=notices,
            at=f"{at}/risk_model",
        )
        asset_rows = np.array([named.places.get(asset, -1) for asset in market.assets])
        if asset_rows.max() < 0:
            detail = "This model has none of the market's assets. Use the same ids in both."
            raise InvalidInputError(detail, f"{at}/risk_model")
        if not warned:
            volatility = units.median(named.model.volatility)
            notices += (found := units.check_volatility(volatility, dates_per_year, at))
            warned = bool(found)
        rows.append(int(np.searchsorted(market.dates, np.datetime64(dated.date))))
        models.append(SuppliedModel(named.model, asset_rows))
    return SuppliedRisk(rows, models)


def read_dated_weights(
    given: MatrixValue, histories: HistoryReader, pointer: str, renormalise: bool
) -> GivenWeights:
    """Weights with a row for each date. A row of gaps gives none; in any other row, a gap is 0."""
    rows = histories.every_row().read(given, pointer)
    rule = f"A weight is a fraction of portfolio value, at most {LARGEST_HOLDING:g} in size."
    histories.every_row().refuse(np.abs(rows) > LARGEST_HOLDING, rows, pointer, rule)
    stated = np.flatnonzero(~np.isnan(rows).all(axis=1))
    kept = np.full((histories.kept.size, rows.shape[1]), np.nan)
    # The weights of a date without prices apply on the next date with some.
    for row, kept_row in zip(stated, np.searchsorted(histories.kept, stated), strict=True):
        if kept_row < len(kept):
            kept[kept_row] = np.nan_to_num(rows[row])
    if np.isnan(kept[:, 0]).all():
        raise InvalidInputError("No date up to the end has weights. Check the rows.", pointer)
    return GivenWeights(kept, renormalise)


def read_study_benchmark(
    request: schemas.Simulation, histories: HistoryReader, notices: list[Notice]
) -> GivenWeights | Vector | None:
    """The benchmark's weights, or an index's return on each row (T,), or None."""
    given = [field for field in _BENCHMARKS if getattr(request, field) is not None]
    if len(given) > 1:
        raise InvalidInputError(f"Give {given[0]} or {given[1]}, not both.", f"/{given[1]}")
    if request.benchmark_index is not None:
        return _index_returns(request.benchmark_index, histories)
    if request.benchmark_weights is not None:
        weights = read_dated_weights(
            request.benchmark_weights, histories, "/benchmark_weights", renormalise=True
        )
        typical = units.median(weights.rows.sum(axis=1))
        notices += units.check_benchmark_sum(typical, "/benchmark_weights")
        return weights
    constant = read_benchmark(request.benchmark, histories.universe)
    notices += units.check_benchmark(constant)
    return None if constant is None else GivenWeights(constant[None], renormalise=True)


def require_benchmark_from(
    benchmark: GivenWeights | Vector | None,
    request: schemas.Simulation,
    histories: HistoryReader,
    first: int,
) -> None:
    date = histories.rows[histories.kept[first]]
    if isinstance(benchmark, GivenWeights) and benchmark.latest(first) is None:
        detail = f"There are no weights by {date}, the first date. Add some, or start later."
        raise InvalidInputError(detail, "/benchmark_weights")
    levels = request.benchmark_index
    if levels is not None and all(levels[row] is None for row in histories.kept[: first + 1]):
        detail = f"The index has no level by {date}, the first date. Add one, or start later."
        raise InvalidInputError(detail, "/benchmark_index")


def _index_returns(levels: list[float | None], histories: HistoryReader) -> Vector:
    if len(levels) != len(histories.rows):
        detail = f"There are {len(levels)} levels for {len(histories.rows)} dates. Give one each."
        raise InvalidInputError(detail, "/benchmark_index")
    returns = simple_returns(np.array(levels, dtype=float)[histories.kept, None])
    if is_sparse(returns).any():
        raise InvalidInputError(
            "The index has a level on few of the market's dates, so beta and tracking error would "
            "mean nothing. Give it on the same dates, or keep only the prices of its dates.",
            "/benchmark_index",
        )
    return returns[:, 0]
