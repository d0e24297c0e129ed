"""Reading a market, and other matrices that have a row for each of its dates."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

from api_schemas import backtests as schemas
from api_schemas import sizes
from service.api.reading.arrays import MatrixValue, Universe, matrix, shape_of
from service.api.reading.optimize.rates import read_optional_rates
from service.api.reading.plausibility.study import check_market
from service.backtest.calendar import Dates
from service.backtest.market import Market
from service.errors import InvalidInputError, TooLargeError, pointer_to
from service.forecasts.history import last_known
from service.model.arrays import Indices, Mask, Matrix, Vector
from service.model.notice import Notice

# The row in a JSON pointer that ends with a matrix's /row/column.
_ROW_IN_POINTER = re.compile(r"/(\d+)(?=/\d+$)")


class HistoryReader:
    """Reads matrices with a row for each date and a column for each asset. It gives only the `kept`
    rows, but its errors point to the rows as the caller sent them. `rows` names every row, for
    messages."""

    def __init__(self, rows: Sequence[str], universe: Universe, pointer: str) -> None:
        self.rows, self.universe = rows, universe
        self.kept: Indices = np.arange(len(rows))
        if len(rows) * len(universe) > sizes.MARKET_ENTRIES or len(rows) > sizes.DATES:
            raise TooLargeError(
                f"A history has at most {sizes.DATES:,} dates, and {sizes.MARKET_ENTRIES:,} dates "
                "times assets.",
                pointer,
            )

    @classmethod
    def undated(cls, value: MatrixValue, universe: Universe, pointer: str) -> "HistoryReader":
        return cls([f"row {row}" for row in range(shape_of(value)[0])], universe, pointer)

    def every_row(self) -> "HistoryReader":
        """A reader of the same matrices that drops no rows."""
        return HistoryReader(self.rows, self.universe, "")

    def keep(self, history: Matrix, rows: Indices) -> Matrix:
        """Keeps only `rows` of all later matrices, and gives those rows of `history`, which was
        read whole."""
        self.kept = rows
        return self._kept_rows(history)

    def read(self, value: MatrixValue | float, pointer: str) -> Matrix:
        if isinstance(value, float):
            return np.broadcast_to(value, (self.kept.size, len(self.universe)))
        return self._kept_rows(matrix(value, pointer, self.rows, self.universe.names, gaps=True))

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
        """Raises an error that names the first `bad` entry, if there is one, and states the
        `rule`."""
        if bad.any():
            t, i = divmod(int(bad.argmax()), bad.shape[1])
            found = "missing" if np.isnan(history[t, i]) else f"{history[t, i]:.8g}"
            row = int(self.kept[t])
            detail = f"The value for {self.universe.names[i]!r} at {self.rows[row]} is {found}."
            raise InvalidInputError(f"{detail} {rule}", pointer_to(pointer, row, i))

    def placed(self, notices: list[Notice]) -> list[Notice]:
        """With pointers to kept rows turned into pointers to the rows as given."""
        return [
            notice._replace(
                pointer=_ROW_IN_POINTER.sub(lambda at: f"/{self.kept[int(at[1])]}", notice.pointer)
            )
            if notice.code in ("price_jump", "forecast_outlier")
            else notice
            for notice in notices
        ]

    def _kept_rows(self, history: Matrix) -> Matrix:
        return history if self.kept.size == len(history) else history[self.kept]


def priced_rows(history: Matrix) -> Indices:
    """The rows that have any price. The others are dropped, as if their dates had not been
    given."""
    return np.flatnonzero(~np.isnan(history).all(axis=1))


def read_market(request: schemas.Simulation, notices: list[Notice]) -> tuple[Market, HistoryReader]:
    """The market up to the last date that is simulated, since later dates could only leak the
    future; and a reader for other matrices on the same dates."""
    given = request.market
    universe = Universe(given.assets, "/market/assets")
    histories = HistoryReader([str(date) for date in given.dates], universe, "/market/prices")
    dates = np.array(given.dates, dtype="datetime64[D]")
    disorder = np.flatnonzero(dates[1:] <= dates[:-1])
    if disorder.size:
        t = int(disorder[0]) + 1
        detail = f"{dates[t]} follows {dates[t - 1]}. Give each date once, oldest first."
        raise InvalidInputError(detail, f"/market/dates/{t}")
    prices = histories.prices(given.prices, "/market/prices")
    prices = histories.keep(prices, _rows_up_to_end(request, dates, priced_rows(prices)))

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
        dates=dates[histories.kept],
        prices=prices,
        half_spread=realised(given.half_spread, "/market/half_spread"),
        volume=None if given.volume is None else realised(given.volume, "/market/volume"),
        impact_scale=given.impact_scale,
        cash_rate=_cash_rates(given)[histories.kept],
        short_fee=universe.nonnegative(given.short_fee, "/market/short_fee"),
        optional_rates=read_optional_rates(request.policy.costs, universe, "/policy/costs")
        | read_optional_rates(given, universe, "/market"),
        delist_after=given.delist_after,
        delisting_return=given.delisting_return,
    )
    notices += histories.placed(check_market(market))
    return market, histories


def _cash_rates(given: schemas.Market) -> Vector:
    """A gap takes the last rate before it. Dates before the first rate take that rate; they are
    never simulated."""
    rates = np.zeros(len(given.dates)) + np.array(given.cash_rate, dtype=float)
    first = rates[np.isnan(rates).argmin()]
    return np.nan_to_num(last_known(rates[:, None])[:, 0], nan=np.nan_to_num(first))


def require_rate_by(given: schemas.Market, histories: HistoryReader, first: int) -> None:
    row, rates = int(histories.kept[first]), given.cash_rate
    if isinstance(rates, list) and all(rate is None for rate in rates[: row + 1]):
        detail = f"There is no cash rate by {given.dates[row]}, the start. Add one, or start later."
        raise InvalidInputError(detail, f"/market/cash_rate/{row}")


def _rows_up_to_end(request: schemas.Simulation, dates: Dates, rows: Indices) -> Indices:
    if request.end is not None:
        rows = rows[dates[rows] <= np.datetime64(request.end)]
    elif request.policy.forecast.synthetic is not None:
        rows = rows[: -request.policy.forecast.synthetic.horizon]
    if rows.size < 2:
        raise InvalidInputError(
            f"There are fewer than two dates to simulate. The market runs from {dates[0]} to "
            f"{dates[-1]}; a date needs a price, and a synthetic forecast needs dates after it.",
            "/end" if request.end else "/market/prices",
        )
    return rows


def row_within(market: Market, date: datetime.date, first: int, last: int, pointer: str) -> int:
    """The first row from `date` on, which must lie from row `first` to row `last`."""
    row = row_of(market, date)
    if not first <= row <= last or np.datetime64(date) < market.dates[0]:
        span = f"{market.dates[min(first, last)]} to {market.dates[last]}"
        raise InvalidInputError(f"{date} is outside {span}. Choose a date within.", pointer)
    return row


def row_of(market: Market, date: datetime.date) -> int:
    """The first row on or after `date`."""
    return int(np.searchsorted(market.dates, np.datetime64(date)))
