"""The best portfolios from least risk to most return, under a problem's limits and costs."""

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

TARGET = "risk_target"
_NO_COSTS: dict[str, Any] = {"hold_scale": 0.0, "trade_scale": 0.0, "tax_scale": 0.0}


class Point(NamedTuple):
    risk_target: float
    optimum: Optimum  # its last limit is the cap on risk


class Frontier(NamedTuple):
    points: list[Point]
    top: Optimum | None  # the optimum without a cap, if the points were spaced up to it


def frontier(
    problem: Problem, options: SolveOptions, targets: int | Sequence[float], source: Source
) -> Frontier:
    """`targets` caps the objective's risk at each point, or is a number of evenly spaced points.
    `source` is where the lowest cap was given; no other can be infeasible before it."""
    risk, objective = problem.objective_risk, problem.objective
    quantity: Quantity = limits.Volatility(active=objective.active)
    if objective.measure is not None:
        quantity = limits.ScenarioMeasure(
            objective.measure, objective.level, active=objective.active
        )
    no_cap = Limit(TARGET, quantity, source=source)
    timed = _sharing_time(options)
    count = targets + 1 if isinstance(targets, int) else len(targets)
    least, top = _least_risk(problem.with_limits(no_cap), timed(count + 1)), None
    lowest = risk.value(least.weights)
    if isinstance(targets, int):
        try:
            top = optimize(problem, timed(count))
        except UnboundedError as error:
            raise UnboundedError(f"{error} Or give the frontier risk targets.") from None
        targets = np.linspace(lowest, max(risk.value(top.weights), lowest), targets).tolist()
    # A cap this near the least risk leaves no room to solve in, and nothing to gain.
    margin = 1e-9 * risk.scale()
    points: dict[float, Point] = {}
    warm: WarmStart | None = None
    last = least
    distinct = sorted(set(targets))
    for done, target in enumerate(distinct):
        if abs(target - lowest) > margin:
            capped = problem.with_limits(replace(no_cap, upper=target))
            before = last if target > lowest else None
            last = _no_worse_than(before, capped, timed(len(distinct) - done), warm)
            warm = last.solved.solution.warm_start if last.problem is capped else None
        points[target] = Point(target, last)
    return Frontier([points[target] for target in targets], top)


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
    """The point `before` keeps this cap too. So it stands in, unproven, where a search finds no
    better, or where the limits leave too little room for any solve to be proven."""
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


def giving_way(problem: Problem, options: SolveOptions) -> tuple[Problem, tuple[Widening, ...]]:
    """Limits give way once, to each other, and not to each point's cap on risk."""
    if all(limit.relax_order is None for limit in problem.limits):
        return problem, ()
    objective = Objective("min_variance", **_NO_COSTS, active=problem.objective.active)
    relaxed = optimize(replace(problem, objective=objective), options).relaxed
    firm = tuple(replace(limit, relax_order=None) for limit in widened(problem, relaxed).limits)
    return replace(problem, limits=firm), relaxed


def _least_risk(problem: Problem, options: SolveOptions) -> Optimum:
    """Costs, tax and soft limits would pull this end away from the least risk, so they have no
    price. The soft limits keep their places, for the attribution."""
    given = problem.objective
    objective = replace(
        given,
        kind="min_scenario_risk" if given.measure else "min_variance",
        risk_aversion=0.0,
        **_NO_COSTS,
    )
    free = tuple(replace(limit, priority=0.0) if limit.soft else limit for limit in problem.limits)
    return optimize(replace(problem, objective=objective, limits=free), options)
