"""The routes under /forecasts that give means and costs."""

from math import sqrt

import numpy as np

from api_schemas import forecasts as schemas
from api_schemas import sizes
from service.api.reading.arrays import MatrixValue, Universe
from service.api.reading.forecasts.estimators import (
    SYNTHETIC_WARNING,
    read_black_litterman,
)
from service.api.reading.optimize.risk_model import ModelLookup, read_risk_model
from service.api.reading.plausibility import units
from service.api.reading.plausibility.price_moves import check_price_moves
from service.api.reading.plausibility.study import check_forecasts, check_views
from service.api.reading.study.market import HistoryReader
from service.api.writing.results import answer_fields
from service.errors import InvalidInputError
from service.forecasts import means
from service.forecasts.history import simple_returns, trailing
from service.model.arrays import Vector, with_nulls
from service.model.notice import Notice, carried


def run_winsorize(request: schemas.WinsorizeRequest) -> schemas.MeanResponse:
    mean = Universe(request.assets, "/assets").vector(request.mean, "/mean")
    if request.min is None and request.max is None:
        clipped = means.winsorize(mean, request.quantile)
    elif request.min is not None and request.max is not None and request.min > request.max:
        raise InvalidInputError("The min is above the max. Swap or correct them.", "/min")
    else:
        clipped = np.clip(mean, request.min, request.max)
    return _mean_response(request.assets, clipped, units.check_mean(mean, None, "/mean"))


def run_gaussianize(request: schemas.MeanRequest) -> schemas.MeanResponse:
    mean = Universe(request.assets, "/assets").vector(request.mean, "/mean")
    notices = units.check_mean(mean, None, "/mean")
    return _mean_response(request.assets, means.gaussianize(mean), notices)


def run_combine(request: schemas.CombineRequest) -> schemas.MeanResponse:
    universe = Universe(request.assets, "/assets")
    several = [universe.vector(mean, f"/means/{i}") for i, mean in enumerate(request.means)]
    centre, deviation = means.combine(np.array(several), request.statistic)
    response = _mean_response(request.assets, centre, check_forecasts(several, "/means"))
    response.forecast.mean_uncertainty = _by_asset(request.assets, deviation)
    return response


def run_black_litterman(
    request: schemas.BlackLittermanRequest, lookup: ModelLookup
) -> schemas.BlackLittermanResponse:
    assets, rate = request.assets, request.risk_free
    universe = Universe(assets, "/assets")
    model = read_black_litterman(request, universe, "")
    with carried([]) as notices:
        risk = read_risk_model(request.risk_model, universe, lookup, False, notices)
        volatility = units.median(risk.volatility)
        notices += units.check_volatility(volatility, None, "/risk_model")
        notices += units.check_cash_return(rate, None, "/risk_free") or (
            units.check_against_volatility("return on cash", rate, volatility, "/risk_free")
        )
        notices += check_views(model, lambda weights: sqrt(risk.variance(weights)), "")
        mean = model.mean(risk)
        if (unmet := model.unmet_views(mean)).size:
            raise InvalidInputError(
                "This view is held with certainty, but the risk model sees no variance in it once "
                "the other certain views hold. Give it a positive variance, or remove it.",
                f"/views/{unmet[-1]}/variance",
            )
    posterior = None
    if len(assets) <= sizes.DENSE_ASSETS:
        posterior = schemas.EstimatedRisk(assets=assets, covariance=model.covariance(risk).tolist())
    return schemas.BlackLittermanResponse(
        **answer_fields(notices),
        forecast=schemas.EstimatedMean(mean=_by_asset(assets, mean + rate), risk_free=rate),
        implied_mean=_by_asset(assets, model.implied_mean(risk) + rate),
        risk_model=posterior,
    )


def run_costs(request: schemas.CostsRequest) -> schemas.CostsResponse:
    universe = Universe(request.assets, "/assets")

    def recent(given: MatrixValue, pointer: str) -> Vector:
        history = HistoryReader.undated(given, universe, pointer).nonnegative(given, pointer)
        values = trailing(history[-request.window :], request.statistic)
        universe.require_data(np.isnan(values), pointer, "a value within the window")
        return values

    costs, notices = schemas.EstimatedCosts(), []
    if request.half_spread is not None:
        half_spread = recent(request.half_spread, "/half_spread")
        costs.half_spread = _by_asset(request.assets, half_spread)
        notices = units.check_half_spread(half_spread, "/half_spread")
    if request.volume is not None:
        if request.portfolio_value is None or request.portfolio_value < 1e-9:
            raise InvalidInputError("Volumes need the portfolio's value.", "/portfolio_value")
        volume = recent(request.volume, "/volume") / request.portfolio_value
        costs.volume = _by_asset(request.assets, volume)
    elif request.half_spread is None:
        raise InvalidInputError("Give half_spread, volume or both.", "/half_spread")
    return schemas.CostsResponse(**answer_fields(notices), costs=costs)


def run_synthetic(request: schemas.SyntheticRequest) -> schemas.SyntheticResponse:
    universe = Universe(request.assets, "/assets")
    histories = HistoryReader.undated(request.prices, universe, "/prices")
    prices = histories.prices(request.prices, "/prices")
    if len(prices) < request.horizon + 2:
        raise InvalidInputError("Give at least horizon + 2 rows of prices.", "/prices")
    mean = means.synthetic(prices, request.information_coefficient, request.horizon, request.seed)
    jumps = check_price_moves(simple_returns(prices), request.assets, histories.rows, "/prices")
    return schemas.SyntheticResponse(
        **answer_fields([Notice("uses_future", SYNTHETIC_WARNING), *jumps]),
        mean=[with_nulls(row) for row in mean],
        uses_future=True,
    )


def _by_asset(assets: list[str], values: Vector) -> dict[str, float]:
    return dict(zip(assets, values.tolist(), strict=True))


def _mean_response(assets: list[str], mean: Vector, notices: list[Notice]) -> schemas.MeanResponse:
    forecast = schemas.EstimatedMean(mean=_by_asset(assets, mean))
    return schemas.MeanResponse(**answer_fields(notices), forecast=forecast)
