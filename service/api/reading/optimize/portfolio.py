"""Reads the holdings, as weights or as an account of shares and cash, and a benchmark's weights."""

from collections.abc import Mapping

import numpy as np

from api_schemas import sizes
from api_schemas.optimize import Portfolio
from service.api.reading.arrays import PerAssetValue, Universe
from service.api.reading.optimize.tax import shares_of_lots
from service.errors import InvalidInputError, pointer_to
from service.model.account import Account
from service.model.arrays import Vector
from service.model.notice import Notice

# A larger weight is surely an amount, and is near the size that solvers take for unbounded.
LARGEST_HOLDING = 1e4
_MISSING_MEMBER_HINT = (
    " Add it there and to the risk model, with a weight limit of 0 if it may not be held. A member "
    "that is left out counts as cash, which misstates tracking error."
)


def read_portfolio(
    given: Portfolio, universe: Universe, notices: list[Notice]
) -> tuple[Vector, Account | None]:
    """The pre-trade weights, and the account if orders can be made."""
    by_shares = any(x is not None for x in (given.shares, given.cash, given.tax_lots))
    if by_shares and given.weights is not None:
        detail = "Give weights, or shares (or lots) and cash, not both. Weights imply the cash."
        raise InvalidInputError(detail, "/portfolio/weights")
    held = 0.0 if given.weights is None else given.weights
    weights = universe.vector(held, "/portfolio/weights", 0.0)
    account = None
    if given.prices is not None:
        prices = universe.positive(given.prices, "/portfolio/prices")
        lot_size = 1.0 if given.lot_size is None else given.lot_size
        lot_sizes = universe.positive(lot_size, "/portfolio/lot_size", 1.0)
        if by_shares:
            account = _account_of_shares(given, universe, prices, lot_sizes)
            weights = account.weights
        elif given.value is not None:
            account = Account.from_weights(weights, given.value, prices, lot_sizes)
        else:
            message = "Orders from weights need portfolio.value beside the prices; none were made."
            notices.append(Notice("no_orders", message, "/portfolio/value"))
    elif by_shares or given.lot_size is not None:
        raise InvalidInputError("Shares, cash and lots need prices. Add them.", "/portfolio/prices")
    require_fractions(weights, universe, "/portfolio/shares" if by_shares else "/portfolio/weights")
    return weights, account


def read_benchmark(
    given: PerAssetValue | None, universe: Universe, pointer: str = "/benchmark"
) -> Vector | None:
    if given is None:
        return None
    for name in given if isinstance(given, Mapping) else ():
        if name not in universe.places:
            universe.place(
                name, pointer_to(pointer, name[: sizes.NAME_LENGTH]), _MISSING_MEMBER_HINT
            )
    benchmark = universe.vector(given, pointer, 0.0)
    require_fractions(benchmark, universe, pointer)
    return benchmark


def require_fractions(weights: Vector, universe: Universe, pointer: str) -> None:
    rule = f"A weight is a fraction of portfolio value, at most {LARGEST_HOLDING:g} in size."
    universe.refuse(np.abs(weights) > LARGEST_HOLDING, weights, None, pointer, rule)


def _account_of_shares(
    given: Portfolio, universe: Universe, prices: Vector, lot_sizes: Vector
) -> Account:
    shares = universe.vector(0.0 if given.shares is None else given.shares, "/portfolio/shares", 0)
    if given.tax_lots is not None:
        shares = shares_of_lots(given.tax_lots, None if given.shares is None else shares, universe)
    account = Account(shares, given.cash or 0.0, prices, lot_sizes)
    if account.value < 1e-9:
        raise InvalidInputError(
            f"Shares and cash are worth {account.value:.8g} together, but the portfolio's value "
            "must be positive. Check the cash and the signs of the shares.",
            "/portfolio/cash",
        )
    if given.value is not None and abs(given.value / account.value - 1) > 1e-6:
        raise InvalidInputError(
            f"Shares and cash are worth {account.value:.10g}, not {given.value:.10g}. Leave "
            "value out, or correct it.",
            "/portfolio/value",
        )
    return account
