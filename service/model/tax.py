"""Tax lots, and the tax and gain of a sale as functions of the weights.

Selling a weight x of a lot realises the gain x (1 - basis / price), which is taxed at the lot's
short-term or long-term rate. Each asset's lots are sold least tax first, and then highest basis
first. So tax and gain are piecewise linear in each weight, with a kink where each lot runs out.
"""

import datetime
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from service.lazy import cached_property
from service.model.account import Account, TaxLots
from service.model.arrays import Mask, Matrix, Vector
from service.model.forms import LotSum


class TaxRules(NamedTuple):
    date: datetime.date
    short_term_rate: float
    long_term_rate: float
    long_term_days: int  # a lot that has been held for longer is long-term
    wash_sale_days: int  # a lot that is no older counts as recent; 0 turns the rule off


class _LotTable(NamedTuple):
    """A column for each asset, with its lots in their order of sale. L is the most lots of any."""

    edges: Matrix  # (L + 1, n) the weight that is left as each lot's sale begins, and at the end
    gains: Matrix  # (L, n) per unit of value sold
    taxes: Matrix  # (L, n) per unit of value sold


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
        """The tax on the sales that reach given weights, as a fraction of value."""
        return LotSum(self._table.edges, self._table.taxes)

    @cached_property
    def gain(self) -> LotSum:
        """The gain that those sales realise, as a fraction of value, without the losses that a
        wash sale disallows."""
        return LotSum(self._table.edges, self._table.gains)

    def _gains_and_taxes(self) -> tuple[Vector, Vector]:
        """For each lot, the gain and the tax per unit of value sold. A loss counts as 0 if another
        lot of the same asset is recent, since selling it would be a wash sale."""
        lots, rules, size = self.lots, self.rules, self.account.prices.size
        recent = (lots.ages <= rules.wash_sale_days) & (rules.wash_sale_days > 0)
        another_is_recent = np.bincount(lots.assets, recent, size)[lots.assets] > recent
        gains = 1 - lots.basis / self.account.prices[lots.assets]
        gains = np.where(another_is_recent, np.maximum(gains, 0), gains)
        long_term = lots.holding_periods > rules.long_term_days
        return gains, gains * np.where(long_term, rules.long_term_rate, rules.short_term_rate)

    @cached_property
    def _table(self) -> _LotTable:
        lots, size = self.lots, self.account.prices.size
        gains, taxes = self._gains_and_taxes()
        order = np.lexsort((-lots.basis, taxes, lots.assets))
        owners, counts = lots.assets[order], np.bincount(lots.assets, minlength=size)
        firsts, depth = np.cumsum(counts) - counts, max(int(counts.max()), 1)
        # Each lot's shares go in its asset's column, and are summed from the last lot upwards.
        shares_left = np.zeros((depth + 1, size))
        shares_left[np.arange(order.size) - firsts[owners], owners] = lots.shares[order]
        shares_left = np.cumsum(shares_left[::-1], axis=0)[::-1]
        edges = self.account.weights * (shares_left / np.where(counts > 0, shares_left[0], 1.0))
        # An asset with fewer lots repeats its last one's rates, and so has no more kinks.
        entries = np.minimum(np.arange(depth)[:, None], counts - 1) + firsts
        entries[:, counts == 0] = order.size  # an asset without lots gets the appended rate of 0
        gains, taxes = (np.append(rates[order], 0.0)[entries] for rates in (gains, taxes))
        return _LotTable(edges, gains, taxes)
