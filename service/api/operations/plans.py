"""/optimize/plan."""

import time

from api_schemas.plans import PlannedPeriod, PlanRequest, PlanResponse
from service.api.operations.optimize import orders_of, write_relaxed
from service.api.reading.plan import read_plan
from service.api.reading.risk import ModelLookup
from service.api.writing.results import (
    answer_fields,
    optimum_fields,
    order_fields,
    solver_notices,
    write_solver,
)
from service.construction.plans.solve import optimize_plan
from service.construction.surprises import surprises
from service.deadline import Deadline
from service.model.notice import carried
from service.solvers.solution import SolveOptions


def run_plan(request: PlanRequest, lookup: ModelLookup, deadline: Deadline) -> PlanResponse:
    planning, started = read_plan(request, lookup), time.perf_counter()
    plan, options = planning.plan, SolveOptions(request.options.solver, deadline)
    with carried(planning.notices) as notices:
        optima = optimize_plan(plan, options)
    seconds, first = time.perf_counter() - started, optima[0]
    relaxed = write_relaxed(plan.base, first.relaxed, notices)
    notices += [*surprises(first, options), *solver_notices(first, options.solver)]
    orders = {}
    if planning.account:
        orders = order_fields(first.problem, orders_of(first, planning.account, deadline, notices))
    periods = [PlannedPeriod(**optimum_fields(optimum)) for optimum in optima]
    objective = sum(period.objective for period in periods)
    terminal = None if plan.terminal is None else periods[-1].limits.pop()
    if orders and terminal and len(periods) == 1:
        orders["rounded"].limits.pop()
    return PlanResponse(
        **answer_fields(notices),
        **orders,
        assets=request.assets,
        status="optimal",
        objective=objective,
        periods=periods,
        terminal_duals=terminal.asset_duals if terminal else None,
        relaxed=relaxed,
        periods_per_year=request.periods_per_year,
        solver=write_solver(first.solved, objective, seconds),
    )
