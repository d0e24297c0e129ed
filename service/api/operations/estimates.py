"""/forecasts/covariance and /forecasts/mean: estimates from a history."""

import numpy as np

from api_schemas import forecasts as schemas
from service.api.reading.arrays import MatrixValue, Universe
from service.api.reading.forecasts.characteristics import read_characteristics
from service.api.reading.forecasts.estimators import (
    read_covariance_spec,
    read_historical,
    unused_options,
)
from service.api.reading.forecasts.returns import check_returns
from service.api.reading.optimize.risk_model import require_dense_size
from service.api.reading.plausibility.price_moves import check_price_moves
from service.api.reading.plausibility.units import check_half_life
from service.api.reading.study.market import HistoryReader, priced_rows
from service.api.writing.results import answer_fields
from service.errors import InvalidInputError, listed
from service.forecasts.covariance.estimator import FACTOR_METHODS, Characteristics
from service.forecasts.covariance.methods import estimate
from service.forecasts.history import simple_returns, spans
from service.model.arrays import Matrix, names_where
from service.model.covariance import rank_of
from service.model.notice import Notice, carried
from service.model.risk import RiskModel


def run_covariance(request: schemas.CovarianceRequest) -> schemas.CovarianceResponse:
    pointer = "/prices" if request.returns is None else "/returns"
    with carried(check_half_life(request.half_life, "") + unused_options(request, "")) as notices:
        if request.method not in FACTOR_METHODS:
            require_dense_size(len(request.assets), "/assets")
        returns, histories = _returns(request, pointer, notices)
        given = _characteristics(request, histories)
        spec = read_covariance_spec(request, min(returns.shape), given, "")
        if request.method in ("ledoit_wolf", "sample", "dcc"):
            returns = returns[-spec.window :]
        _require_returns(returns, 2, histories.universe, pointer, notices)
        model = estimate(spec, returns)
    risk = schemas.EstimatedRisk(assets=request.assets)
    if model.factors:
        risk.factors, risk.loadings = list(model.factors.names), model.factors.loadings.tolist()
        risk.factor_covariance = model.factors.covariance.tolist()
        risk.idiosyncratic_variance = model.specific.tolist()
    else:
        risk.covariance = model.covariance().tolist()
    notices += _singular(model, pointer)
    return schemas.CovarianceResponse(**answer_fields(notices), risk_model=risk)


def run_mean(request: schemas.HistoricalRequest) -> schemas.MeanResponse:
    pointer, rule = (
        "/prices" if request.returns is None else "/returns",
        read_historical(request, ""),
    )
    with carried(check_half_life(request.half_life or 1.0, "")) as notices:
        returns, histories = _returns(request, pointer, notices)
        _require_returns(returns[-(rule.window or 0) :], 1, histories.universe, pointer, notices)
    mean = rule.shrunk(rule.running(returns)[-1])
    forecast = schemas.EstimatedMean(mean=dict(zip(request.assets, mean.tolist(), strict=True)))
    return schemas.MeanResponse(**answer_fields(notices), forecast=forecast)


def _returns(
    request: schemas.FromHistory, pointer: str, notices: list[Notice]
) -> tuple[Matrix, HistoryReader]:
    given = request.prices if request.returns is None else request.returns
    if given is None or (request.returns is not None and request.prices is not None):
        raise InvalidInputError("Give either returns or prices.", "/returns")
    histories = HistoryReader.undated(given, Universe(request.assets, "/assets"), pointer)
    history = (histories.prices if request.returns is None else histories.read)(given, pointer)
    history = histories.keep(history, priced_rows(history))
    if request.returns is None:
        returns, rows = simple_returns(history), [histories.rows[t] for t in histories.kept]
        notices += histories.placed(check_price_moves(returns, request.assets, rows, pointer))
        return returns[1:], histories
    rule = "A simple return is at least -1. Send fractions, not percent."
    histories.refuse(history < -1, history, pointer, rule)
    notices += check_returns(history, pointer)
    return history, histories


def _characteristics(
    request: schemas.CovarianceRequest, histories: HistoryReader
) -> Characteristics | None:
    def read(given: MatrixValue, pointer: str) -> Matrix:
        exposures = histories.read(given, pointer)
        histories.universe.require_data(
            (~np.isnan(exposures)).sum(axis=0) == 0, pointer, "an exposure"
        )
        # A row is known once its period has ended, so the first return has only its own.
        return exposures if request.returns is None else np.vstack((exposures[:1], exposures))

    return read_characteristics(request, histories.universe, read, "")


def _require_returns(
    returns: Matrix, fewest: int, universe: Universe, pointer: str, notices: list[Notice]
) -> None:
    known = ~np.isnan(returns)
    what = "at least two returns" if fewest > 1 else "a return"
    what += f" in the {len(returns):,} rows that are used"
    universe.require_data(known.sum(axis=0) < fewest, pointer, what)
    late, stale = ~known[0], ~known[-1]
    findings = {
        "{} start later, and so rest on fewer returns": late,
        "{} have gaps, which count as rows without a move": (spans(returns) & ~known).any(axis=0),
        "{} end earlier, so their estimates are as of their last returns": stale,
    }
    said = [
        text.format(listed(names_where(universe.names, which)))
        for text, which in findings.items()
        if which.any()
    ]
    if said:
        notices.append(Notice("gaps", f"The histories of {'; those of '.join(said)}.", pointer))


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
