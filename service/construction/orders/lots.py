"""Which tax lots orders sell, and what they owe.

This shares nothing with the optimisation's model of tax: it goes lot by lot, in decimal currency.
"""

from collections import defaultdict
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from service.model.arrays import Vector
from service.model.tax import Tax


class Sale(NamedTuple):
    id: str
    shares: Decimal
    gain: Decimal
    long_term: bool
    tax: Decimal
    wash_sale: bool


def as_written(number: float) -> Decimal:
    return Decimal(repr(float(number)))


def sales(tax: Tax, orders: Vector) -> dict[int, list[Sale]]:
    """By asset, in the order in which they are sold."""
    by_asset = defaultdict(list)
    for lot in np.flatnonzero(orders[tax.lots.assets] < 0).tolist():
        by_asset[int(tax.lots.assets[lot])].append(lot)
    return {i: _sold(tax, lots, tax.account.prices[i], -orders[i]) for i, lots in by_asset.items()}


def _sold(tax: Tax, own: list[int], price: float, shares: float) -> list[Sale]:
    lots, rules, window = tax.lots, tax.rules, tax.rules.wash_sale_days
    recent = {lot for lot in own if window and lots.ages[lot] <= window}
    per_share = []
    for lot in own:
        gain = as_written(price) - as_written(lots.basis[lot])
        long_term, washed = (
            bool(lots.holding_periods[lot] > rules.long_term_days),
            gain < 0 and recent > {lot} & recent,
        )
        rate = rules.long_term_rate if long_term else rules.short_term_rate
        per_share.append((0 if washed else gain * as_written(rate), gain, lot, long_term, washed))
    sold, left = [], as_written(shares)
    for owed, gain, lot, long_term, washed in sorted(per_share):
        if (taken := min(left, as_written(lots.shares[lot]))) > 0:
            sold.append(Sale(lots.ids[lot], taken, taken * gain, long_term, taken * owed, washed))
            left -= taken
    return sold
