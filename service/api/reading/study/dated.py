"""A desk's own dated inputs to a back-test: risk models, target weights and benchmarks."""

import numpy as np

from api_schemas import backtests as schemas
from service.api.reading.arrays import MatrixValue
from service.api.reading.optimize.portfolio import LARGEST_HOLDING, read_benchmark
from service.api.reading.optimize.risk_model import ModelLookup, read_named_model
from service.api.reading.plausibility import units
from service.api.reading.plausibility.price_moves import is_sparse
from service.api.reading.study.market import Histories
from service.backtest.market import Market
from service.backtest.risk_sources import SuppliedModel, SuppliedRisk
from service.backtest.weights import GivenWeights
from service.errors import InvalidInputError
from service.forecasts.history import simple_returns
from service.model.arrays import Vector
from service.model.notice import Notice

_BENCHMARKS = ("benchmark", "benchmark_weights", "benchmark_index")


def read_supplied_risk(
    given: list[schemas.DatedRiskModel],
    market: Market,
    histories: Histories,
    lookup: ModelLookup,
    dates_per_year: float,
    notices: list[Notice],
) -> SuppliedRisk:
    rows, models, suspect = [], [], False
    for index, dated in enumerate(given):
        at = f"/policy/forecast/risk_models/{index}"
        if index and dated.date <= given[index - 1].date:
            detail = f"{dated.date} follows {given[index - 1].date}. Give each once, oldest first."
            raise InvalidInputError(detail, f"{at}/date")
        named = read_named_model(
            dated.risk_model, histories.universe, lookup, False, notices, f"{at}/risk_model"
        )
        places = np.array([named.places.get(asset, -1) for asset in market.assets])
        if places.max() < 0:
            detail = "This model has none of the market's assets. Use the same ids in both."
            raise InvalidInputError(detail, f"{at}/risk_model")
        if not suspect:
            volatility = units.median(named.model.volatility)
            notices += (found := units.check_volatility(volatility, dates_per_year, at))
            suspect = bool(found)
        rows.append(int(np.searchsorted(market.dates, np.datetime64(dated.date))))
        models.append(SuppliedModel(named.model, places))
    return SuppliedRisk(rows, models)


def read_dated_weights(
    given: MatrixValue, histories: Histories, pointer: str, shared_out: bool
) -> GivenWeights:
    """In a row that has any weight, a gap is 0."""
    rows = histories.every_row().read(given, pointer)
    rule = f"A weight is a fraction of portfolio value, at most {LARGEST_HOLDING:g} in size."
    histories.every_row().refuse(np.abs(rows) > LARGEST_HOLDING, rows, pointer, rule)
    stated = np.flatnonzero(~np.isnan(rows).all(axis=1))
    kept = np.full((histories.kept.size, rows.shape[1]), np.nan)
    # Those of a date without prices apply on the next date with some.
    for row, place in zip(stated, np.searchsorted(histories.kept, stated), strict=True):
        if place < len(kept):
            kept[place] = np.nan_to_num(rows[row])
    if np.isnan(kept[:, 0]).all():
        raise InvalidInputError("No date up to the end has weights. Check the rows.", pointer)
    return GivenWeights(kept, shared_out)


def read_study_benchmark(
    request: schemas.Simulation, histories: Histories, notices: list[Notice]
) -> GivenWeights | Vector | None:
    """Weights, or an index's return on each row."""
    given = [field for field in _BENCHMARKS if getattr(request, field) is not None]
    if len(given) > 1:
        raise InvalidInputError(f"Give {given[0]} or {given[1]}, not both.", f"/{given[1]}")
    if request.benchmark_index is not None:
        return _index_returns(request.benchmark_index, histories)
    if request.benchmark_weights is not None:
        weights = read_dated_weights(
            request.benchmark_weights, histories, "/benchmark_weights", True
        )
        typical = units.median(weights.rows.sum(axis=1))
        notices += units.check_benchmark_sum(typical, "/benchmark_weights")
        return weights
    constant = read_benchmark(request.benchmark, histories.universe)
    notices += units.check_benchmark(constant)
    return None if constant is None else GivenWeights(constant[None], shared_out=True)


def require_benchmark_from(
    benchmark: GivenWeights | Vector | None,
    request: schemas.Simulation,
    histories: Histories,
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


def _index_returns(levels: list[float | None], histories: Histories) -> Vector:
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
