"""Warn of bounds that look like amounts, percentages or annual figures instead of fractions.

One rule serves every kind of limit and both of its sides. Each quantity has a size that no real
mandate's bound reaches, and a bound of that size or more, of either sign, is warned of. Such a
bound usually limits nothing, so the answer alone would not show the mistake.
"""

from collections.abc import Sequence
from math import inf, sqrt

import numpy as np

from service.api.reading.plausibility.units import ANNUAL_MEAN, median
from service.model import limits as kinds
from service.model.limit import Limit, Quantity
from service.model.notice import Notice
from service.model.risk import Factors

# A weight or a sum of weights of 5 times the portfolio's value is more likely 5%. A kind that is
# not listed has that size.
_IMPLAUSIBLE = 5.0
_BY_KIND = {
    "leverage": 100.0,  # 130/30 is written 160, and a bond book may well have 20
    "min_holding": 1.5,
    "min_trade": 1.5,
    "trading_cost": 0.2,
    "liquidation_cost": 0.2,
    "scenario_risk": 1.0,
    "realized_gain": 1.0,  # no sale gains more than the portfolio is worth
    **dict.fromkeys(("holdings_count", "trades_count", "effective_holdings"), inf),  # no unit
}
_FORCED = 2.0  # a bound that forces a position, unlike one that allows it, is suspect from here
_EXPOSURE = 100.0  # times the largest coefficient: more than any leverage would give
_AMOUNT = 1000.0  # no percentage is this large, so it is currency or shares


def check_limits(
    limits: Sequence[Limit], volatility: float, periods: float, factors: Factors | None = None
) -> list[Notice]:
    """`volatility` is a typical asset's, per period; `periods` counts those in a year."""
    notices = []
    for limit in limits:
        threshold = _implausible_size(limit.quantity, volatility, periods, factors)
        for side, bound in ((-1, limit.lower), (1, limit.upper)):
            if (value := _suspect_value(bound, side, threshold, limit.quantity)) is not None:
                notices.append(_notice(limit, side, value))
                break
        above = getattr(limit.quantity, "above", 0.0)
        if above >= 1:
            message = f"`above` is {above:g} times the portfolio's value. Send a fraction of it."
            code = "looks_like_amount" if above >= _AMOUNT else "looks_like_percent"
            notices.append(Notice(code, message, f"{limit.source.pointer}/above"))
    return notices


def _implausible_size(
    quantity: Quantity, volatility: float, periods: float, factors: Factors | None
) -> float:
    """The size, per period, from which a bound on this quantity is suspect."""
    match quantity:
        case kinds.Volatility(active=True):
            return max(volatility, 0.25 / sqrt(periods))
        case kinds.Volatility():
            return max(3 * volatility, 0.75 / sqrt(periods))
        case kinds.ExpectedReturn():
            return ANNUAL_MEAN / periods
        case kinds.Weight(active=True) | kinds.Group(active=True):
            return 1.5
        case kinds.Leverage(side="short"):
            return 10.0
        case kinds.LinearExposure(coefficients=given) if not ((given == 0) | (given == 1)).all():
            return _EXPOSURE * float(np.abs(given).max())
        case kinds.FactorExposure(factor=j) | kinds.FactorBeta(factor=j):
            # Loadings are taken to be standardised, unless they are known to be larger.
            largest = float(np.abs(factors.loadings[:, j]).max()) if factors else 1.0
            return _EXPOSURE * max(largest, 1.0)
    return _BY_KIND.get(quantity.kind, _IMPLAUSIBLE)


def _suspect_value(
    bound: float | np.ndarray, side: int, threshold: float, quantity: Quantity
) -> float | None:
    """The bound's median entry if its size reaches `threshold`; or else an entry so large that it
    can only be an amount; or None. `side` is -1 for a min and 1 for a max."""
    typical = median(bound)
    forces = side * typical < 0 and threshold == _IMPLAUSIBLE and not quantity.periodic
    if abs(typical) >= (_FORCED if forces else threshold):
        return typical
    if isinstance(bound, np.ndarray):
        sizes = np.abs(bound)
        if (amounts := (sizes >= max(threshold, _AMOUNT / 10)) & (sizes < inf)).any():
            return float(bound[amounts.argmax()])
    return None


def _notice(limit: Limit, side: int, value: float) -> Notice:
    quantity, field, name = limit.quantity, limit.source.field(side), "max" if side > 0 else "min"
    written = value * field.scale
    whole = "volume" if quantity.kind == "participation" else "portfolio's value"
    code, hint = "looks_like_percent", "Send fractions, not percent or amounts."
    if abs(written) >= _AMOUNT:
        code = "looks_like_amount"
        hint = f"Bounds are on fractions of the {whole}, so divide an amount by that."
    elif quantity.periodic:
        code = "looks_annual"
        if not field.annual and (name == "min") == (quantity.kind == "expected_return"):
            hint = f"An annual figure goes in annual_{name}, as a fraction."
    unit = " a year" if field.annual else " per period" * quantity.periodic
    message = (
        f"The {quantity.kind} limit at {limit.source.pointer} has a {name} of "
        f"{written:,.6g}{unit}. {hint}"
    )
    return Notice(code, message, limit.source.pointer)
