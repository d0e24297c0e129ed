"""/optimize/plan. It takes the steps that `optimize.py` lists, with an optimum for each period.
Only the first period's target is rounded to orders."""

import time
from dataclasses import replace

from api_schemas.plans import PlannedPeriod, PlanRequest, PlanResponse
from service.api.operations.optimize import orders_of, write_relaxed
from service.api.reading.optimize.periods import read_plan
from service.api.reading.optimize.risk_model import ModelLookup
from service.api.writing.results import (
    answer_fields,
    optimum_fields,
    order_fields,
    solver_notices,
    write_solver,
)
from service.construction.one_off_costs import one_off_costs
from service.construction.optimum import Optimum
from service.construction.plans.solve import optimize_plan
from service.construction.surprises import evident_surprises, for_comparison
from service.deadline import Deadline
from service.model.notice import Notice, carried
from service.model.plan import Plan
from service.model.problem import Objective
from service.solvers.diagnosis import noting_lack_of_time
from service.solvers.solution import SolveOptions


def run_plan(request: PlanRequest, lookup: ModelLookup, deadline: Deadline) -> PlanResponse:
    planning, started = read_plan(request, lookup), time.perf_counter()
    plan, options = planning.plan, SolveOptions(request.options.solver, deadline)
    with carried(planning.notices) as notices, noting_lack_of_time(options) as watched:
        optima = optimize_plan(plan, watched)
    seconds, first = time.perf_counter() - started, optima[0]
    relaxed = write_relaxed(plan.base, first.relaxed, notices)
    value = planning.account.value if planning.account else None
    notices += [*_surprises(plan, optima, options, value), *solver_notices(first, options.solver)]
    orders = {}
    if planning.account:
        orders = order_fields(first.problem, orders_of(first, planning.account, deadline, notices))
    periods = [PlannedPeriod(**optimum_fields(optimum)) for optimum in optima]
    objective = sum(period.objective for period in periods)
    # The terminal weights are the last period's last limit. The caller did not list it, so it is
    # taken out, and only its duals are reported.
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


def _surprises(
    plan: Plan, optima: list[Optimum], options: SolveOptions, value: float | None
) -> list[Notice]:
    """One-off costs are judged by the last period, whose weights go on being held. With terminal
    weights they are not judged, since the plan's purpose is then to weigh them against risk."""
    notices = evident_surprises(optima[0])
    if plan.terminal is not None:
        return notices

    def resolve(objective: Objective) -> Optimum:
        other = replace(plan, base=replace(plan.base, objective=objective))
        return _as_a_whole(optimize_plan(other, for_comparison(options)))

    return notices + one_off_costs(_as_a_whole(optima), resolve, len(optima), value)


def _as_a_whole(optima: list[Optimum]) -> Optimum:
    """The last period's optimum, as if it were reached in one step at the cost of them all."""
    last, cost = optima[-1], sum(optimum.evaluation.trading_cost for optimum in optima)
    return replace(
        last,
        problem=replace(last.problem, holdings=optima[0].problem.holdings),
        evaluation=replace(last.evaluation, trading_cost=cost),
    )
