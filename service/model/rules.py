"""Hard bounds on each weight that no limit states, but that other parts of a problem imply.

The translation enforces them, the last check tests them, and a conflict names those that take part.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from service.errors import listed
from service.model.arrays import Mask, Vector, names_where
from service.model.problem import Problem

LOSS_SALES, FROZEN = "loss_sales", "frozen"
OF_THE_OBJECTIVE = ("budgets", "distance")  # the rules that are part of what is aimed at


class Rule(NamedTuple):
    """lower <= w <= upper, with infinite bounds for the assets that it does not concern."""

    name: str
    lower: Vector
    upper: Vector
    wording: str  # a sentence, with {} for the assets' names

    @property
    def assets(self) -> Mask:
        return (self.lower > -inf) | (self.upper < inf)

    def sentence(self, problem: Problem, assets: Mask) -> str:
        return self.wording.format(listed(names_where(problem.assets, assets)))


def rules_of(problem: Problem) -> list[Rule]:
    """Those that the tax lots, the objective and the frozen assets imply."""
    holdings, tax, frozen = problem.holdings, problem.tax, problem.frozen
    rules = []
    if tax is not None:
        none = np.full(problem.size, inf)
        wording = "No sale of {} can go beyond its tax lots."
        rules.append(Rule("tax_lots", np.where(holdings > 0, 0.0, -inf), none, wording))
        if tax.barred.any():
            wording = (
                "The wash-sale rule bars buying {}, which /tax/loss_sales shows was sold at a loss "
                f"within {tax.rules.wash_sale_days} days; wait for that to pass."
            )
            rules.append(Rule(LOSS_SALES, -none, np.where(tax.barred, holdings, inf), wording))
    if (budgets := problem.objective.budgets) is not None:
        wording = (
            "Risk budgets allow no short position, and none in an asset without a budget, which "
            "bears on {}."
        )
        rules.append(Rule("budgets", *_long_only(budgets > 0, frozen), wording))
    if problem.objective.distance == "relative" and problem.target is not None:
        wording = "The relative distance allows no short position, which bears on {}."
        rules.append(Rule("distance", *_long_only(problem.target > 0, frozen), wording))
    if frozen is not None:
        room = np.where(frozen, 0.0, inf)
        wording = "{} cannot be traded on this date."
        rules.append(Rule(FROZEN, holdings - room, holdings + room, wording))
    return rules


def _long_only(allowed: Mask, frozen: Mask | None) -> tuple[Vector, Vector]:
    """Bounds that allow a long position in some assets, and none in the others. An asset that
    cannot trade is exempt."""
    exempt = np.zeros(allowed.size, dtype=bool) if frozen is None else frozen
    return np.where(exempt, -inf, 0.0), np.where(allowed | exempt, inf, 0.0)
