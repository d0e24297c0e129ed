"""A market, and the histories that go with it."""

from collections.abc import Sequence

import numpy as np

from api_schemas import backtests as schemas
from api_schemas import sizes
from service.api.reading.arrays import MatrixValue, Universe, matrix, shape_of
from service.api.reading.plausibility import check_market
from service.backtest.market import Market
from service.errors import InvalidInputError, TooLargeError, pointer_to
from service.model.arrays import Mask, Matrix
from service.model.notice import Notice


class Histories:
    """Reads matrices that have a row per date and a column per asset."""

    def __init__(self, rows: Sequence[str], universe: Universe, pointer: str) -> None:
        self.rows, self.universe = rows, universe
        if len(rows) * len(universe) > sizes.MARKET_ENTRIES or len(rows) > sizes.DATES:
            raise TooLargeError(
                f"A history has at most {sizes.DATES:,} dates, and {sizes.MARKET_ENTRIES:,} dates "
                "times assets.",
                pointer,
            )

    @classmethod
    def undated(cls, value: MatrixValue, universe: Universe, pointer: str) -> "Histories":
        return cls([f"row {row}" for row in range(shape_of(value)[0])], universe, pointer)

    def read(self, value: MatrixValue | float, pointer: str) -> Matrix:
        if isinstance(value, float):
            return np.broadcast_to(value, (len(self.rows), len(self.universe)))
        return matrix(value, pointer, self.rows, self.universe.names, gaps=True)

    def prices(self, value: MatrixValue, pointer: str) -> Matrix:
        prices = self.read(value, pointer)
        rule = "A price must be positive; where there is none, leave a gap (null)."
        self.refuse(prices < 1 / sizes.MAGNITUDE, prices, pointer, rule)
        return prices

    def nonnegative(self, value: MatrixValue | float, pointer: str) -> Matrix:
        history = self.read(value, pointer)
        if isinstance(value, float) and value < 0:
            raise InvalidInputError("It cannot be negative.", pointer)
        self.refuse(history < 0, history, pointer, "It cannot be negative.")
        return history

    def refuse(self, bad: Mask, history: Matrix, pointer: str, rule: str) -> None:
        if bad.any():
            t, i = divmod(int(bad.argmax()), bad.shape[1])
            found = "missing" if np.isnan(history[t, i]) else f"{history[t, i]:.8g}"
            detail = (
                f"The value for {self.universe.names[i]!r} at {self.rows[t]} is {found}. {rule}"
            )
            raise InvalidInputError(detail, pointer_to(pointer, t, i))


def read_market(given: schemas.Market, notices: list[Notice]) -> tuple[Market, Histories]:
    universe = Universe(given.assets, "/market/assets")
    histories = Histories([str(date) for date in given.dates], universe, "/market/prices")
    dates = np.array(given.dates, dtype="datetime64[D]")
    disorder = np.flatnonzero(dates[1:] <= dates[:-1])
    if disorder.size:
        t = int(disorder[0]) + 1
        detail = f"{dates[t]} follows {dates[t - 1]}. Give each date once, oldest first."
        raise InvalidInputError(detail, f"/market/dates/{t}")
    prices = histories.prices(given.prices, "/market/prices")

    def realised(value: MatrixValue | float, pointer: str) -> Matrix:
        history = histories.nonnegative(value, pointer)
        rule = "It is needed wherever there is a price."
        histories.refuse(np.isnan(history) & ~np.isnan(prices), history, pointer, rule)
        return history

    if given.impact_scale and given.volume is None:
        raise InvalidInputError("impact_scale needs volume. Add it.", "/market/impact_scale")
    if isinstance(given.cash_rate, list) and len(given.cash_rate) != dates.size:
        detail = f"There are {len(given.cash_rate)} rates for {dates.size} dates. Give one each."
        raise InvalidInputError(detail, "/market/cash_rate")
    market = Market(
        assets=given.assets,
        dates=dates,
        prices=prices,
        half_spread=realised(given.half_spread, "/market/half_spread"),
        volume=None if given.volume is None else realised(given.volume, "/market/volume"),
        impact_scale=given.impact_scale,
        cash_rate=np.zeros(dates.size) + given.cash_rate,
        short_fee=universe.nonnegative(given.short_fee, "/market/short_fee"),
        delist_after=given.delist_after,
        delisting_return=given.delisting_return,
    )
    notices += check_market(market)
    return market, histories
