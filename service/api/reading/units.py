"""Warnings for numbers that are valid, but look like a mistake of units or of data.

`periods` counts periods per year. A route that is not told it passes None, and then only what is
implausible even for a whole year is reported.
"""

from collections.abc import Sequence
from math import inf, log, sqrt

import numpy as np

from service.model.arrays import Matrix, Vector, quantile
from service.model.limit import Limit
from service.model.limits import Linear
from service.model.notice import Notice

# Beyond these, an annual figure for a typical asset is implausible.
_ANNUAL_VOLATILITY = 1.5
_ANNUAL_MEAN = 5.0
_ANNUAL_RATE = 0.5
_WIDEST_HALF_SPREAD, _DEAREST = 0.02, 0.06
# In currency. The first allows for yen and won, and the second stands in for an unknown value.
_LARGEST_VOLUME, _SMALL_PORTFOLIO = 1e12, 1e6
_OUTLIER_DEVIATIONS = 25.0
# By kind, a min and a max that are more likely percentages than fractions.
_PERCENT_BOUNDS = {
    **dict.fromkeys(("weight", "trade", "cash", "linear", "group"), (2.0, 5.0)),
    **dict.fromkeys(("participation", "concentration"), (inf, 5.0)),
    **dict.fromkeys(("min_holding", "min_trade"), (1.5, inf)),
    "leverage": (inf, 100.0),
    "trading_cost": (inf, 0.2),
    "scenario_risk": (inf, 1.0),
}


def median(values: Matrix | float) -> float:
    """Of those that are finite; 0 if none is."""
    if not isinstance(values, np.ndarray):
        return values if abs(values) < inf else 0.0
    known = values[np.isfinite(values)]
    return quantile(known, 0.5) if known.size else 0.0


def _per_period(
    what: str, size: float, periods: float | None, most: float, pointer: str, power: float = 1.0
) -> list[Notice]:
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
    return _per_period("volatility", volatility, periods, most, pointer, 0.5)


def check_mean(
    mean: Matrix | float, periods: float | None, pointer: str, what: str = "mean"
) -> list[Notice]:
    return _per_period(what, median(np.abs(mean)), periods, _ANNUAL_MEAN, pointer)


def check_against_volatility(
    what: str, size: float, volatility: float, pointer: str, most: float = 3.0
) -> list[Notice]:
    if not 0 < most * volatility < size:
        return []
    message = f"The {what} is over {most:g} volatilities. Give both for the same period."
    return [Notice("looks_annual", message, pointer)]


def check_cash_return(rate: float, periods: float | None, pointer: str) -> list[Notice]:
    return _per_period("return on cash", abs(rate), periods, _ANNUAL_RATE, pointer)


def check_fees(short: Vector, borrow: float, periods: float, at: str) -> list[Notice]:
    return [
        *_per_period("shorting fee", median(short), periods, 2 * _ANNUAL_RATE, f"{at}/short"),
        *_per_period("borrowing fee", borrow, periods, _ANNUAL_RATE, f"{at}/borrow"),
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
            f"typical cost to {name}", median(rates), _DEAREST, f"{at}/{name}"
        )
    ]


def check_fixed_fees(fixed: Vector | None, at: str) -> list[Notice]:
    if fixed is None or (fee := median(fixed[fixed > 0])) <= _DEAREST:
        return []
    message = (
        f"The typical fee for an order is {fee:.4g} times the portfolio's value. An amount of "
        "money goes in fixed_currency."
    )
    return [Notice("looks_like_amount", message, f"{at}/fixed")]


def check_holdings(weights: Vector, pointer: str) -> list[Notice]:
    return check_fraction("sum of absolute weights", float(np.abs(weights).sum()), 20, pointer)


def check_benchmark(benchmark: Vector | None) -> list[Notice]:
    total = 0.0 if benchmark is None else float(benchmark.sum())
    return check_fraction("benchmark's sum", total, 20, "/benchmark")


def check_volume(volume: Vector | None, value: float | None) -> list[Notice]:
    typical = 0.0 if volume is None else median(volume)
    if typical * (value or _SMALL_PORTFOLIO) <= _LARGEST_VOLUME:
        return []
    message = (
        f"The typical volume is {typical:.3g} times the portfolio's value. Divide the value traded "
        "by the portfolio's, instead of sending currency or shares."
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


def check_limits(limits: Sequence[Limit], volatility: float, periods: float) -> list[Notice]:
    notices = []
    for limit in limits:
        for side, bound in ((-1, limit.lower), (1, limit.upper)):
            if (size := median(bound)) > 0 and _suspect(limit, side, size, volatility, periods):
                field, name = limit.source.field(side), "max" if side > 0 else "min"
                code = "looks_annual" if limit.quantity.periodic else "looks_like_percent"
                hint = "Send fractions, not percent."
                if limit.quantity.periodic and not field.annual:
                    hint = f"An annual figure goes in annual_{name}, as a fraction."
                unit = " a year" if field.annual else " per period" * limit.quantity.periodic
                message = (
                    f"The {limit.quantity.kind} limit at {limit.source.pointer} has a {name} of "
                    f"{size * field.scale:.3g}{unit}. {hint}"
                )
                notices.append(Notice(code, message, limit.source.pointer))
                break
    return notices


def _suspect(limit: Limit, side: int, size: float, volatility: float, periods: float) -> bool:
    match limit.quantity.kind:
        case "risk" if limit.quantity.active:
            return size > volatility and size * sqrt(periods) > 0.25
        case "weight" | "group" if limit.quantity.active:
            return size > 1.5
        case "risk":
            return size > 3 * volatility and size * sqrt(periods) > 0.75
        case "turnover":
            return size > 5
        case "expected_return":
            return side < 0 and size * periods > _ANNUAL_MEAN
        case "leverage" if getattr(limit.quantity, "side", "") == "short":
            return size >= 10
    if size < _PERCENT_BOUNDS.get(limit.quantity.kind, (inf, inf))[side > 0]:
        return False
    # Other coefficients than a group's have a unit of their own.
    quantity = limit.quantity
    return not isinstance(quantity, Linear) or bool(np.isin(quantity.coefficients, (0, 1)).all())
