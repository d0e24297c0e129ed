"""Writes the answer of /optimize, and the parts that plans and frontiers share with it.

A function named `..._fields` gives keyword arguments for a response's schema. Here and in the other
writers, adding 0.0 turns a negative zero into zero, which JSON would otherwise show as -0.0.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from api_schemas import results
from service import __version__
from service.api.reading.optimize.request import Rebalance
from service.api.writing.attribution import write_attribution
from service.api.writing.limits import write_limit, write_value
from service.api.writing.problems import write_notices
from service.api.writing.summary import write_summary
from service.construction.optimum import Optimum, Solved
from service.construction.orders.fill import Fill
from service.construction.orders.lots import Sale
from service.model.arrays import Vector
from service.model.evaluation import Evaluation, cash_of, trades_of
from service.model.notice import Notice
from service.model.problem import Problem


def answer_fields(notices: Iterable[Notice]) -> dict[str, Any]:
    """The fields that every answer has."""
    return {"warnings": write_notices(notices), "version": __version__}


def target_fields(
    problem: Problem, weights: Vector, evaluation: Evaluation, proven: bool
) -> dict[str, Any]:
    return {
        "status": "optimal" if proven else "feasible",
        "weights": (weights + 0.0).tolist(),
        "trades": (trades_of(problem, weights) + 0.0).tolist(),
        "cash": cash_of(problem, weights),
        "objective": evaluation.objective + 0.0,
        "summary": write_summary(problem, weights, evaluation),
    }


def optimum_fields(optimum: Optimum) -> dict[str, Any]:
    problem, solved, evaluation = optimum.problem, optimum.solved, optimum.evaluation
    return {
        **target_fields(problem, optimum.weights, evaluation, optimum.proven),
        "limits": list(map(write_limit, problem.limits, evaluation.limits, optimum.duals)),
        "budget_dual": solved.dual_scale * solved.solution.budget_dual + 0.0,
    }


def write_optimum(
    rebalance: Rebalance, optimum: Optimum, fill: Fill | None, seconds: float
) -> results.OptimizeResponse:
    options, problem = rebalance.options, optimum.problem
    return results.OptimizeResponse(
        **answer_fields([*rebalance.notices, *solver_notices(optimum, options.solver)]),
        **optimum_fields(optimum),
        **(order_fields(problem, fill) if fill else {}),
        assets=list(problem.assets),
        periods_per_year=problem.periods_per_year,
        attribution=write_attribution(optimum) if options.attribution else None,
        solver=write_solver(optimum.solved, optimum.evaluation.objective, seconds),
    )


def solver_notices(optimum: Optimum, asked: str) -> list[Notice]:
    """Warns if the solver that was `asked` for is not the one that answered."""
    if asked in ("auto", answered := optimum.solved.solution.solver):
        return []
    message = f"The answer of {asked} failed the check; {answered}'s passed."
    return [Notice("solver_replaced", message, "/options/solver")]


def write_solver(solved: Solved, objective: float, seconds: float) -> results.SolverReport:
    solution = solved.solution
    return results.SolverReport(
        name=solution.solver,
        method=solution.method,
        iterations=solution.iterations,
        gap=solved.gap,
        bound=objective + solved.gap,
        cached=solution.cached,
        seconds=seconds,
        fallbacks=solution.fallbacks,
        reason=solution.reason,
    )


def order_fields(problem: Problem, fill: Fill) -> dict[str, Any]:
    traded = np.flatnonzero(fill.orders)
    lines = zip(
        traded.tolist(), fill.orders[traded].tolist(), fill.values[traded].tolist(), strict=True
    )
    states = zip(problem.limits, fill.evaluation.limits, strict=True)
    return {
        "orders": [
            results.Order(
                asset=problem.assets[asset],
                side="buy" if shares > 0 else "sell",
                shares=abs(shares),
                value=abs(value),
                lots=list(map(_sold_lot, fill.sales[asset])) if asset in fill.sales else None,
            )
            for asset, shares, value in lines
        ],
        "cash_after": fill.cash_after,
        "rounded": results.Rounded(
            weights=(fill.weights + 0.0).tolist(),
            shares=(fill.shares + 0.0).tolist(),
            cash=fill.cash,
            trading_cost=fill.evaluation.trading_cost,
            objective=fill.evaluation.objective + 0.0,
            limits=[write_value(limit, state) for limit, state in states],
            hard_limits_hold=fill.verdict == "within_limits",
            verdict=fill.verdict,
            summary=write_summary(problem, fill.weights, fill.evaluation),
        ),
    }


def _sold_lot(sale: Sale) -> results.SoldLot:
    return results.SoldLot(
        id=sale.id,
        shares=float(sale.shares),
        gain=float(sale.gain) + 0.0,
        term="long" if sale.long_term else "short",
        tax=float(sale.tax) + 0.0,
        wash_sale=sale.wash_sale,
    )
