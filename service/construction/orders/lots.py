"""Which tax lots orders sell, and what they owe.

This shares nothing with the optimisation's model of tax: it goes lot by lot, in decimal currency.
"""

from collections import defaultdict
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from service.model.account import as_written
from service.model.arrays import Vector
from service.model.tax import Tax


class Sale(NamedTuple):
    """What an order sells of one tax lot. The gain and the tax are in currency."""

    id: str
    shares: Decimal
    gain: Decimal
    long_term: bool
    tax: Decimal
    wash_sale: bool  # the loss is disallowed
    lot: int  # its index among the account's tax lots


def sales(tax: Tax, orders: Vector) -> dict[int, list[Sale]]:
    """The sales that `orders` (n,), in shares, make: by asset, in the order in which lots are
    sold. Call it in the decimal context `EXACT_ARITHMETIC`."""
    by_asset = defaultdict(list)
    for lot in np.flatnonzero(orders[tax.lots.assets] < 0).tolist():
        by_asset[int(tax.lots.assets[lot])].append(lot)
    return {i: _sold(tax, lots, tax.account.prices[i], -orders[i]) for i, lots in by_asset.items()}


def _sold(tax: Tax, asset_lots: list[int], price: float, shares: float) -> list[Sale]:
    """Sells `shares` of one asset from its lots: least tax per share first, and then least gain."""
    lots, rules, window = tax.lots, tax.rules, tax.rules.wash_sale_days
    recent = {lot for lot in asset_lots if window and lots.ages[lot] <= window}
    per_share = []
    for lot in asset_lots:
        gain = as_written(price) - as_written(lots.basis[lot])
        long_term = bool(lots.holding_periods[lot] > rules.long_term_days)
        # A loss is disallowed if any other lot of the asset is recent.
        washed = gain < 0 and len(recent) > (1 if lot in recent else 0)
        rate = rules.long_term_rate if long_term else rules.short_term_rate
        per_share.append((0 if washed else gain * as_written(rate), gain, lot, long_term, washed))
    sold, left = [], as_written(shares)
    for owed, gain, lot, long_term, washed in sorted(per_share):
        if (taken := min(left, as_written(lots.shares[lot]))) > 0:
            sale = Sale(
                id=lots.ids[lot],
                shares=taken,
                gain=taken * gain,
                long_term=long_term,
                tax=taken * owed,
                wash_sale=washed,
                lot=lot,
            )
            sold.append(sale)
            left -= taken
    return sold
