"""A back-test's account: what it starts with, what is paid in and out, and its lots."""

import numpy as np

from api_schemas import backtests as schemas
from service.api.reading.study.market import Histories, row_within
from service.backtest.market import Market
from service.backtest.study import Holdings
from service.errors import InvalidInputError
from service.model.arrays import Vector


def read_holdings(
    request: schemas.Simulation, market: Market, histories: Histories, first: int
) -> Holdings:
    universe, given = histories.universe, request.initial_shares
    shares = universe.vector(given, "/initial_shares", 0.0)
    rule = f"It has no price by {market.dates[first]}, so it cannot be held then."
    unlisted = (shares != 0) & (market.absence[first] < 0)
    universe.refuse(unlisted, shares, given, "/initial_shares", rule)
    value = request.initial_cash + float(shares @ market.marks[first])
    if value < 1e-9:
        detail = f"The starting value is {value:.8g}, but must be positive. Add cash."
        raise InvalidInputError(detail, "/initial_cash")
    return Holdings(shares, request.initial_cash)


def read_cash_flows(request: schemas.Simulation, market: Market, first: int, last: int) -> Vector:
    flows = np.zeros(market.dates.size)
    for index, flow in enumerate(request.cash_flows):
        flows[row_within(market, flow.date, first, last, f"/cash_flows/{index}/date")] += (
            flow.amount
        )
    return flows


def read_lot_sizes(request: schemas.Simulation, histories: Histories) -> Vector | None:
    if request.lot_size is None and not request.whole_shares:
        return None
    return histories.universe.positive(
        1.0 if request.lot_size is None else request.lot_size, "/lot_size", 1.0
    )
