"""The last check of an answer: its weights against the hard limits as the request stated them.

The solvers' check proves an answer right for the translated program, and so cannot see a fault in
the translation. This one never looks at a program. It reads each limit's value from
`model.evaluation`, which works from the definitions.
"""

from collections.abc import Iterator

import numpy as np

from service.construction.optimum import Optimum
from service.errors import SolverFailedError
from service.model import forms
from service.model.arrays import Vector
from service.model.evaluation import ROUNDING, LimitState, SingleValued, evaluate
from service.model.problem import Problem
from service.model.program import HARD_TOLERANCE, hard_tolerance
from service.model.rules import rules_of
from service.model.wording import how_missed, joined, label


def require_hard_limits(stated: Problem, optimum: Optimum) -> None:
    """Raises `SolverFailedError` unless the optimum keeps the hard limits of `stated`, which are
    the request's, widened only by what the answer reports."""
    weights, states = optimum.weights, optimum.evaluation.limits
    if optimum.problem.limits is not stated.limits:
        states = evaluate(stated, weights).limits
    _withhold_for([*_broken_limits(stated, states), *_broken_rules(stated, weights)])


def require_rules(problem: Problem, weights: Vector) -> None:
    """For the weights after orders, whose verdict speaks only of the limits."""
    _withhold_for(list(_broken_rules(problem, weights)))


def _withhold_for(faults: list[str]) -> None:
    if faults:
        raise SolverFailedError(
            f"The answer was withheld, because it fails the last check: {joined(faults[:5])}. "
            "This is a fault in the service, not in the request. Please report it."
        )


def _broken_limits(problem: Problem, states: list[LimitState]) -> Iterator[str]:
    for limit, form, state in zip(problem.limits, problem.limit_forms, states, strict=True):
        if state.violation and not limit.soft and _beyond_tolerance(form, state):
            yield f"{label(problem, limit)} is {how_missed(problem, limit, state)}"


def _beyond_tolerance(form: forms.Form, state: LimitState) -> bool:
    """The tolerance is the solvers' own, plus the rounding error of computing the value again."""
    if state.group_violations is not None:
        return bool(state.group_violations.max() > HARD_TOLERANCE + ROUNDING)
    if state.asset_violations is not None:
        # Participation divides a trade by a volume, and its rounding error with it.
        sizes = form.size if isinstance(form, forms.Elementwise) and form.size is not None else 1.0
        return bool((state.asset_violations > HARD_TOLERANCE + ROUNDING / sizes).any())
    assert isinstance(form, SingleValued)
    unit = form.scale()
    return state.violation > hard_tolerance(unit) + ROUNDING * max(unit, abs(state.value))


def _broken_rules(problem: Problem, weights: Vector) -> Iterator[str]:
    for rule in rules_of(problem):
        outside = np.maximum(rule.lower - weights, weights - rule.upper) > HARD_TOLERANCE
        if outside.any():
            yield f"it ignores this rule: {rule.sentence(problem, outside).removesuffix('.')}"
