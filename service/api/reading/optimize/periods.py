"""Reads a request to /optimize/plan as a `Plan`.

A period inherits the request's forecast and costs, and overrides them field by field. If it has
limits, they replace the request's.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TypeVar

from api_schemas import plans as schemas
from api_schemas import sizes
from api_schemas.common import Request
from api_schemas.optimize import ALLOCATIONS
from service.api.reading.optimize.objective import require_convex
from service.api.reading.optimize.portfolio import require_fractions
from service.api.reading.optimize.request import ProblemReader
from service.api.reading.optimize.risk_model import ModelLookup
from service.api.reading.plausibility.problem import check_problem
from service.api.reading.plausibility.units import check_holdings
from service.errors import InvalidInputError, TooLargeError, listed
from service.model.account import Account
from service.model.limit import Limit
from service.model.limits import Weight
from service.model.notice import Notice, carried
from service.model.plan import Period, Plan
from service.model.source import Source

Section = TypeVar("Section", bound=Request)
# A period that gives one of two alternatives drops the request's other one.
_ALTERNATIVES = ({"mean_uncertainty", "mean_uncertainty_quantile"}, {"impact", "impact_scale"})


@dataclass(frozen=True)
class Planning:
    """A plan request that has been read. It has an account if it gave enough to make orders."""

    plan: Plan
    account: Account | None
    notices: list[Notice]


def read_plan(request: schemas.PlanRequest, lookup: ModelLookup) -> Planning:
    _require_plannable(request)
    with carried([]) as notices:
        reader = ProblemReader(request, lookup, notices)
        plan = _plan(request, reader)
    for t, given in enumerate(request.periods):
        problem = plan.problem(t, plan.base.holdings)
        # The terminal weights have no pointer as a limit, and are checked below.
        problem = replace(problem, limits=tuple(x for x in problem.limits if x.source.pointer))
        found = (*check_problem(problem, reader.account), *reader.check_tails(problem.limits))
        notices += (x._replace(pointer=_in_period(x.pointer, given, t)) for x in found)
        notices += _assets_left_out(request, given, t)
    if request.terminal_weights is not None:
        last = reader.universe.vector(request.terminal_weights, "/terminal_weights", 0.0)
        notices += check_holdings(last, "/terminal_weights")
    return Planning(plan, reader.account, list(dict.fromkeys(notices)))


def _assets_left_out(
    request: schemas.PlanRequest, period: schemas.Period, t: int
) -> Iterator[Notice]:
    """Warns where period `t` overrides a field by asset, and omits assets that the request gave."""
    for section in ("forecast", "costs"):
        for field, given in getattr(period, section) or ():
            whole = getattr(getattr(request, section), field)
            if isinstance(given, dict) and whole:
                named = whole if isinstance(whole, dict) else request.assets
                if lost := [name for name in named if name not in given]:
                    message = (
                        f"This replaces the whole of {section}.{field}, so in this period it is 0 "
                        f"for {listed(lost)}. Name every asset that has one."
                    )
                    yield Notice("assets_left_out", message, f"/periods/{t}/{section}/{field}")


def _require_plannable(request: schemas.PlanRequest) -> None:
    if len(request.assets) * len(request.periods) > sizes.PLAN_WEIGHTS:
        raise TooLargeError(
            f"Periods times assets may be at most {sizes.PLAN_WEIGHTS:,}.", "/periods"
        )
    limits = sum(len(request.limits if x.limits is None else x.limits) for x in request.periods)
    if len(request.assets) * limits > sizes.ASSETS_TIMES_LIMITS:
        detail = f"Assets times the periods' limits may be at most {sizes.ASSETS_TIMES_LIMITS:,}."
        raise TooLargeError(detail, "/periods")
    require_additive(request.objective.kind, "a plan", "/objective/kind")
    if request.options.attribution:
        detail = "Attribution is for one period, and cannot go with a plan. Remove it."
        raise InvalidInputError(detail, "/options/attribution")
    require_convex("a plan", (), {"/tax": request.tax is not None})


def require_additive(kind: str, what: str, pointer: str) -> None:
    if kind in ("max_sharpe", *ALLOCATIONS):
        raise InvalidInputError(
            f"The objective {kind} does not add up over periods, so it cannot go with {what}. Use "
            "max_return, min_variance or min_scenario_risk.",
            pointer,
        )


def _plan(request: schemas.PlanRequest, reader: ProblemReader) -> Plan:
    sections = [
        (_overridden(request.forecast, x.forecast), _overridden(request.costs, x.costs))
        for x in request.periods
    ]
    sharing = [both for both, x in zip(sections, request.periods, strict=True) if x.limits is None]
    limits = list(reader.limits(request.limits, "/limits", sharing))
    periods, shared = [], range(len(limits))
    for t, (given, (forecast, costs)) in enumerate(zip(request.periods, sections, strict=True)):
        indices = shared
        if given.limits is not None:
            limits += reader.limits(given.limits, f"/periods/{t}/limits", [(forecast, costs)])
            indices = range(len(limits) - len(given.limits), len(limits))
        with _pointing_into(given, t):
            periods.append(Period(reader.forecast(forecast), reader.costs(costs), tuple(indices)))
            require_convex("a plan", tuple(limits), reader.fees(costs))
    terminal = None
    if request.terminal_weights is not None:
        weights = reader.universe.vector(request.terminal_weights, "/terminal_weights", 0.0)
        require_fractions(weights, reader.universe, "/terminal_weights")
        terminal = len(limits)
        limits.append(Limit("terminal_weights", Weight(), weights, weights, source=Source()))
        periods[-1] = periods[-1]._replace(limits=(*periods[-1].limits, terminal))
    base = reader.problem(periods[0].forecast, periods[0].costs, tuple(limits))
    return Plan(base, tuple(periods), terminal)


def _overridden(section: Section, changes: Request | None) -> Section:
    """A copy of the request's `section`, with the fields that a period's `changes` give."""
    given = {name: value for name, value in changes or () if value is not None}
    dropped = {name for pair in _ALTERNATIVES if pair & given.keys() for name in pair}
    defaults = {name: type(section).model_fields[name].default for name in dropped}
    return section.model_copy(update=defaults | given)


def _in_period(pointer: str, period: schemas.Period, t: int) -> str:
    """Moves the pointer of a forecast or a cost into period `t`, if that period gives the field."""
    _, section, field, *_ = f"{pointer}//".split("/")
    overridden = (
        section in ("forecast", "costs")
        and getattr(getattr(period, section), field, None) is not None
    )
    return f"/periods/{t}{pointer}" if overridden else pointer


@contextmanager
def _pointing_into(period: schemas.Period, t: int) -> Iterator[None]:
    """Makes an error in a field that period `t` gives point to it, and not to the request's."""
    try:
        yield
    except InvalidInputError as error:
        given, detail = error.faults[0]
        pointer = _in_period(given, period, t)
        if given == "/forecast/mean" and "Give mean or" in detail:
            detail = f"/periods/{t} has no forecast. {detail}"
        raise type(error)(detail, pointer) from None
