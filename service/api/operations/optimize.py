"""/optimize and /frontier."""

import time
from math import sqrt

from api_schemas import sizes
from api_schemas.optimize import FrontierRequest, OptimizeRequest
from api_schemas.results import FrontierPoint, FrontierResponse, OptimizeResponse
from service.api.reading.problem import read_rebalance
from service.api.reading.risk import ModelLookup
from service.api.writing.results import answer_fields, target_fields, write_optimum
from service.construction.frontier import frontier
from service.construction.optimize import optimize
from service.construction.orders.fill import fill
from service.construction.orders.rounding import round_to_lots
from service.deadline import Deadline
from service.errors import InvalidInputError, TooLargeError
from service.model.evaluation import evaluate
from service.solvers.solution import SolveOptions

_DEFAULT_POINTS = 20


def run_optimize(
    request: OptimizeRequest, lookup: ModelLookup, deadline: Deadline
) -> OptimizeResponse:
    rebalance = read_rebalance(request, lookup)
    problem, started = rebalance.problem, time.perf_counter()
    optimum = optimize(problem, SolveOptions(request.options.solver, deadline))
    seconds = time.perf_counter() - started
    filled = None
    if account := rebalance.account:
        orders = round_to_lots(problem, account, optimum.weights, optimum.solved, deadline)
        filled = fill(problem, account, orders)
    return write_optimum(rebalance, optimum, filled, seconds)


def run_frontier(
    request: FrontierRequest, lookup: ModelLookup, deadline: Deadline
) -> FrontierResponse:
    if request.objective.kind != "max_return":
        detail = "A frontier maximises return at each level of risk. Use max_return."
        raise InvalidInputError(detail, "/objective/kind")
    if request.options.solver == "osqp":
        detail = "The osqp solver cannot take a frontier's risk limit. Use auto or clarabel."
        raise InvalidInputError(detail, "/options/solver")
    targets = _targets(request)
    rebalance = read_rebalance(request, lookup)
    problem = rebalance.problem
    points = []
    for point in frontier(problem, SolveOptions(request.options.solver, deadline), targets):
        evaluation = evaluate(problem, point.weights)
        fields = target_fields(problem, point.weights, evaluation, point.proven)
        points.append(FrontierPoint(**fields, risk_target=point.risk_target))
    return FrontierResponse(
        **answer_fields(rebalance.notices), assets=request.assets, points=points
    )


def _targets(request: FrontierRequest) -> int | list[float]:
    given = [request.points, request.risk_targets, request.annual_risk_targets]
    if sum(field is not None for field in given) > 1:
        detail = "Give only one of points, risk_targets and annual_risk_targets."
        raise InvalidInputError(detail, "/points" if request.points else "/risk_targets")
    root = sqrt(request.periods_per_year)
    caps = request.risk_targets or [cap / root for cap in request.annual_risk_targets or ()]
    count = len(caps) or request.points or _DEFAULT_POINTS
    if count * len(request.assets) > sizes.FRONTIER_WEIGHTS:
        detail = f"Points times assets may be at most {sizes.FRONTIER_WEIGHTS:,}."
        raise TooLargeError(detail, "/points")
    return caps or count
