"""/forecasts/..."""

import numpy as np

from api_schemas import forecasts as schemas
from api_schemas import sizes
from service.api.reading.arrays import MatrixValue, Universe
from service.api.reading.estimators import (
    SYNTHETIC_WARNING,
    read_black_litterman,
    read_covariance_spec,
)
from service.api.reading.market import Histories
from service.api.reading.risk import ModelLookup, read_risk_model, require_dense_size
from service.api.writing.results import answer_fields
from service.api.writing.runs import with_nulls
from service.errors import InvalidInputError, listed
from service.forecasts import means
from service.forecasts.covariance import estimate
from service.forecasts.history import simple_returns, trailing
from service.model.arrays import Mask, Vector, names_where
from service.model.notice import Notice


def run_covariance(request: schemas.CovarianceRequest) -> schemas.CovarianceResponse:
    universe = Universe(request.assets, "/assets")
    given = request.prices if request.returns is None else request.returns
    if given is None or (request.returns is not None and request.prices is not None):
        raise InvalidInputError("Give either returns or prices.", "/returns")
    pointer = "/prices" if request.returns is None else "/returns"
    if request.method != "pca":
        require_dense_size(len(universe), "/assets")
    histories = Histories.undated(given, universe, pointer)
    if request.returns is None:
        returns = simple_returns(histories.prices(given, pointer))[1:]
    else:
        returns = histories.read(given, pointer)
        rule = "A simple return is at least -1. Send fractions, not percent."
        histories.refuse(returns < -1, returns, pointer, rule)
    if request.method == "ledoit_wolf":
        returns = returns[-request.window :]
    counts = (~np.isnan(returns)).sum(axis=0)
    _require_data(counts < 2, universe, pointer, "at least two returns")
    notices = []
    if (gappy := np.flatnonzero(counts < len(returns))).size:
        names = listed([request.assets[i] for i in gappy])
        message = f"The history has gaps for {names}, which pull their correlations towards zero."
        notices.append(Notice("gaps", message, pointer))
    model = estimate(read_covariance_spec(request, min(returns.shape), ""), returns)
    risk = schemas.EstimatedRisk(assets=request.assets)
    if model.factors:
        risk.factors, risk.loadings = list(model.factors.names), model.factors.loadings.tolist()
        risk.factor_covariance = model.factors.covariance.tolist()
        risk.idiosyncratic_variance = model.specific.tolist()
    else:
        risk.covariance = model.covariance().tolist()
    return schemas.CovarianceResponse(**answer_fields(notices), risk_model=risk)


def run_winsorize(request: schemas.WinsorizeRequest) -> schemas.MeanResponse:
    mean = Universe(request.assets, "/assets").vector(request.mean, "/mean")
    if request.min is None and request.max is None:
        return _mean_response(request.assets, means.winsorize(mean, request.quantile))
    if request.min is not None and request.max is not None and request.min > request.max:
        raise InvalidInputError("The min is above the max. Swap or correct them.", "/min")
    return _mean_response(request.assets, np.clip(mean, request.min, request.max))


def run_gaussianize(request: schemas.MeanRequest) -> schemas.MeanResponse:
    mean = Universe(request.assets, "/assets").vector(request.mean, "/mean")
    return _mean_response(request.assets, means.gaussianize(mean))


def run_combine(request: schemas.CombineRequest) -> schemas.MeanResponse:
    universe = Universe(request.assets, "/assets")
    several = [universe.vector(mean, f"/means/{i}") for i, mean in enumerate(request.means)]
    centre, deviation = means.combine(np.array(several), request.statistic)
    response = _mean_response(request.assets, centre)
    response.forecast.mean_uncertainty = _by_asset(request.assets, deviation)
    return response


def run_black_litterman(
    request: schemas.BlackLittermanRequest, lookup: ModelLookup
) -> schemas.BlackLittermanResponse:
    notices: list[Notice] = []
    assets, rate = request.assets, request.risk_free
    universe = Universe(assets, "/assets")
    model = read_black_litterman(request, universe, "")
    risk = read_risk_model(request.risk_model, universe, lookup, False, notices)
    posterior = None
    if len(assets) <= sizes.DENSE_ASSETS:
        posterior = schemas.EstimatedRisk(assets=assets, covariance=model.covariance(risk).tolist())
    return schemas.BlackLittermanResponse(
        **answer_fields(notices),
        forecast=schemas.EstimatedMean(
            mean=_by_asset(assets, model.mean(risk) + rate), risk_free=rate
        ),
        implied_mean=_by_asset(assets, model.implied_mean(risk) + rate),
        risk_model=posterior,
    )


def run_costs(request: schemas.CostsRequest) -> schemas.CostsResponse:
    universe = Universe(request.assets, "/assets")

    def recent(given: MatrixValue, pointer: str) -> Vector:
        history = Histories.undated(given, universe, pointer).nonnegative(given, pointer)
        values = trailing(history[-request.window :], request.statistic)
        _require_data(np.isnan(values), universe, pointer, "a value within the window")
        return values

    costs = schemas.EstimatedCosts()
    if request.half_spread is not None:
        costs.half_spread = _by_asset(request.assets, recent(request.half_spread, "/half_spread"))
    if request.volume is not None:
        if request.portfolio_value is None or request.portfolio_value < 1e-9:
            raise InvalidInputError("Volumes need the portfolio's value.", "/portfolio_value")
        volume = recent(request.volume, "/volume") / request.portfolio_value
        costs.volume = _by_asset(request.assets, volume)
    elif request.half_spread is None:
        raise InvalidInputError("Give half_spread, volume or both.", "/half_spread")
    return schemas.CostsResponse(**answer_fields([]), costs=costs)


def run_synthetic(request: schemas.SyntheticRequest) -> schemas.SyntheticResponse:
    universe = Universe(request.assets, "/assets")
    prices = Histories.undated(request.prices, universe, "/prices").prices(
        request.prices, "/prices"
    )
    if len(prices) < request.horizon + 2:
        raise InvalidInputError("Give at least horizon + 2 rows of prices.", "/prices")
    mean = means.synthetic(prices, request.information_coefficient, request.horizon, request.seed)
    return schemas.SyntheticResponse(
        **answer_fields([Notice("uses_future", SYNTHETIC_WARNING)]),
        mean=[with_nulls(row) for row in mean],
        uses_future=True,
    )


def _require_data(lacking: Mask, universe: Universe, pointer: str, what: str) -> None:
    if lacking.any():
        names = listed(names_where(universe.names, lacking))
        raise InvalidInputError(f"Each asset needs {what}. Add data for {names}.", pointer)


def _by_asset(assets: list[str], values: Vector) -> dict[str, float]:
    return dict(zip(assets, values.tolist(), strict=True))


def _mean_response(assets: list[str], mean: Vector) -> schemas.MeanResponse:
    forecast = schemas.EstimatedMean(mean=_by_asset(assets, mean))
    return schemas.MeanResponse(**answer_fields([]), forecast=forecast)
