"""/forecasts/covariance."""

import numpy as np

from api_schemas import forecasts as schemas
from service.api.reading.arrays import Universe
from service.api.reading.estimators import read_covariance_spec
from service.api.reading.market import Histories
from service.api.reading.plausibility import check_price_moves, check_returns
from service.api.reading.risk import require_dense_size
from service.api.reading.units import check_half_life
from service.api.writing.results import answer_fields
from service.errors import InvalidInputError, listed
from service.forecasts.covariance import estimate
from service.forecasts.history import simple_returns
from service.model.arrays import Matrix, names_where
from service.model.covariance import rank_of
from service.model.notice import Notice, carried
from service.model.risk import RiskModel


def run_covariance(request: schemas.CovarianceRequest) -> schemas.CovarianceResponse:
    pointer = "/prices" if request.returns is None else "/returns"
    with carried([]) as notices:
        notices += check_half_life(request.half_life, "")
        returns = _returns(request, pointer, notices)
        model = estimate(read_covariance_spec(request, min(returns.shape), ""), returns)
    risk = schemas.EstimatedRisk(assets=request.assets)
    if model.factors:
        risk.factors, risk.loadings = list(model.factors.names), model.factors.loadings.tolist()
        risk.factor_covariance = model.factors.covariance.tolist()
        risk.idiosyncratic_variance = model.specific.tolist()
    else:
        risk.covariance = model.covariance().tolist()
    notices += _singular(model, pointer)
    return schemas.CovarianceResponse(**answer_fields(notices), risk_model=risk)


def _returns(request: schemas.CovarianceRequest, pointer: str, notices: list[Notice]) -> Matrix:
    universe = Universe(request.assets, "/assets")
    given = request.prices if request.returns is None else request.returns
    if given is None or (request.returns is not None and request.prices is not None):
        raise InvalidInputError("Give either returns or prices.", "/returns")
    if request.method != "pca":
        require_dense_size(len(universe), "/assets")
    histories = Histories.undated(given, universe, pointer)
    if request.returns is None:
        returns = simple_returns(histories.prices(given, pointer))
        notices += check_price_moves(returns, request.assets, histories.rows, pointer)
        returns = returns[1:]
    else:
        returns = histories.read(given, pointer)
        rule = "A simple return is at least -1. Send fractions, not percent."
        histories.refuse(returns < -1, returns, pointer, rule)
        notices += check_returns(returns, pointer)
    if request.method == "ledoit_wolf":
        returns = returns[-request.window :]
    counts = (~np.isnan(returns)).sum(axis=0)
    universe.require_data(counts < 2, pointer, "at least two returns")
    if gappy := names_where(request.assets, counts < len(returns)):
        message = (
            f"The history has gaps for {listed(gappy)}, which pull their correlations towards zero."
        )
        notices.append(Notice("gaps", message, pointer))
    return returns


def _singular(model: RiskModel, pointer: str) -> list[Notice]:
    # An asset with variance of its own adds one to the rank, whatever the others do.
    shared = model.specific <= 1e-10 * model.volatility**2
    rank = int((~shared).sum()) + rank_of(model.root[shared])
    if rank == shared.size:
        return []
    message = (
        f"The covariance has rank {rank} for {shared.size} assets, so some portfolios will seem "
        "to have no risk. Give more returns than assets and remove constant or repeated "
        "columns; or use ledoit_wolf, or pca with fewer factors."
    )
    return [Notice("singular_covariance", message, pointer)]
