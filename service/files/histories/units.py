"""What a table's numbers are, and in which unit: stated, or evident, or asked for."""

import re
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from service.api.reading.forecasts.returns import typical_volatility
from service.api.reading.plausibility.units import median
from service.backtest.calendar import DAYS_PER_YEAR, observed_periods
from service.backtest.market import DAY_COUNT
from service.errors import InvalidInputError, listed
from service.files.histories.layouts import FRENCH_GAPS
from service.files.histories.table import Table
from service.model.arrays import Matrix

ReturnUnit: TypeAlias = Literal["fraction", "percent", "gross", "log"]
RateUnit: TypeAlias = Literal[
    "annual", "annual-percent", "monthly", "monthly-percent", "daily", "daily-percent"
]
# A typical asset's annual volatility, if the returns were fractions: below the first they are,
# and above the second they are percent.
_SURELY_FRACTIONS, _SURELY_PERCENT = 1.0, 4.0
# The largest rate in a file. Below the first it may be daily, and up to the second it is annual.
_MAYBE_DAILY, _SURELY_ANNUAL, _MOST_PERCENT = 4e-4, 0.2, 30.0
_LOWEST_RATE = -0.02  # no annual rate has been below it
_IN_PERCENT = re.compile(r"IUD\w+|[€E]STR|EONIA|SARON|EURIBOR.*|\^?IRX", re.IGNORECASE)
_RATES_A_YEAR = {"annual": 1, "monthly": 12, "daily": DAY_COUNT}
PRICE_UNITS = {
    "adjusted": "adjusted closes",
    "close": "closes",
    "index": "total-return levels",
    None: "prices",
}
_FEWEST_ROWS = 8  # for the way that values wander to tell anything
_MEMORYLESS = 1.2  # the variance of changes over that of levels: 2 for returns, near 0 for prices


def looks_like(table: Table) -> Literal["prices", "returns", "gross"]:
    known = table.values[~np.isnan(table.values)]
    if table.meaning == "return" or table.percent_signs or (known < 0).mean() > 0.05:
        return "returns"
    if 0.9 < median(known) < 1.1 and _lacks_memory(table.values):
        return "gross"
    return "prices"


def _lacks_memory(values: Matrix) -> bool:
    columns = (column[~np.isnan(column)] for column in values.T[:200])
    ratios = [np.diff(x).var() / x.var() for x in columns if x.size >= _FEWEST_ROWS and x.std() > 0]
    return bool(ratios) and median(np.array(ratios)) > _MEMORYLESS


def as_prices(table: Table) -> Table:
    if (kind := looks_like(table)) != "prices":
        what = "returns" if kind == "returns" else "gross returns, as 1.01 for a gain of 1%"
        finding = f"these look like {what}, and not like prices. Give the file as --returns."
        # A price that is pegged at 1 looks the same.
        if kind == "returns" or np.nanstd(table.values) > 2e-3:
            raise InvalidInputError(f"{table.source}: {finding}")
        table = table.warning("looks_like_returns", finding)
    if (bad := table.values <= 0).any():
        row, column = divmod(int(bad.argmax()), bad.shape[1])
        raise InvalidInputError(
            f"{table.source}: {table.columns[column]!r} is {table.values[row, column]:g} on "
            f"{table.dates[row]}. A price must be positive; where there is none, leave a gap."
        )
    return replace(table, unit=PRICE_UNITS.get(table.meaning, "prices"))


def as_returns(table: Table, stated: ReturnUnit | None) -> Table:
    """As simple returns, in fractions."""
    values = np.where(np.isin(table.values, FRENCH_GAPS), np.nan, table.values)
    table = replace(table, values=values)
    unit = stated or _evident_return_unit(table)
    match unit:
        case "percent" if not table.percent_signs:
            values = values / 100
        case "gross":
            values = values - 1
        case "log":
            values = np.expm1(np.minimum(values, 30))
    if (bad := values < -1).any():
        row, column = divmod(int(bad.argmax()), bad.shape[1])
        raise InvalidInputError(
            f"{table.source}: {table.columns[column]!r} loses {-values[row, column]:.0%} on "
            f"{table.dates[row]}, which is more than all. Correct it, or pass --return-unit."
        )
    if factors := [name for name in table.columns if name in ("Mkt-RF", "SMB", "HML")]:
        message = f"{listed(factors)} earn no interest, unlike an asset. Add RF to each."
        table = table.warning("excess_returns", message)
    words = {"fraction": "returns as fractions", "percent": "returns in percent"}
    return replace(table, values=values, unit=words.get(unit, f"{unit} returns"), meaning="return")


def _evident_return_unit(table: Table) -> ReturnUnit:
    if table.percent_signs or table.layout == "french":
        return "percent"
    kind = looks_like(replace(table, meaning=None))
    if kind == "gross":
        return "gross"
    typical = median(table.values)
    if kind == "prices" and typical > 0.5 and table.meaning != "return":
        raise InvalidInputError(
            f"{table.source}: the typical value is {typical:.4g}, so these look like prices. Give "
            "the file as --prices; or, if they are returns, pass --return-unit."
        )
    periods = observed_periods(table.days) if len(table.dates) > 1 else 1.0
    volatility = typical_volatility(table.values) * periods**0.5
    if volatility < _SURELY_FRACTIONS and not (table.values < -1).any():
        return "fraction"
    if volatility > _SURELY_PERCENT and (table.values < -1).any():
        return "percent"
    raise InvalidInputError(
        f"{table.source}: the typical volatility is {volatility:.0%} a year if these returns are "
        f"fractions, and {volatility / 100:.1%} if they are percent. Pass --return-unit fraction, "
        "percent, gross or log."
    )


def as_rates(table: Table, stated: RateUnit | None) -> Table:
    """As annual fractions that accrue ACT/360."""
    if table.layout == "french" and "RF" in table.columns and len(table.dates) > 1:
        return _french_rates(table)
    if len(table.columns) != 1:
        raise InvalidInputError(
            f"{table.source} needs one column of rates, but has {listed(table.columns)}. Keep one."
        )
    period, _, percent = (stated or _evident_rate_unit(table)).partition("-")
    scale = _RATES_A_YEAR[period] / (100 if percent and not table.percent_signs else 1)
    rates = table.values * scale
    span = f"{np.nanmin(rates):.2%} to {np.nanmax(rates):.2%} a year"
    unit = f"{period} rates {'in percent' if percent else 'as fractions'}, {span}"
    return replace(table, values=rates, unit=unit)


def _french_rates(table: Table) -> Table:
    """Each is what its period paid, and so holds from the date before."""
    earned = table.values[1:, [table.columns.index("RF")]] / 100
    rates = earned * observed_periods(table.days) * DAY_COUNT / DAYS_PER_YEAR
    unit = "RF, in percent per period"
    return replace(table, dates=table.dates[:-1], columns=["RF"], values=rates, unit=unit)


def _evident_rate_unit(table: Table) -> RateUnit:
    rates = table.values[~np.isnan(table.values)]
    largest = float(np.abs(rates).max())
    if table.percent_signs or 1 < largest <= _MOST_PERCENT:
        return "annual-percent"
    # FRED publishes percent with two decimals, which were as low as 0.01 for years.
    as_published = table.layout == "fred" and np.allclose(rates, rates.round(2), 0, 1e-12)
    as_published |= table.layout == "ohlcv" or bool(_IN_PERCENT.fullmatch(table.columns[0]))
    as_published |= rates.min() < _LOWEST_RATE
    monthly = (
        table.columns[0].upper() == "RF" and 25 < median(np.diff(table.days).astype(float)) < 35
    )
    if monthly and largest < 0.02:
        raise InvalidInputError(
            f"{table.source}: RF on monthly dates may be per month or per year. Say which with "
            "--rate-unit monthly or annual."
        )
    if largest == 0 or (_MAYBE_DAILY <= largest <= _SURELY_ANNUAL and not as_published):
        return "annual"
    other = f"{largest / 100:.2%} a year in percent (annual-percent)"
    if largest < _MAYBE_DAILY:
        other = f"{largest * DAY_COUNT:.2%} a year if it is daily (daily)"
    raise InvalidInputError(
        f"{table.source}: the largest rate is {largest:g}. That is {largest:.2%} a year as a "
        f"fraction (annual), and {other}. Say which with --rate-unit."
    )
