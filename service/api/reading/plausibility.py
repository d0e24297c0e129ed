"""Warnings for numbers that are valid, but look like a mistake of units or of data."""

from math import sqrt

import numpy as np

from service.model.arrays import Vector, quantile
from service.model.notice import Notice
from service.model.problem import Problem

# Beyond these, an annual figure for a typical asset is implausible.
_ANNUAL_VOLATILITY = 2.0
_ANNUAL_MEAN = 5.0
_ANNUAL_RATE = 0.5
_OUTLIER_DEVIATIONS = 25.0


def implausible(problem: Problem, periods_per_year: float) -> list[Notice]:
    notices: list[Notice] = []
    forecast, costs = problem.forecast, problem.costs
    volatility = _median(problem.risk.volatility)
    typical = [
        ("volatility", volatility, sqrt(periods_per_year), _ANNUAL_VOLATILITY, "/risk_model"),
        ("mean", _median(np.abs(forecast.mean)), periods_per_year, _ANNUAL_MEAN, "/forecast/mean"),
        (
            "return on cash",
            forecast.risk_free,
            periods_per_year,
            _ANNUAL_RATE,
            "/forecast/risk_free",
        ),
        ("shorting fee", _median(costs.short), periods_per_year, 2 * _ANNUAL_RATE, "/costs/short"),
        ("borrowing fee", costs.borrow, periods_per_year, _ANNUAL_RATE, "/costs/borrow"),
    ]
    for what, size, to_annual, most, pointer in typical:
        if size * to_annual > most:
            message = (
                f"The typical {what} is {size:.3g} per period, which is {size * to_annual:.0%} a "
                f"year at {periods_per_year:g} periods. Send fractions per period, not percent "
                "or annual figures; or set periods_per_year."
            )
            code = "looks_like_percent" if size > most else "looks_annual"
            notices.append(Notice(code, message, pointer))
    if not notices and 0 < 3 * volatility < _median(np.abs(forecast.mean - forecast.risk_free)):
        message = "The typical mean is over three volatilities. Give both for the same period."
        notices.append(Notice("looks_annual", message, "/forecast/mean"))
    fractions = [
        ("half-spread", _median(costs.half_spread), 0.02, "/costs/half_spread"),
        (
            "sum of absolute weights",
            float(np.abs(problem.holdings).sum()),
            20,
            "/portfolio/weights",
        ),
    ]
    if problem.benchmark is not None:
        fractions.append(("benchmark's sum", float(problem.benchmark.sum()), 20, "/benchmark"))
    for what, size, most, pointer in fractions:
        if size > most:
            message = f"The {what} is {size:.3g}. Send fractions, not percent or basis points."
            notices.append(Notice("looks_like_percent", message, pointer))
    return notices + _loose_limits(problem, volatility, periods_per_year) + _outlier(problem)


def _median(values: Vector) -> float:
    return quantile(values, 0.5)


def _loose_limits(problem: Problem, volatility: float, periods_per_year: float) -> list[Notice]:
    notices = []
    for index, limit in enumerate(problem.limits):
        kind, cap = limit.quantity.kind, limit.upper
        if not isinstance(cap, float) or cap == np.inf:
            continue
        if kind == "risk" and cap > 3 * volatility and cap * sqrt(periods_per_year) > 0.75:
            code, hint = "looks_annual", "An annual figure goes in annual_max, as a fraction."
        elif kind == "turnover" and cap > 5:
            code, hint = "looks_annual", "An annual figure goes in annual_max."
        elif kind == "weight" and cap >= 5:
            code, hint = "looks_like_percent", "Send fractions, not percent."
        else:
            continue
        message = f"The limit {limit.name!r} allows {cap:.3g} per period. {hint}"
        notices.append(Notice(code, message, f"/limits/{index}"))
    return notices


def _outlier(problem: Problem) -> list[Notice]:
    mean = problem.forecast.mean
    if mean.size < 3:
        return []
    centre = _median(mean)
    distance = np.abs(mean - centre)
    # The floor keeps sparse or nearly equal forecasts from looking wild.
    spread = max(_median(distance), abs(centre) / 2, 0.01 * _median(problem.risk.volatility))
    worst = int(distance.argmax())
    if distance[worst] <= _OUTLIER_DEVIATIONS * spread:
        return []
    message = (
        f"The mean of {problem.assets[worst]!r} is {mean[worst]:.3g}, while the median is "
        f"{centre:.3g}. Check its unit, or winsorise the forecast."
    )
    return [Notice("forecast_outlier", message, "/forecast/mean")]
