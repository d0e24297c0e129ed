"""Several periods, each of which starts from the weights of the one before."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from service.model import forms
from service.model.arrays import Vector
from service.model.costs import Costs
from service.model.problem import Forecast, Problem
from service.model.program import INTERNAL, Block, Box, ObjectiveTerm, Program, Row, Stages
from service.model.separable_terms import SeparableTerms
from service.model.translation import to_program
from service.model.widening import Widening, widened


class Period(NamedTuple):
    forecast: Forecast
    costs: Costs
    limits: tuple[int, ...]  # which of the plan's hold in it


@dataclass(frozen=True)
class Plan:
    base: Problem  # with every limit once, whichever periods it is for
    periods: tuple[Period, ...]
    terminal: int | None = None  # the limit that fixes the last weights

    @classmethod
    def over_horizon(cls, problem: Problem) -> Self:
        assert problem.horizon is not None
        now, everything = problem.forecast, tuple(range(len(problem.limits)))
        forecasts = (
            replace(
                now,
                mean=now.risk_free + left * (now.mean - now.risk_free),
                mean_uncertainty=left * now.mean_uncertainty,
            )
            for left in problem.horizon.decay ** np.arange(problem.horizon.periods)
        )
        return cls(problem, tuple(Period(x, problem.costs, everything) for x in forecasts))

    def problem(self, t: int, holdings: Vector) -> Problem:
        forecast, costs, own = self.periods[t]
        limits = tuple(self.base.limits[index] for index in own)
        return replace(self.base, holdings=holdings, forecast=forecast, costs=costs, limits=limits)

    def widened(self, widenings: Iterable[Widening]) -> Self:
        return replace(self, base=widened(self.base, widenings))

    @cached_property
    def stages(self) -> Stages:
        """Their parts number the limits as their period's problem does."""
        none = np.zeros(self.base.size)
        later = (_split(self.problem(t, none)) for t in range(1, len(self.periods)))
        return to_program(self.problem(0, self.base.holdings)), *(x for two in later for x in two)

    def place(self, stage: int, part: Row | Block | Box) -> tuple[int, int]:
        """A part's limit among the plan's, and its period."""
        period = (stage + 1) // 2
        return INTERNAL if part.limit == INTERNAL else self.periods[period].limits[
            part.limit
        ], period


def _split(problem: Problem) -> tuple[Program, Program]:
    """What depends on the trades, and on the weights. Holdings of zero make a trade a weight."""
    held = to_program(replace(problem, objective=replace(problem.objective, trade_scale=0.0)))
    own = SeparableTerms.none(np.zeros((3, problem.size)))
    problem.costs.of_trading(problem.holdings).add_to(own, problem.objective.trade_scale)

    def of_trades(part: Row | Block | Box) -> bool:
        if part.limit == INTERNAL:
            return isinstance(part, Box)  # on what is frozen
        return problem.limits[part.limit].quantity.of_trades

    other = forms.TradeCosts(problem.costs.other, problem.holdings)
    scale = problem.objective.trade_scale
    terms = (ObjectiveTerm(other, scale),) if other.shapes and scale > 0 else ()
    traded = Program(own, held.risk, 0.0, (), (), objective_terms=terms).with_parts(
        filter(of_trades, held.parts)
    )
    return traded, held.with_parts(part for part in held.parts if not of_trades(part))
