"""Warnings for answers that are right, but probably not what was meant."""

from dataclasses import replace
from math import inf

import numpy as np

from service.construction.convex import solve_convex
from service.construction.optimum import Optimum
from service.errors import MarkowitzError, UnboundedError, listed
from service.model.arrays import Vector
from service.model.notice import Notice
from service.model.problem import Problem
from service.model.translation import to_program
from service.model.wording import percent
from service.solvers.solution import SolveOptions

_DUST = 1e-6  # as a weight
_HEDGED = 1e-4  # risk, as a share of what the positions would have if they moved as one
_WORTH_TRADING = 0.02  # as a sum of absolute trades


def surprises(optimum: Optimum, options: SolveOptions) -> list[Notice]:
    problem, planned = optimum.problem, optimum.solved.solution.onward is not None
    return [
        *_without_a_budget(problem, optimum),
        *_sized_softly(problem, optimum),
        *_without_risk(problem, optimum),
        *([] if planned else _frozen_by_costs(problem, optimum.weights, options)),
    ]


def _without_a_budget(problem: Problem, optimum: Optimum) -> list[Notice]:
    weights, objective = optimum.weights, problem.objective
    cash = 1 - float(weights.sum())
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
    if total <= _WORTH_TRADING * problem.risk.typical_volatility:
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


def _frozen_by_costs(problem: Problem, weights: Vector, options: SolveOptions) -> list[Notice]:
    """No trade is a normal answer where a book's forecasts are weighed against its costs."""
    objective, costs = problem.objective, problem.costs
    if objective.kind == "risk_budget" or (objective.seeks_return and problem.holdings.any()):
        return []
    kinks = costs.of_trading(problem.holdings).coefficients
    if (weights != problem.holdings).any() or not objective.trade_scale * np.max(
        0.0 if kinks is None else kinks
    ):
        return []
    free = replace(problem, objective=replace(objective, trade_scale=0.0))
    try:
        unfrozen = solve_convex(free, to_program(free), replace(options, explain=False), None)
        if np.abs(unfrozen.solution.weights - weights).sum() < _WORTH_TRADING:
            return []
    except UnboundedError:
        pass  # so it would certainly trade
    except MarkowitzError:
        return []
    gain = "return" if objective.seeks_return else _lessened(problem)
    message = (
        f"Nothing is traded, because the spread outweighs one period's gain in {gain}. If "
        "positions are held for many periods, set objective.trade_scale to 1 over their number, "
        "or to 0 to ignore costs."
    )
    return [Notice("costs_prevent_trading", message, "/objective/trade_scale")]


def _lessened(problem: Problem) -> str:
    return "variance" if problem.objective.measure is None else "risk"
