"""Explain why a program has no solution. Each finding rests on a checked solve.

When a solve fails, three causes are tested in turn:

1. The hard limits cannot hold together (`feasibility.py`). A conflict is then named.
2. The objective is unbounded: within a very wide artificial box, that box has a dual.
3. A solver wrongly took the program for one of those. All the solvers are then tried.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from service.errors import (
    InfeasibleError,
    SolverFailedError,
    TimeLimitError,
    UnboundedError,
    listed,
)
from service.model import forms
from service.model.arrays import Vector, names_where
from service.model.problem import Problem
from service.model.program import Program, Stages, scale_of
from service.model.wording import labels
from service.solvers.advice import ConflictError
from service.solvers.conflicts import find_conflict
from service.solvers.feasibility import refutation
from service.solvers.solution import (
    CheckFailedError,
    LooksUnsolvableError,
    Solution,
    SolveOptions,
    WarmStart,
)
from service.solvers.solve import solve_checked, solve_stages

# An optimum that needs larger weights counts as unbounded. It is far past any real leverage, and a
# tenth of `LARGEST_WEIGHT`, so that a solution on this bound can still pass the check.
_ARTIFICIAL_BOUND = 1e4
_NAMED_WEIGHT = _ARTIFICIAL_BOUND / 10  # past this, a position is named as one that grows
_NEGLIGIBLE_BOX_DUAL = 1e-10  # of the objective's scale: a smaller dual may be rounding error
# A direction is riskless if its variance is below this share of a typical asset's. It is not zero,
# since the ordinary positions beside those that grow carry some risk.
_RISKLESS_VARIANCE = 1e-5


def solve_or_explain(
    problem: Problem, program: Program, options: SolveOptions, warm: WarmStart | None = None
) -> Solution:
    """The checked solution, or an error that says why there is none."""
    try:
        return solve_checked(program, options, warm)
    except CheckFailedError as error:
        first_error = error
    diagnosis_options = replace(options, solver="auto")
    try:
        if (certified := refutation(program, diagnosis_options)) is not None:
            if not options.explain:
                raise InfeasibleError("The hard limits cannot hold together.")
            with proven_infeasible():
                conflict = find_conflict(problem, program, certified, diagnosis_options)
                raise ConflictError(problem, conflict)
        refuse_unbounded(problem, (program,), diagnosis_options)
        if not isinstance(first_error, LooksUnsolvableError):
            raise first_error
        solution = solve_checked(program, options, persist=True)
    except CheckFailedError as error:
        raise failure(error) from None
    return replace(solution, fallbacks=max(solution.fallbacks, 1))


@contextmanager
def noting_lack_of_time(options: SolveOptions) -> Iterator[SolveOptions]:
    """Gives options whose deadline is watched. A `ConflictError` that is raised within then says
    so if the time limit cut its diagnosis short."""
    deadline, expiries = options.deadline.watched()
    try:
        yield replace(options, deadline=deadline)
    except ConflictError as error:
        if not expiries:
            raise
        raise ConflictError(error.problem, replace(error.conflict, timed_out=True)) from None


@contextmanager
def proven_infeasible() -> Iterator[None]:
    """Wraps the search for a conflict once infeasibility is proven. If time runs out within, the
    error is still `InfeasibleError`, since the proof stands."""
    try:
        yield
    except TimeLimitError:
        raise InfeasibleError(
            "The hard limits cannot hold together. The time limit passed before the cause was "
            "found; for that, raise options.time_limit_seconds."
        ) from None


def failure(error: CheckFailedError) -> SolverFailedError:
    """The error that the caller sees when no solver succeeds and no cause is found."""
    return SolverFailedError(
        f"No solver's answer passed the check ({error}). This happens when numbers differ "
        "by many orders of magnitude, or when hard limits leave almost no room: rescale "
        "the inputs, or make the tightest limits soft."
    )


def refuse_unbounded(problem: Problem, stages: Stages, options: SolveOptions) -> None:
    """Raises `UnboundedError` if the objective would still gain from weights past the artificial
    bound. The hard limits must be feasible."""
    if all(np.abs(stage.hard_bounds).max() < _ARTIFICIAL_BOUND for stage in stages[::2]):
        return
    bound = np.full(problem.size, _ARTIFICIAL_BOUND)
    # The odd stages are of trades, which are bounded once the weights are.
    boxed = tuple(x if s % 2 else x.with_box(-bound, bound) for s, x in enumerate(stages))
    solutions = solve_stages(boxed, options, persist=True)[::2]
    worst = max(solutions, key=_largest_artificial_dual)
    if _largest_artificial_dual(worst) <= _NEGLIGIBLE_BOX_DUAL * scale_of(stages):
        return
    names = names_where(problem.assets, np.abs(worst.weights) > _NAMED_WEIGHT)
    remedy = _remedy(problem, stages[0], direction=worst.weights / _ARTIFICIAL_BOUND)
    raise UnboundedError(
        f"The objective keeps rising as the positions in {listed(names)} grow, past "
        f"{_NAMED_WEIGHT:,.0f} times the portfolio's value. {remedy}."
    )


def _largest_artificial_dual(solution: Solution) -> float:
    return float(np.abs(solution.box_duals[-1]).max())


def _remedy(problem: Problem, program: Program, direction: Vector) -> str:
    """What would stop the weights from growing along `direction` (n,), whose largest is 1."""
    if len(program.objective_terms) > len(program.objective_terms_of(forms.TradeCosts)):
        remedy = "The scenarios show a gain without a loss there: add a weight or leverage limit"
    elif program.risk.model.variance(direction) <= _RISKLESS_VARIANCE * program.risk.scale() ** 2:
        remedy = (
            "The risk model sees no risk in that position, so a risk limit cannot stop it: add "
            "a hard weight or leverage limit"
        )
    else:
        remedy = "Add a hard risk, leverage or weight limit, or objective.risk_aversion"
    if soft := [limit for limit in problem.limits if limit.soft]:
        remedy += f"; or raise the priority of {labels(problem, soft)}"
    return remedy
