"""The last check of an answer: its weights against the hard limits as the request stated them.

The solvers' check proves an answer right for the translated program, and so cannot see a fault in
the translation. This one never looks at a program. It reads each limit's value from
`model.evaluation`, which works from the definitions.
"""

from collections.abc import Callable, Iterator
from typing import Any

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

_MOST_FAULTS = 5  # named in the message: enough to trace the fault, and still one sentence


def require_hard_limits(stated: Problem, optimum: Optimum) -> None:
    """Raises `SolverFailedError` unless the optimum keeps the hard limits of `stated`, which are
    the request's, widened only by what the answer reports."""
    weights, states = optimum.weights, optimum.evaluation.limits
    if optimum.problem.limits is not stated.limits:
        states = evaluate(stated, weights).limits
    _withhold_for([*_broken_limits(stated, states), *_broken_rules(stated, weights)])


def require_rules(problem: Problem, weights: Vector) -> None:
    """Raises `SolverFailedError` if the weights break a rule. It is for the weights after orders,
    whose verdict speaks only of the limits."""
    _withhold_for(list(_broken_rules(problem, weights)))


def _withhold_for(faults: list[str]) -> None:
    if faults:
        named = joined(faults[:_MOST_FAULTS])
        raise SolverFailedError(
            f"The answer was withheld, because it fails the last check: {named}. "
            "This is a fault in the service, not in the request. Please report it."
        )


def _broken_limits(problem: Problem, states: list[LimitState]) -> Iterator[str]:
    for limit, form, state in zip(problem.limits, problem.limit_forms, states, strict=True):
        if state.violation and not limit.soft and _BEYOND_TOLERANCE[form](form, state):
            yield f"{label(problem, limit)} is {how_missed(problem, limit, state)}"


def _any_group_beyond(_: forms.GroupSums, state: LimitState) -> bool:
    assert state.group_violations is not None
    return bool(state.group_violations.max() > HARD_TOLERANCE + ROUNDING)


def _any_asset_beyond(state: LimitState, divisors: Vector | None) -> bool:
    """Participation divides a trade by a volume, and its rounding error with it."""
    assert state.asset_violations is not None
    rounding = ROUNDING if divisors is None else ROUNDING / divisors
    return bool((state.asset_violations > HARD_TOLERANCE + rounding).any())


def _value_beyond(form: SingleValued, state: LimitState) -> bool:
    scale = form.scale()
    return state.violation > hard_tolerance(scale) + ROUNDING * max(scale, abs(state.value))


# Whether a violation is past the solvers' tolerance, plus the rounding error of computing it again.
_BEYOND_TOLERANCE: forms.FormTable[Callable[[Any, LimitState], bool]] = forms.FormTable(
    {
        forms.GroupSums: _any_group_beyond,
        forms.Elementwise: lambda form, state: _any_asset_beyond(state, form.size),
        forms.NonzeroSize: lambda _, state: _any_asset_beyond(state, None),
        forms.Form: _value_beyond,
    }
)


def _broken_rules(problem: Problem, weights: Vector) -> Iterator[str]:
    for rule in rules_of(problem):
        outside = np.maximum(rule.lower - weights, weights - rule.upper) > HARD_TOLERANCE
        if outside.any():
            yield f"it ignores this rule: {rule.sentence(problem, outside).removesuffix('.')}"
