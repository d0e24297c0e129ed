"""Several periods, each of which starts from the weights of the one before.

A plan maximises the sum of its periods' objectives. A later period's trades z_t = w_t - w_{t-1} are
variables of their own, so that its costs stay separable. That gives the stages

    w_0,  z_1, w_1,  z_2, w_2,  ...

each a program, linked only by those equations. Stage s is of trades if s is odd, and belongs to the
period (s + 1) // 2.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from service.lazy import cached_property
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
        """The plan of a problem with a horizon: its excess means and their uncertainty decay by a
        constant factor in each period, and all else stays."""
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
        """Period t as a problem by itself, starting from these weights."""
        forecast, costs, indices = self.periods[t]
        limits = tuple(self.base.limits[index] for index in indices)
        return replace(self.base, holdings=holdings, forecast=forecast, costs=costs, limits=limits)

    def widened(self, widenings: Iterable[Widening]) -> Self:
        return replace(self, base=widened(self.base, widenings))

    @cached_property
    def stages(self) -> Stages:
        """A constraint's `limit` is its index in its period's problem; see `place`."""
        none = np.zeros(self.base.size)
        later = (_split(self.problem(t, none)) for t in range(1, len(self.periods)))
        return to_program(self.problem(0, self.base.holdings)), *(x for two in later for x in two)

    def place(self, stage: int, part: Row | Block | Box) -> tuple[int, int]:
        """The index among the plan's limits of that stage's constraint, and its period."""
        period = (stage + 1) // 2
        if part.limit == INTERNAL:
            return INTERNAL, period
        return self.periods[period].limits[part.limit], period


def _split(problem: Problem) -> tuple[Program, Program]:
    """A later period's two programs: of its trades, and of its weights. The problem has holdings of
    zero, so that its forms of the trades can take the trades as if those were weights."""
    held = to_program(replace(problem, objective=replace(problem.objective, trade_scale=0.0)))
    separable = SeparableTerms.none(np.zeros((3, problem.size)))
    problem.costs.of_trading(problem.holdings).add_to(separable, problem.objective.trade_scale)

    def of_trades(part: Row | Block | Box) -> bool:
        if part.limit == INTERNAL:
            return isinstance(part, Box)  # a frozen asset, which may not trade
        return problem.limits[part.limit].quantity.of_trades

    other = forms.TradeCosts(problem.costs.other, problem.holdings)
    scale = problem.objective.trade_scale
    terms = (ObjectiveTerm(other, scale),) if other.shapes and scale > 0 else ()
    traded = Program(separable, held.risk, 0.0, (), (), objective_terms=terms).with_parts(
        filter(of_trades, held.parts)
    )
    return traded, held.with_parts(part for part in held.parts if not of_trades(part))
