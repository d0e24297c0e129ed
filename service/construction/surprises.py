"""Warnings for answers that are right, but probably not what was meant."""

from dataclasses import replace
from math import inf

import numpy as np

from service.construction.one_off_costs import Resolve, one_off_costs
from service.construction.optimize import optimize
from service.construction.optimum import Optimum
from service.errors import MarkowitzError, listed
from service.model.account import cash_weight
from service.model.arrays import Vector, names_where
from service.model.notice import Notice
from service.model.problem import Objective, Problem
from service.model.wording import percent
from service.solvers.solution import SolveOptions

_DUST = 1e-6  # as a weight
_HEDGED = 1e-4  # risk, as a share of what the positions would have if they moved as one
_NOTABLE = 0.02  # positions whose risk is below this share of a typical asset's do not matter
_STARVED = 0.25  # of its pro rata weight: an asset with less has been all but dropped
_TIME_SHARE = 0.3  # of the time that is left, for a solve that only serves a warning


def surprises(optimum: Optimum, options: SolveOptions, value: float | None = None) -> list[Notice]:
    """All the warnings about an optimum. `value` is the portfolio's, in currency."""
    return [*evident_surprises(optimum), *surprises_by_comparison(optimum, options, value)]


def evident_surprises(optimum: Optimum) -> list[Notice]:
    """Those that take no further solve."""
    problem = optimum.problem
    return [
        *optimum.solved.notices,
        *_without_a_budget(problem, optimum),
        *_sized_softly(problem, optimum),
        *_without_risk(problem, optimum),
    ]


def surprises_by_comparison(
    optimum: Optimum, options: SolveOptions, value: float | None
) -> list[Notice]:
    """Those that may solve the problem again, under the objective that they advise."""
    problem = optimum.problem

    def resolve(objective: Objective) -> Optimum:
        return optimize(replace(problem, objective=objective), for_comparison(options))

    periods = problem.horizon.periods if problem.horizon else 1
    return [*one_off_costs(optimum, resolve, periods, value), *_starved(optimum, resolve)]


def for_comparison(options: SolveOptions) -> SolveOptions:
    """A solve that only serves a warning must leave time for the answer."""
    deadline = options.deadline.share(_TIME_SHARE)
    return replace(options, solver="auto", deadline=deadline, explain=False, gap=None)


def _without_a_budget(problem: Problem, optimum: Optimum) -> list[Notice]:
    weights, objective = optimum.weights, problem.objective
    cash = cash_weight(weights)
    limits = [limit for limit in problem.limits if limit.quantity.kind == "cash"]
    if objective.kind in ("min_variance", "min_scenario_risk") and not objective.active:
        meant = any(limit.upper < 1 or limit.lower >= 1 for limit in limits)
        if meant or np.abs(weights).sum() > _DUST:
            return []
        finding = (
            f"The least {_lessened(problem)} is all in cash, since no cash limit has a max below 1."
        )
    elif not objective.seeks_return and not objective.active and not limits and abs(cash) > _DUST:
        finding = f"No cash limit was given, so cash is {percent(cash)} of the portfolio."
    elif limits or cash > -_DUST or not _borrows_unasked(problem, weights):
        return []
    else:
        finding = (
            f"No cash limit was given, so the portfolio borrows {percent(-cash)} of its value."
        )
    message = f"{finding} To be fully invested, add a cash limit with a min and a max of 0."
    if objective.kind in ("risk_budget", "hierarchical"):
        message += " If other limits rule that out, the error will name them."
    return [Notice("no_cash_limit", message, "/limits")]


def _sized_softly(problem: Problem, optimum: Optimum) -> list[Notice]:
    invested = float(optimum.weights.sum())
    if problem.objective.kind != "risk_budget" or abs(invested - 1) <= _DUST:
        return []
    message = (
        f"This soft limit sets the amount invested, {percent(invested)}, at any priority and "
        "without a dual, since risk budgets say nothing of size. To invest all, remove it."
    )
    return [
        Notice("sized_by_soft_limit", message, limit.source.pointer)
        for limit, state in zip(problem.limits, optimum.evaluation.limits, strict=True)
        if limit.quantity.kind in ("cash", "leverage")
        and 0 < limit.priority < inf
        and state.binding
        and not state.violation
    ]


def _borrows_unasked(problem: Problem, weights: Vector) -> bool:
    """A book that may short, or has a cap on leverage or a fee on borrowing, expects to."""
    if problem.costs.borrow or any(x.quantity.kind == "leverage" for x in problem.limits):
        return False
    floors = (x.lower for x in problem.limits if x.quantity.kind == "weight")
    long_only = any(np.all(floor > -inf) for floor in floors) and weights.min() >= 0
    return long_only or problem.objective.kind == "max_sharpe"


def _without_risk(problem: Problem, optimum: Optimum) -> list[Notice]:
    sizes = np.abs(optimum.weights - problem.centres[problem.objective.centre])
    unhedged = sizes * problem.risk.volatility
    total = float(unhedged.sum())
    if total <= _NOTABLE * problem.risk.typical_volatility:
        return []
    if optimum.evaluation.performance.risk > _HEDGED * total:
        return []
    largest = np.argsort(-unhedged, kind="stable")[: np.count_nonzero(unhedged > _DUST * total)]
    names = listed([problem.assets[i] for i in largest.tolist()])
    message = (
        f"The risk model sees no risk in this mix of {names}. "
        "A covariance from fewer returns than assets has such blind spots: use more history, "
        "shrinkage (ledoit_wolf) or a factor model."
    )
    return [Notice("riskless_optimum", message, "/risk_model")]


def _starved(optimum: Optimum, resolve: Resolve) -> list[Notice]:
    """The least tracking error replaces a capped asset by its nearest substitutes, and pays for
    those by dropping or shorting others. Most users expect the excess to be shared out."""
    problem, weights = optimum.problem, optimum.weights
    if problem.target is None or problem.objective.distance is not None:
        return []
    # A count or a minimum size drops assets on purpose.
    low = weights < (problem.target - _DUST if problem.convex else 0.0)
    if not low.any():
        return []
    try:
        shared = resolve(replace(problem.objective, distance="relative")).weights
    except MarkowitzError:
        return []
    if not (low := low & (weights < _STARVED * shared)).any():
        return []
    first = int(low.argmax())
    message = (
        f"The limits all but drop, or short, {listed(names_where(problem.assets, low))}, because "
        "the weights with the least tracking error to the hierarchy's were sought: "
        f"{problem.assets[first]!r} has {percent(weights[first])} for "
        f"{percent(problem.target[first])}. To share out what the limits take pro rata, which "
        f"gives it {percent(shared[first])}, set objective.distance to relative; to keep this "
        "answer without the warning, to tracking."
    )
    return [Notice("hierarchy_distorted", message, "/objective/distance")]


def _lessened(problem: Problem) -> str:
    return "variance" if problem.objective.measure is None else "risk"
