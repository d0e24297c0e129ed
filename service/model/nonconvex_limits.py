"""The kinds of limit that need a search. `forms/nonconvex.py` defines what each one bounds."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from service.model import forms
from service.model.arrays import Indices
from service.model.limit import Limit, Quantity
from service.model.separable_terms import Centre

if TYPE_CHECKING:
    from service.model.problem import Problem


class MinHolding(Quantity):
    kind = "min_holding"
    noun = "size of holdings"
    per_asset = True
    convex = False

    def form(self, problem: "Problem") -> forms.NonzeroSize:
        return forms.NonzeroSize(Centre.ZERO, problem.centres[Centre.ZERO])


class MinTrade(Quantity):
    kind = "min_trade"
    noun = "size of trades"
    per_asset = True
    convex = False

    def form(self, problem: "Problem") -> forms.NonzeroSize:
        return forms.NonzeroSize(Centre.HOLDINGS, problem.holdings)


class HoldingsCount(Quantity):
    kind = "holdings_count"
    noun = "number of holdings"
    fraction = False
    convex = False

    def form(self, problem: "Problem") -> forms.NonzeroCount:
        return forms.NonzeroCount(Centre.ZERO, problem.centres[Centre.ZERO])


class TradesCount(Quantity):
    kind = "trades_count"
    noun = "number of trades"
    fraction = False
    convex = False

    def form(self, problem: "Problem") -> forms.NonzeroCount:
        return forms.NonzeroCount(Centre.HOLDINGS, problem.holdings)


@dataclass(frozen=True)
class LargeHoldings(Quantity):
    kind = "large_holdings"
    convex = False
    above: float
    by: str | None = None
    members: Indices | None = None  # each asset's group; -1 for none

    def form(self, problem: "Problem") -> forms.LargeHoldingsSum:
        # An asset in no group stands alone.
        members = np.full(problem.size, -1) if self.members is None else self.members.copy()
        alone = members < 0
        members[alone] = members.max() + 1 + np.arange(np.count_nonzero(alone))
        net, origin = forms.SIDES["net"], problem.centres[Centre.ZERO]
        groups = forms.GroupSums(members, int(members.max()) + 1, net, Centre.ZERO, origin)
        return forms.LargeHoldingsSum(groups, self.above)

    def subject(self, problem: "Problem", limit: Limit) -> str:
        return f"sum of holdings{f' by {self.by!r}' if self.by else ''} above {self.above:g}"


class RealizedGain(Quantity):
    kind = "realized_gain"
    noun = "realised gain"
    convex = False

    def form(self, problem: "Problem") -> forms.LotSum:
        assert problem.tax is not None
        return problem.tax.gain
