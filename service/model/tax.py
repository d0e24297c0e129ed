"""Tax lots, and the tax and gain of a sale as functions of the weights."""

import datetime
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from service.model.account import Account, TaxLots
from service.model.arrays import Mask, Matrix
from service.model.forms import LotSum


class TaxRules(NamedTuple):
    date: datetime.date
    short_term_rate: float
    long_term_rate: float
    long_term_days: int
    wash_sale_days: int


@dataclass(frozen=True)
class Tax:
    account: Account  # which has tax lots
    rules: TaxRules
    barred: Mask  # sold at a loss so lately that they may not be bought

    @property
    def lots(self) -> TaxLots:
        assert self.account.tax_lots is not None
        return self.account.tax_lots

    @cached_property
    def tax(self) -> LotSum:
        return LotSum(*self._table[::2])

    @cached_property
    def gain(self) -> LotSum:
        """Without the losses that a wash sale disallows."""
        return LotSum(*self._table[:2])

    @cached_property
    def _table(self) -> tuple[Matrix, Matrix, Matrix]:
        """Edges, gains and taxes, with each asset's lots in a column in their order of sale."""
        lots, rules, size = self.lots, self.rules, self.account.prices.size
        recent = (lots.ages <= rules.wash_sale_days) & (rules.wash_sale_days > 0)
        washed = np.bincount(lots.assets, recent, size)[lots.assets] > recent
        gains = 1 - lots.basis / self.account.prices[lots.assets]
        gains = np.where(washed, np.maximum(gains, 0), gains)
        long = lots.holding_periods > rules.long_term_days
        taxes = gains * np.where(long, rules.long_term_rate, rules.short_term_rate)
        order = np.lexsort((-lots.basis, taxes, lots.assets))
        owners, counts = lots.assets[order], np.bincount(lots.assets, minlength=size)
        firsts, depth = np.cumsum(counts) - counts, max(int(counts.max()), 1)
        left = np.zeros((depth + 1, size))
        left[np.arange(order.size) - firsts[owners], owners] = lots.shares[order]
        left = np.cumsum(left[::-1], axis=0)[::-1]
        edges = self.account.weights * (left / np.where(counts > 0, left[0], 1.0))
        # An asset with fewer lots repeats its last one's rates, and so has no more kinks.
        places = np.minimum(np.arange(depth)[:, None], counts - 1) + firsts
        places[:, counts == 0] = order.size
        gains, taxes = (np.append(rates[order], 0.0)[places] for rates in (gains, taxes))
        return edges, gains, taxes
