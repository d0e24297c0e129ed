"""The efficient frontier: the best portfolios from least risk to most return.

Each point is the problem's optimum, under all its limits and costs, with one more hard limit that
caps the objective's risk. The caps are taken in rising order. So each point is feasible for the
next, which gives a warm start, and a fallback if a solve fails.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import inf
from typing import Any, NamedTuple

import numpy as np

from service.construction.optimize import optimize
from service.construction.optimum import Optimum
from service.errors import NoSolutionFoundError, SolverFailedError, TimeLimitError, UnboundedError
from service.model import limits
from service.model.evaluation import evaluate
from service.model.limit import Limit, Quantity
from service.model.notice import Notice
from service.model.problem import Objective, Problem
from service.model.source import Source
from service.model.widening import Widening, widened
from service.solvers.solution import SolveOptions, WarmStart

_CAP_NAME = "risk_target"
_NO_COSTS: dict[str, Any] = {"hold_scale": 0.0, "trade_scale": 0.0, "tax_scale": 0.0}
# A cap within this fraction of a typical asset's risk from the least risk leaves no room to solve
# in, and nothing to gain. It gets the portfolio of least risk.
_NEAR_LEAST_RISK = 1e-9


class CappedOptimum(NamedTuple):
    """One point of a frontier."""

    risk_target: float  # the cap, per period
    optimum: Optimum  # its last limit is the cap on risk


class EfficientFrontier(NamedTuple):
    points: list[CappedOptimum]  # in the order of the targets
    top: Optimum | None  # the optimum without a cap, if the points were spaced up to it


def frontier(
    problem: Problem, options: SolveOptions, targets: int | Sequence[float], source: Source
) -> EfficientFrontier:
    """`targets` has the cap at each point, per period, or is a number of evenly spaced points.
    `source` is where the request gave the lowest cap, which is the first to be infeasible."""
    risk = problem.objective_risk
    no_cap = Limit(_CAP_NAME, _capped_quantity(problem.objective), source=source)
    options_for = _sharing_time(options)
    # Evenly spaced points need the top end too. The least risk takes one solve more.
    solves = targets + 1 if isinstance(targets, int) else len(targets)
    least, top = _least_risk(problem.with_limits(no_cap), options_for(solves + 1)), None
    lowest = risk.value(least.weights)
    if isinstance(targets, int):
        try:
            top = optimize(problem, options_for(solves))
        except UnboundedError as error:
            raise UnboundedError(f"{error} Or give the frontier risk targets.") from None
        targets = np.linspace(lowest, max(risk.value(top.weights), lowest), targets).tolist()
    margin = _NEAR_LEAST_RISK * risk.scale()
    points: dict[float, CappedOptimum] = {}
    warm: WarmStart | None = None
    last = least
    distinct = sorted(set(targets))
    for done, target in enumerate(distinct):
        if abs(target - lowest) > margin:
            capped = problem.with_limits(replace(no_cap, upper=target))
            before = last if target > lowest else None
            last = _no_worse_than(before, capped, options_for(len(distinct) - done), warm)
            warm = last.solved.solution.warm_start if last.problem is capped else None
        points[target] = CappedOptimum(target, last)
    return EfficientFrontier([points[target] for target in targets], top)


def _capped_quantity(objective: Objective) -> Quantity:
    if objective.measure is None:
        return limits.Volatility(active=objective.active)
    return limits.ScenarioMeasure(objective.measure, objective.level, active=objective.active)


def _sharing_time(options: SolveOptions) -> Callable[[int], SolveOptions]:
    """The options for the next solve, given how many are left.

    A nonconvex search may take any time that it is given, and would leave none for the others. The
    first half of the time goes to whichever needs it, so that a frontier that is well within its
    limit is not cut anywhere. After that, each has an equal share of what is left.
    """
    half = options.deadline.remaining / 2

    def next_options(solves_left: int) -> SolveOptions:
        if not 0 < (remaining := options.deadline.remaining) < inf:
            return options
        return replace(options, search_share=max(1 - half / remaining, 1 / (solves_left + 1)))

    return next_options


def _no_worse_than(
    before: Optimum | None, capped: Problem, options: SolveOptions, warm: WarmStart | None
) -> Optimum:
    """The optimum of `capped`. The point `before` keeps this cap too, so it is returned, unproven,
    where a search finds no better, or where the limits leave too little room to prove any solve."""
    try:
        found = optimize(capped, options, warm)
    except (NoSolutionFoundError, SolverFailedError):
        if before is None:
            raise
        return replace(before, proven=False)
    except TimeLimitError:
        if before is None or options.deadline.expired():
            raise
        message = "The time limit ended a point's search, so the point before it stands in."
        notice = Notice("search_cut_short", message, "/options/time_limit_seconds")
        solved = before.solved._replace(notices=(*before.solved.notices, notice))
        return replace(before, solved=solved, proven=False)
    if before is None or found.proven:
        return found
    worse = found.evaluation.objective < evaluate(capped, before.weights).objective
    return replace(before, proven=False) if worse else found


def widened_once(problem: Problem, options: SolveOptions) -> tuple[Problem, tuple[Widening, ...]]:
    """Widens the limits that have a `relax_order` until the problem is feasible, and then takes
    their orders away. So they give way to each other, and never to a point's cap on risk."""
    if all(limit.relax_order is None for limit in problem.limits):
        return problem, ()
    objective = Objective("min_variance", **_NO_COSTS, active=problem.objective.active)
    relaxed = optimize(replace(problem, objective=objective), options).relaxed
    firm = tuple(replace(limit, relax_order=None) for limit in widened(problem, relaxed).limits)
    return replace(problem, limits=firm), relaxed


def _least_risk(problem: Problem, options: SolveOptions) -> Optimum:
    """The low end of the frontier. Costs, tax and soft limits would move it away from the least
    risk, so their coefficients are 0. The soft limits keep their indices, for the attribution."""
    given = problem.objective
    objective = replace(
        given,
        kind="min_scenario_risk" if given.measure else "min_variance",
        risk_aversion=0.0,
        **_NO_COSTS,
    )
    hard_only = tuple(replace(x, priority=0.0) if x.soft else x for x in problem.limits)
    return optimize(replace(problem, objective=objective, limits=hard_only), options)
