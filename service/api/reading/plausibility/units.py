"""Warnings for numbers that are valid, but look like a mistake of units or of data.

`periods` counts periods per year. A route that is not told it passes None, and then only what is
implausible even for a whole year is reported.
"""

from collections.abc import Sequence
from math import inf, log

import numpy as np

from service.model.arrays import Matrix, Vector, quantile
from service.model.notice import Notice
from service.model.wording import percent

# Beyond these, an annual figure for a typical asset is implausible.
_ANNUAL_VOLATILITY = 1.5
ANNUAL_MEAN = 5.0
_ANNUAL_RATE = 0.5
# A typical half-spread, or another cost or fee, beyond these is more likely in percent or currency.
_WIDEST_HALF_SPREAD, _HIGHEST_COST = 0.02, 0.06
# A typical asset's volume, in currency. It is high enough to allow for yen and won.
_LARGEST_VOLUME = 1e12
# The value that is assumed if a request gives none. It is low, so as not to warn wrongly.
_SMALL_PORTFOLIO = 1e6
# In median absolute deviations. It is high, so that forecasts with heavy tails are not warned of.
_OUTLIER_DEVIATIONS = 25.0
# A universe's typical fee for borrowing shares or cash, a year. Only single names cost more.
_ANNUAL_FEE = 0.2
_LARGEST_SHARES = 1e9  # traded in a day, by a typical asset
_LARGE_COUNT = 1000.0  # a ratio to the portfolio's value is seldom this large, and a whole number
_BENCHMARK_CASH = 0.005  # less is rounding, or a member too small to move a tracking error


def median(values: Matrix | float) -> float:
    """The median of the finite values, or 0 if none is finite."""
    if not isinstance(values, np.ndarray):
        return values if abs(values) < inf else 0.0
    known = values[np.isfinite(values)]
    return quantile(known, 0.5) if known.size else 0.0


def _check_annualised(
    what: str, size: float, periods: float | None, most: float, pointer: str, power: float = 1.0
) -> list[Notice]:
    """Warns if `size`, which is per period, exceeds `most` once it is annualised. `power` is that
    of time with which it grows: 1 for a rate, and 0.5 for a volatility."""
    annual = size * (periods or 1.0) ** power
    if annual <= most:
        return []
    message = f"The typical {what} is {size:.3g} per period. Send fractions, not percent."
    if periods is not None:
        message = (
            f"The typical {what} is {size:.3g} per period, which is {annual:.0%} a year at "
            f"{periods:g} periods. Send fractions per period, not percent or annual figures"
            f"{'' if pointer.startswith(('/policy', '/stress')) else '; or set periods_per_year'}."
        )
    return [Notice("looks_like_percent" if size > most else "looks_annual", message, pointer)]


def check_volatility(volatility: float, periods: float | None, pointer: str) -> list[Notice]:
    most = _ANNUAL_VOLATILITY if periods else 0.99  # a matrix of correlations has 1
    return _check_annualised("volatility", volatility, periods, most, pointer, power=0.5)


def check_mean(
    mean: Matrix | float, periods: float | None, pointer: str, what: str = "mean"
) -> list[Notice]:
    return _check_annualised(what, median(np.abs(mean)), periods, ANNUAL_MEAN, pointer)


def check_against_volatility(
    what: str, size: float, volatility: float, pointer: str, most: float = 3.0
) -> list[Notice]:
    if not 0 < most * volatility < size:
        return []
    message = f"The {what} is over {most:g} volatilities. Give both for the same period."
    return [Notice("looks_annual", message, pointer)]


def check_cash_return(rate: float, periods: float | None, pointer: str) -> list[Notice]:
    return _check_annualised("return on cash", abs(rate), periods, _ANNUAL_RATE, pointer)


def check_fees(short: Vector, borrow: float, periods: float, at: str) -> list[Notice]:
    """Where only the names that are hard to borrow have a fee, it may be five times as high."""
    return [
        *(
            _check_annualised("shorting fee", median(short), periods, _ANNUAL_FEE, f"{at}/short")
            or _check_annualised(
                "shorting fee", median(short[short > 0]), periods, 5 * _ANNUAL_FEE, f"{at}/short"
            )
        ),
        *_check_annualised("borrowing fee", borrow, periods, _ANNUAL_FEE, f"{at}/borrow"),
    ]


def check_fraction(what: str, size: float, most: float, pointer: str) -> list[Notice]:
    if size <= most:
        return []
    message = f"The {what} is {size:.4g}. Send fractions, not percent, basis points or amounts."
    return [Notice("looks_like_percent", message, pointer)]


def check_half_spread(half_spread: Matrix, pointer: str) -> list[Notice]:
    return check_fraction("typical half-spread", median(half_spread), _WIDEST_HALF_SPREAD, pointer)


def check_sided_rates(buy: Vector | None, sell: Vector | None, at: str) -> list[Notice]:
    given = {name: x[x > 0] for name, x in (("buy", buy), ("sell", sell)) if x is not None}
    return [
        notice
        for name, rates in given.items()
        for notice in check_fraction(
            f"typical cost to {name}", median(rates), _HIGHEST_COST, f"{at}/{name}"
        )
    ]


def check_fixed_fees(fixed: Vector | None, at: str) -> list[Notice]:
    if fixed is None or (fee := median(fixed[fixed > 0])) <= _HIGHEST_COST:
        return []
    message = (
        f"The typical fee for an order is {fee:.4g} times the portfolio's value. An amount of "
        "money goes in fixed_currency."
    )
    return [Notice("looks_like_amount", message, f"{at}/fixed")]


def check_holdings(weights: Vector, pointer: str) -> list[Notice]:
    return check_fraction("sum of absolute weights", float(np.abs(weights).sum()), 20, pointer)


def check_benchmark(benchmark: Vector | None, pointer: str = "/benchmark") -> list[Notice]:
    return [] if benchmark is None else check_benchmark_sum(float(benchmark.sum()), pointer)


def check_benchmark_sum(total: float, pointer: str) -> list[Notice]:
    """A sum of 0 is a benchmark of cash, or a long-short one, and is meant."""
    if notices := check_fraction("benchmark's sum", total, 20, pointer):
        return notices
    if min(abs(total - 1), abs(total)) <= _BENCHMARK_CASH:
        return []
    message = (
        f"The benchmark's weights add up to {percent(total, 4)}, so the other "
        f"{percent(1 - total, 4)} is taken as cash. If members were left out, active risk and "
        "return are not those against the real benchmark: add them to the assets, with a weight "
        "limit of 0 if they may not be held."
    )
    return [Notice("benchmark_in_cash", message, pointer)]


def check_volume(
    volume: Vector | None, value: float | None, prices: Vector | None, periods: float
) -> list[Notice]:
    """Volume is given in multiples of the portfolio's value. It is suspect if it implies more money
    or more shares than a market trades, or if it is in large whole numbers."""
    if volume is None:
        return []
    typical, days = median(volume), max(252 / periods, 1.0)
    too_much = typical * (value or _SMALL_PORTFOLIO) > _LARGEST_VOLUME
    if value is not None and prices is not None:
        too_much = too_much or median(volume * value / prices) > days * _LARGEST_SHARES
    if not too_much and (typical < _LARGE_COUNT or np.count_nonzero(volume % 1)):
        return []
    message = (
        f"The typical volume is {typical:,.6g} times the portfolio's value, so impact and "
        "participation hardly count. If that is in shares or currency, divide the value traded by "
        "the portfolio's."
    )
    return [Notice("looks_like_amount", message, "/costs/volume")]


def check_half_life(half_life: float, at: str) -> list[Notice]:
    if half_life >= 1:
        return []
    message = (
        f"A half-life of {half_life:g} periods forgets almost at once. If that is a decay factor, "
        f"its half-life is {log(0.5) / log(half_life):.3g}."
    )
    return [Notice("looks_like_decay", message, f"{at}/half_life")]


def check_outlier(
    mean: Matrix, assets: Sequence[str], volatility: float, pointer: str
) -> list[Notice]:
    """`mean` is one forecast, or a history of them."""
    if len(assets) < 3:
        return []
    centre = median(mean)
    distance = np.fmax(np.abs(mean - centre), -inf)  # a gap is no outlier
    # The floor keeps sparse or nearly equal forecasts from looking wild.
    spread = max(median(distance), abs(centre) / 2, 0.01 * volatility)
    worst = int(distance.argmax())
    if distance.flat[worst] <= _OUTLIER_DEVIATIONS * spread:
        return []
    row, asset = divmod(worst, len(assets))
    message = (
        f"The mean of {assets[asset]!r} is {mean.flat[worst]:.3g}, while the median is "
        f"{centre:.3g}. Check its unit, or winsorise the forecast."
    )
    place = pointer if mean.ndim == 1 else f"{pointer}/{row}/{asset}"
    return [Notice("forecast_outlier", message, place)]
