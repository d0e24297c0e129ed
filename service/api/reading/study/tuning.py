"""What to calibrate and what to tune."""

from collections.abc import Sequence
from math import inf, prod

from api_schemas import backtests as schemas
from api_schemas import sizes
from api_schemas.common import nearest_hint
from service.api.reading.forecasts.returns import typical_volatility
from service.api.reading.optimize.limits import limit_names
from service.api.reading.plausibility.study import check_policy
from service.api.reading.study.market import row_within
from service.api.reading.study.policy import PolicyMaker
from service.api.reading.study.policy_rules import weights_source
from service.api.reading.study.request import PreparedStudy
from service.backtest.calibration import PAPER_RULES, CalibrationRule
from service.backtest.study import Parameters, Study
from service.backtest.tuning import TuningPlan, Window
from service.errors import InvalidInputError, TooLargeError, pointer_to
from service.model.notice import Notice

_ACTIVE_METRICS = {"information_ratio", "annual_active_return", "annual_active_risk"}


def read_rules(request: schemas.CalibrationRequest) -> dict[str, CalibrationRule]:
    """The rule for each limit to be calibrated, by the limit's name. The default is the paper's."""
    limits = dict(zip(limit_names(request.policy.limits), request.policy.limits, strict=True))
    convex = [name for name, limit in limits.items() if hasattr(limit, "priority")]
    if request.priorities is None:
        kinds = {name: limit.kind for name, limit in limits.items()}
        rules = {name: PAPER_RULES[kind] for name, kind in kinds.items() if kind in PAPER_RULES}
    else:
        rules = {name: _rule(name, given, convex) for name, given in request.priorities.items()}
    if not rules:
        detail = "There is nothing to calibrate. Name a convex limit of the policy here."
        raise InvalidInputError(detail, "/priorities")
    return rules


def _rule(name: str, given: schemas.PriorityRule, convex: list[str]) -> CalibrationRule:
    pointer = pointer_to("/priorities", name)
    if name not in convex:
        detail = f"The policy has no convex limit named {name!r}.{nearest_hint(name, convex)}"
        raise InvalidInputError(detail, pointer)
    if given.quantile is not None and given.fraction_of_max is None:
        return CalibrationRule(given.quantile)
    if given.quantile is None and given.fraction_of_max is not None:
        return CalibrationRule(1.0, given.fraction_of_max)
    raise InvalidInputError("Give either quantile or fraction_of_max.", pointer)


def read_plan(request: schemas.TuningRequest, prepared: PreparedStudy) -> TuningPlan:
    study, maker = prepared.study, prepared.maker
    if weights := weights_source(request.policy):
        raise InvalidInputError("Given weights have nothing to tune.", f"/policy/{weights}")
    given = {request.score: 1.0} if isinstance(request.score, str) else request.score
    score = {str(metric): weight for metric, weight in given.items()}
    if study.benchmark is None and (active := sorted(score.keys() & _ACTIVE_METRICS)):
        raise InvalidInputError(f"{active[0]} needs a benchmark. Add one.", "/score")
    return TuningPlan(
        start=_starting_parameters(request, maker),
        window=Window(study.first, _first_out_of_sample(request, study), study.last),
        steps=(1 + request.increase, 1 - request.decrease),
        max_turnover=request.guards.annual_turnover,
        max_leverage=request.guards.max_leverage,
        max_volatility=request.guards.annual_volatility,
        max_drawdown=request.guards.max_drawdown or inf,
        score=score,
        most_trials=request.max_trials,
    )


def _starting_parameters(request: schemas.TuningRequest, maker: PolicyMaker) -> Parameters:
    """The policy's values of what is to be tuned: by default, its cost scales and priorities."""
    if (request.method == "grid") != (request.grid is not None) or (
        request.grid and request.parameters
    ):
        detail = "The grid method takes a grid, and the others take parameters."
        raise InvalidInputError(detail, "/grid")
    if prod(map(len, (request.grid or {}).values())) > sizes.TRIALS:
        raise TooLargeError(f"A grid has at most {sizes.TRIALS:,} combinations.", "/grid")
    numbers = maker.numbers()
    scales = ("objective.hold_scale", "objective.trade_scale")
    usual = [
        name for name in numbers if (name in scales or name.endswith(".priority")) and numbers[name]
    ]
    names = list(request.grid or request.parameters or usual)
    if not names:
        raise InvalidInputError("There is nothing to tune. Name some parameters.", "/parameters")
    for index, name in enumerate(names):
        pointer = pointer_to("/grid", name) if request.grid else f"/parameters/{index}"
        maker.require_known(name, pointer)
        if not request.grid and (numbers[name] == 0 or isinstance(numbers[name], int)):
            detail = f"{name!r} is zero or a whole number, which steps cannot scale. Use a grid."
            raise InvalidInputError(detail, pointer)
    return {name: numbers[name] for name in names}


def _first_out_of_sample(request: schemas.TuningRequest, study: Study) -> int:
    """A row of the market; one past the last, if every date is in sample."""
    split, pointer = study.last + 1, "/out_of_sample_start"
    if request.out_of_sample_start is not None:
        if request.method == "walk_forward":
            raise InvalidInputError(
                "Walk-forward tuning sets its own samples. Remove this.", pointer
            )
        split = row_within(
            study.market, request.out_of_sample_start, study.first + 2, study.last, pointer
        )
    return split


def require_valid_changes(
    prepared: PreparedStudy, candidates: Sequence[Parameters], pointer: str
) -> None:
    """Puts each set of changed parameters through the same checks as given values, and adds any new
    warnings to the study's."""
    maker, market = prepared.maker, prepared.study.market
    volatility, known = typical_volatility(market.returns), set(prepared.notices)
    for name in candidates[0]:
        maker.require_known(name, pointer_to(pointer, name))
    for changes in candidates:
        try:
            if not maker.optimizes:
                raise InvalidInputError("A policy of given weights has no parameters.")
            policy = maker(changes)
        except InvalidInputError as error:
            raise InvalidInputError(f"With {dict(changes)}: {error}", pointer) from None
        for notice in check_policy(policy, volatility):
            if notice not in known:
                known.add(notice)
                message = f"With {dict(changes)}: {notice.message}"
                prepared.notices.append(Notice(notice.code, message, pointer))
