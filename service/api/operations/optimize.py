"""/optimize and /frontier: the way from a request to its answer.

    step    function          file, under service/                gives
    read    read_rebalance    api/reading/optimize/request.py     a Problem, and an Account
    solve   optimize          construction/optimize.py            an Optimum: the target weights
    warn    surprises         construction/surprises.py           Notices about the target
    round   round_to_lots     construction/orders/rounding.py     orders, and from them a Fill
    write   write_optimum     api/writing/results.py              an OptimizeResponse

A frontier is read likewise, is solved by `construction/frontier.py`, and has no orders.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from math import sqrt

from api_schemas import sizes
from api_schemas.optimize import FrontierRequest, OptimizeRequest
from api_schemas.problems import Relaxation
from api_schemas.results import FrontierPoint, FrontierResponse, OptimizeResponse
from service.api.reading.optimize.request import Rebalance, read_rebalance
from service.api.reading.optimize.risk_model import ModelLookup
from service.api.writing.attribution import write_attribution
from service.api.writing.problems import write_relaxation
from service.api.writing.results import answer_fields, solver_notices, target_fields, write_optimum
from service.construction.frontier import CappedOptimum, EfficientFrontier, frontier, widened_once
from service.construction.last_check import require_rules
from service.construction.optimize import optimize
from service.construction.optimum import Optimum
from service.construction.orders.fill import Fill, fill
from service.construction.orders.notices import order_notices
from service.construction.orders.rounding import round_to_lots
from service.construction.surprises import evident_surprises, surprises
from service.deadline import Deadline
from service.errors import Change, InfeasibleError, InvalidInputError, TooLargeError
from service.model.account import Account
from service.model.arrays import Vector
from service.model.evaluation import evaluate
from service.model.notice import Notice, carried, first_of_each
from service.model.problem import Problem
from service.model.source import Field, Source
from service.model.widening import Widening
from service.solvers.advice import describe_widenings, relaxation_of
from service.solvers.diagnosis import noting_lack_of_time
from service.solvers.solution import SolveOptions

# The search for orders gets this long even past the deadline. The nearest lots nearly always break
# some limit, and most repairs take less.
_ORDERS_SECONDS = 0.25


def run_optimize(
    request: OptimizeRequest, lookup: ModelLookup, deadline: Deadline
) -> OptimizeResponse:
    return answer_rebalance(read_rebalance(request, lookup), deadline)


def answer_rebalance(
    rebalance: Rebalance,
    deadline: Deadline,
    given: Vector | None = None,
    placed: Callable[[Notice], Notice] = lambda notice: notice,
) -> OptimizeResponse:
    """Orders aim at the optimum, or at the `given` weights (n,) if the problem is only there to
    reach those. `placed` moves a warning's pointers, for a request with another layout."""
    problem, account, started = rebalance.problem, rebalance.account, time.perf_counter()
    options = SolveOptions(rebalance.options.solver, deadline, gap=rebalance.options.gap)
    # Solve. If that fails, the error carries the request's warnings, which may explain it.
    with carried(rebalance.notices) as notices, noting_lack_of_time(options) as watched:
        optimum = optimize(problem, watched)
    seconds = time.perf_counter() - started
    # Warn.
    relaxed = write_relaxed(problem, optimum.relaxed, notices)
    answer_notices = surprises(optimum, options, account.value if account else None)
    # Round to orders, if the request gave prices and a value.
    filled = orders_of(optimum, account, deadline, answer_notices, given) if account else None
    # Write. `notices` is the rebalance's own list.
    notices += map(placed, answer_notices)
    answer = write_optimum(rebalance, optimum, filled, seconds)
    if relaxed:
        answer.relaxed = relaxed
    return answer


def orders_of(
    optimum: Optimum,
    account: Account,
    deadline: Deadline,
    notices: list[Notice],
    given: Vector | None = None,
) -> Fill:
    """Rounds the target, or the `given` weights, to orders in whole lots, and works out their fill.
    Warnings about the orders are appended to `notices`."""
    problem = optimum.problem
    target, solved = (optimum.weights, optimum.solved) if given is None else (given, None)
    timed, expiries = deadline.at_least(_ORDERS_SECONDS).watched()
    filled = fill(problem, account, round_to_lots(problem, account, target, solved, timed))
    require_rules(problem, filled.weights)
    notices += order_notices(problem, account, optimum, filled, cut_short=bool(expiries))
    return filled


def write_relaxed(
    problem: Problem, widenings: Sequence[Widening], notices: list[Notice]
) -> list[Relaxation] | None:
    """The answer's `relaxed`. If any limit was widened, a warning is appended to `notices`."""
    if not widenings:
        return None
    pointer = problem.limits[widenings[0].limit].source.pointer
    notices.append(Notice("limits_relaxed", describe_widenings(problem, widenings), pointer))
    return [write_relaxation(relaxation_of(problem, widening)) for widening in widenings]


# The frontier

# Enough for a smooth curve. Each point costs a solve.
_DEFAULT_POINTS = 20


def run_frontier(
    request: FrontierRequest, lookup: ModelLookup, deadline: Deadline
) -> FrontierResponse:
    _require_traceable(request)
    targets = _risk_targets(request)
    rebalance = read_rebalance(request, lookup)
    if (measure := rebalance.problem.objective.measure) and request.annual_risk_targets:
        detail = f"The measure {measure} has no annual figure. Use risk_targets, per period."
        raise InvalidInputError(detail, "/annual_risk_targets")
    if request.portfolio.lot_size is not None:
        message = "A frontier has no orders, so lots are not used. For those, call /optimize."
        rebalance.notices.append(Notice("unused_option", message, "/portfolio/lot_size"))
    options = SolveOptions(request.options.solver, deadline, gap=rebalance.options.gap)
    with (
        carried(rebalance.notices),
        _advice_for_every_target(request) as lowest,
        noting_lack_of_time(options) as watched,
    ):
        problem, widenings = widened_once(rebalance.problem, watched)
        relaxed = write_relaxed(rebalance.problem, widenings, rebalance.notices)
        found = frontier(problem, watched, targets, lowest)
    value = rebalance.account.value if rebalance.account else None
    rebalance.notices.extend(_frontier_notices(found, options, value))
    points = [_write_point(problem, point, request, len(found.points)) for point in found.points]
    return FrontierResponse(
        **answer_fields(rebalance.notices),
        assets=request.assets,
        relaxed=relaxed,
        measure=measure,
        points=points,
    )


def _require_traceable(request: FrontierRequest) -> None:
    if request.objective.kind not in ("max_return", "min_scenario_risk"):
        detail = "A frontier maximises return at each level of risk. Use max_return."
        raise InvalidInputError(detail, "/objective/kind")
    if request.options.solver == "osqp":
        detail = "The osqp solver cannot take a frontier's risk limit. Use auto or clarabel."
        raise InvalidInputError(detail, "/options/solver")


def _frontier_notices(
    found: EfficientFrontier, options: SolveOptions, value: float | None
) -> list[Notice]:
    """The first of each code that /optimize would give for a point. The point of least risk is left
    out of those about its objective, which is not the caller's."""
    optima = [point.optimum for point in found.points]
    top = found.top or max(found.points, key=lambda point: point.risk_target).optimum
    notices = surprises(top, options, value) if top.problem.objective.seeks_return else []
    if found.top and all(optimum is optima[0] for optimum in optima):
        message = (
            "Every point is the same portfolio, since the best one without a cap has the least "
            "risk too. If trading costs or tax hold it there, lower objective.trade_scale or "
            "tax_scale to 1 over the periods for which positions are held."
        )
        notices.append(Notice("frontier_collapsed", message, "/objective"))
    for optimum in optima:
        callers_objective = optimum.problem.objective.seeks_return
        notices += evident_surprises(optimum) if callers_objective else optimum.solved.notices
        notices += solver_notices(optimum, options.solver)
    return first_of_each(notices)


def _write_point(
    problem: Problem, point: CappedOptimum, request: FrontierRequest, count: int
) -> FrontierPoint:
    weights, wanted = point.optimum.weights, request.options.attribution
    return FrontierPoint(
        **target_fields(problem, weights, evaluate(problem, weights), point.optimum.proven),
        risk_target=point.risk_target,
        attribution=write_attribution(point.optimum, count) if wanted else None,
    )


@contextmanager
def _advice_for_every_target(request: FrontierRequest) -> Iterator[Source]:
    """Yields the source of the lowest risk target. If that target is infeasible, the error's advice
    to raise it is extended to every target below the advised value."""
    annual = bool(request.annual_risk_targets)
    given = request.annual_risk_targets or request.risk_targets or [0.0]
    section = "/annual_risk_targets" if annual else "/risk_targets"
    caps = {f"{section}/{i}": cap for i, cap in enumerate(given)}
    lowest = min(caps, key=caps.__getitem__)
    field = Field(lowest, sqrt(request.periods_per_year) if annual else 1.0, annual)

    def extended(changes: tuple[Change, ...]) -> tuple[Change, ...]:
        pointer, value = changes[0]
        low = (Change(at, value) for at, cap in caps.items() if cap < value)
        return tuple(low) if pointer == lowest else changes

    try:
        yield Source(lowest, upper=field)
    except InfeasibleError as error:
        relaxations = [r._replace(changes=extended(r.changes)) for r in error.relaxations]
        alternatives = [a._replace(changes=extended(a.changes)) for a in error.alternatives]
        more = " Other risk targets are too low as well." * (alternatives != error.alternatives)
        extended_error = InfeasibleError(
            f"{error}{more}", error.conflicts, relaxations, alternatives
        )
        extended_error.groups = error.groups
        raise extended_error from None


def _risk_targets(request: FrontierRequest) -> int | list[float]:
    """The caps on risk, per period; or else the number of evenly spaced points."""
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
    if request.options.attribution and count * len(request.assets) > sizes.ATTRIBUTED_WEIGHTS:
        detail = (
            f"With attribution, points times assets may be at most {sizes.ATTRIBUTED_WEIGHTS:,}. "
            "Ask for fewer points."
        )
        raise TooLargeError(detail, "/options/attribution")
    return caps or count
