"""Warnings for answers that are right, but probably not what was meant.

Some are evident from the optimum. Others are found by solving again under the objective that the
warning would advise, and comparing the two. None changes the answer.
"""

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

# A weight below this is none. It is well above a solver's error, and well below a real position.
_NEGLIGIBLE = 1e-6
# A portfolio is riskless below this fraction of the risk that its positions would have if they
# moved as one. Real assets do not hedge each other so well; a singular covariance does.
_RISKLESS = 1e-4
# Positions whose risk, unhedged, is below this fraction of a typical asset's are too small to
# warn of.
_NOTABLE_RISK = 0.02
# An asset with less than this fraction of its pro rata weight has been all but dropped. A higher
# threshold would warn of ordinary substitutions.
_ALL_BUT_DROPPED = 0.25
# The fraction of the time left that a solve may take if it only serves a warning. The rest is for
# the orders and the answer.
_TIME_SHARE = 0.3


def surprises(optimum: Optimum, options: SolveOptions, value: float | None = None) -> list[Notice]:
    """All the warnings about an optimum. `value` is the portfolio's, in currency."""
    return [*evident_surprises(optimum), *surprises_by_comparison(optimum, options, value)]


def evident_surprises(optimum: Optimum) -> list[Notice]:
    """The warnings that take no further solve."""
    problem = optimum.problem
    return [
        *optimum.solved.notices,
        *_no_cash_limit(problem, optimum),
        *_sized_by_soft_limit(problem, optimum),
        *_riskless_optimum(problem, optimum),
    ]


def surprises_by_comparison(
    optimum: Optimum, options: SolveOptions, value: float | None
) -> list[Notice]:
    """The warnings that may solve the problem again, under the objective that they advise."""
    problem = optimum.problem

    def resolve(objective: Objective) -> Optimum:
        return optimize(replace(problem, objective=objective), for_comparison(options))

    periods = problem.horizon.periods if problem.horizon else 1
    return [
        *one_off_costs(optimum, resolve, periods, value),
        *_hierarchy_distorted(optimum, resolve),
    ]


def for_comparison(options: SolveOptions) -> SolveOptions:
    """The options for a solve that only serves a warning, and must leave time for the answer."""
    deadline = options.deadline.share(_TIME_SHARE)
    return replace(options, solver="auto", deadline=deadline, explain=False, gap=None)


def _no_cash_limit(problem: Problem, optimum: Optimum) -> list[Notice]:
    """Nothing makes the weights add up to 1 unless a limit does. This warns where the lack of one
    leaves the portfolio all in cash, partly in cash without a reason, or borrowing."""
    weights, objective = optimum.weights, problem.objective
    cash = cash_weight(weights)
    limits = problem.cash_limits.values()
    if objective.kind in ("min_variance", "min_scenario_risk") and not objective.active:
        meant = any(limit.upper < 1 or limit.lower >= 1 for limit in limits)
        if meant or np.abs(weights).sum() > _NEGLIGIBLE:
            return []
        minimised = "variance" if objective.measure is None else "risk"
        finding = f"The least {minimised} is all in cash, since no cash limit has a max below 1."
    elif (
        not objective.seeks_return
        and not objective.active
        and not limits
        and abs(cash) > _NEGLIGIBLE
    ):
        finding = f"No cash limit was given, so cash is {percent(cash)} of the portfolio."
    elif limits or cash > -_NEGLIGIBLE or not _borrows_unasked(problem, weights):
        return []
    else:
        finding = (
            f"No cash limit was given, so the portfolio borrows {percent(-cash)} of its value."
        )
    message = f"{finding} To be fully invested, add a cash limit with a min and a max of 0."
    if objective.kind in ("risk_budget", "hierarchical"):
        message += " If other limits rule that out, the error will name them."
    return [Notice("no_cash_limit", message, "/limits")]


def _sized_by_soft_limit(problem: Problem, optimum: Optimum) -> list[Notice]:
    """Risk budgets invest as much as the limits on cash and leverage allow, even soft ones."""
    invested = float(optimum.weights.sum())
    if problem.objective.kind != "risk_budget" or abs(invested - 1) <= _NEGLIGIBLE:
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
    """Whether borrowing is likely to be unintended. A portfolio that has a cap on leverage or a fee
    on borrowing expects to borrow, and so does one that may short, unless it maximises a ratio."""
    if problem.costs.borrow or any(x.quantity.kind == "leverage" for x in problem.limits):
        return False
    floors = (x.lower for x in problem.limits if x.quantity.kind == "weight")
    long_only = any(np.all(floor > -inf) for floor in floors) and weights.min() >= 0
    return long_only or problem.objective.kind == "max_sharpe"


def _riskless_optimum(problem: Problem, optimum: Optimum) -> list[Notice]:
    """Warns of sizeable positions that lie in the null space of the covariance."""
    sizes = np.abs(optimum.weights - problem.centres[problem.objective.centre])
    unhedged = sizes * problem.risk.volatility
    total = float(unhedged.sum())
    if total <= _NOTABLE_RISK * problem.risk.typical_volatility:
        return []
    if optimum.evaluation.performance.risk > _RISKLESS * total:
        return []
    largest = np.argsort(-unhedged, kind="stable")[
        : np.count_nonzero(unhedged > _NEGLIGIBLE * total)
    ]
    names = listed([problem.assets[i] for i in largest.tolist()])
    message = (
        f"The risk model sees no risk in this mix of {names}. "
        "A covariance from fewer returns than assets has such blind spots: use more history, "
        "shrinkage (ledoit_wolf) or a factor model."
    )
    return [Notice("riskless_optimum", message, "/risk_model")]


def _hierarchy_distorted(optimum: Optimum, resolve: Resolve) -> list[Notice]:
    """The least tracking error replaces a capped asset by its nearest substitutes, and pays for
    those by dropping or shorting others. Most users expect the excess to be shared out."""
    problem, weights = optimum.problem, optimum.weights
    if problem.target is None or problem.objective.distance is not None:
        return []
    # A count or a minimum size drops assets on purpose.
    low = weights < (problem.target - _NEGLIGIBLE if problem.convex else 0.0)
    if not low.any():
        return []
    try:
        shared = resolve(replace(problem.objective, distance="relative")).weights
    except MarkowitzError:
        return []
    if not (low := low & (weights < _ALL_BUT_DROPPED * shared)).any():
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
