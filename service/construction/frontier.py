"""The best portfolios from least risk to most return, under a problem's limits and costs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from service.construction.optimize import optimize
from service.construction.optimum import Optimum
from service.errors import NoSolutionFoundError, UnboundedError
from service.model import limits
from service.model.arrays import Vector
from service.model.limit import Limit, Quantity
from service.model.problem import Objective, Problem
from service.model.source import Source
from service.model.widening import Widening, widened
from service.solvers.solution import SolveOptions, WarmStart

TARGET = "risk_target"


class FrontierPoint(NamedTuple):
    risk_target: float
    weights: Vector
    proven: bool


def frontier(
    problem: Problem, options: SolveOptions, targets: int | Sequence[float], source: Source
) -> list[FrontierPoint]:
    """`targets` caps the objective's risk at each point, or is a number of evenly spaced points.
    `source` is where the lowest cap was given; no other can be infeasible before it."""
    risk, objective = problem.aim, problem.objective
    quantity: Quantity = limits.Risk(active=objective.active)
    if objective.measure is not None:
        quantity = limits.ScenarioRisk(objective.measure, objective.level, active=objective.active)
    least = _least_risk(problem, options)
    lowest = risk.value(least.weights)
    if isinstance(targets, int):
        try:
            highest = max(risk.value(optimize(problem, options).weights), lowest)
        except UnboundedError as error:
            raise UnboundedError(f"{error} Or give the frontier risk targets.") from None
        targets = np.linspace(lowest, highest, targets).tolist()
    # A cap this near the least risk leaves no room to solve in, and nothing to gain.
    margin = 1e-9 * risk.unit()
    points: dict[float, FrontierPoint] = {}
    warm: WarmStart | None = None
    last = least
    for target in sorted(set(targets)):
        if abs(target - lowest) > margin:
            cap = Limit(TARGET, quantity, upper=target, source=source)
            try:
                last = optimize(problem.with_limits(cap), options, warm)
                warm = last.solved.solution.warm_start
            except NoSolutionFoundError:
                if target < lowest:
                    raise
                last = replace(last, proven=False)  # the point before keeps this cap too
        points[target] = FrontierPoint(target, last.weights, last.proven)
    return [points[target] for target in targets]


def giving_way(problem: Problem, options: SolveOptions) -> tuple[Problem, tuple[Widening, ...]]:
    """Limits give way once, to each other, and not to each point's cap on risk."""
    if all(limit.relax_order is None for limit in problem.limits):
        return problem, ()
    objective = Objective("min_variance", 0.0, 0.0, active=problem.objective.active)
    relaxed = optimize(replace(problem, objective=objective), options).relaxed
    firm = tuple(replace(limit, relax_order=None) for limit in widened(problem, relaxed).limits)
    return replace(problem, limits=firm), relaxed


def _least_risk(problem: Problem, options: SolveOptions) -> Optimum:
    """Costs and soft limits would pull this end away from the least risk, so they are left out."""
    objective = replace(
        problem.objective, hold_scale=0.0, trade_scale=0.0, risk_aversion=0.0, tax_scale=1.0
    )
    objective = replace(
        objective, kind="min_scenario_risk" if objective.measure else "min_variance"
    )
    hard = tuple(limit for limit in problem.limits if not limit.soft)
    return optimize(replace(problem, objective=objective, limits=hard), options)
