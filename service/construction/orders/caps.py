"""The hard limits that the local search knows only by a linear model, in their true form."""

from math import inf
from typing import NamedTuple

from service.construction.orders.grid import SLACK
from service.model import forms
from service.model.arrays import Vector
from service.model.problem import Problem


class Cap(NamedTuple):
    """form(w) <= upper."""

    form: forms.ScenarioRisk | forms.LargeHoldingsSum
    upper: float

    def holds(self, weights: Vector) -> bool:
        return self.form.value(weights) <= self.upper + SLACK * self.form.scale()


def caps_of(problem: Problem) -> list[Cap]:
    """The hard limits on scenario risk and on large holdings."""
    return [
        Cap(form, float(limit.upper))
        for limit, form in zip(problem.limits, problem.limit_forms, strict=True)
        if isinstance(form, forms.ScenarioRisk | forms.LargeHoldingsSum)
        and not limit.soft
        and limit.upper < inf
    ]
