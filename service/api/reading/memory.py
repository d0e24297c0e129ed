"""What a request will take of a process's memory, estimated before it is taken.

The rates are in bytes, and a little above what was measured. Each operation's record names
its estimate here, which is of what it takes beside the parsing.
"""

from api_schemas import backtests, forecasts, sizes
from api_schemas.common import PackedMatrix
from api_schemas.limits import RiskLimit
from api_schemas.optimize import FrontierRequest, OptimizeRequest
from api_schemas.plans import PlanRequest
from api_schemas.rebalance import RebalanceRequest
from api_schemas.risk_models import RiskData, RiskModelUpload
from service.api.reading.study.policy_rules import weights_source
from service.errors import TooLargeError
from service.runtime.settings import MIB

_PER_BODY_BYTE, _PER_JSON_VALUE = 2, 60
_PER_MODEL_ENTRY = 28  # its root, its loadings, and a solver's copy
_PER_CONIC_ENTRY = 400
_PER_SCENARIO_ENTRY = 12  # itself, and a working set of tails
_PER_ASSET, _PER_ASSET_LIMIT = 2500, 40
_PER_ANSWERED = 110  # a number as a Python float, and as JSON
_PER_NAMED_ANSWER = 300  # the same, in an object by asset id
_FIGURE_BYTES = 30 * MIB
_PER_HISTORY_ENTRY = 70
_PER_DATE = 4000
_ATTRIBUTED_ARRAYS = 9  # by asset, in an attribution, beside those of its limits


def require_memory(needed: int, share: int) -> None:
    if needed > share:
        raise TooLargeError(
            f"This needs about {needed // MIB:,} MiB of memory, but a worker or a job has "
            f"{share // MIB:,} (MARKOWITZ_MEMORY_BYTES, shared among them). Make it smaller, send "
            "matrices as base64, or give the server more memory or fewer workers."
        )


def to_parse(body: bytes) -> int:
    return _PER_BODY_BYTE * len(body) + _PER_JSON_VALUE * sum(map(body.count, b",[{"))


def to_load(stored_bytes: int) -> int:
    return _PER_MODEL_ENTRY * stored_bytes // 8


def to_optimize(request: OptimizeRequest) -> int:
    assets, entries = len(request.assets), _model_entries(request.risk_model)
    conic = request.options.solver in ("clarabel", "osqp")
    own = [x.risk_model for x in request.limits if isinstance(x, RiskLimit) and x.risk_model]
    conic, entries = conic or bool(own), entries + sum(map(_model_entries, own))
    needed = entries * (_PER_CONIC_ENTRY if conic else _PER_MODEL_ENTRY)
    needed += assets * (_PER_ASSET + _PER_ASSET_LIMIT * len(request.limits))
    needed += 4 * _PER_ANSWERED * assets * sum(limit.kind == "group" for limit in request.limits)
    if isinstance(request, PlanRequest):
        rows = sum(len(request.limits if x.limits is None else x.limits) for x in request.periods)
        needed = len(request.periods) * (needed + 40 * assets * rows)
    kinds = [getattr(x, "measure", None) for x in (request.objective, *request.limits)]
    whole = sum(kind not in (None, "cvar", "worst_loss") for kind in kinds)
    needed += _scenario_entries(request) * (_PER_SCENARIO_ENTRY + _PER_CONIC_ENTRY * whole)
    points = 1
    if isinstance(request, FrontierRequest):
        targets = request.risk_targets or request.annual_risk_targets or []
        points = request.points or len(targets) or 20
        needed += 2 * _PER_ANSWERED * assets * points
    if request.options.attribution:
        shares = min(points * assets * (len(request.limits) + 2), sizes.ATTRIBUTED_ENTRIES)
        needed += 2 * _PER_ANSWERED * shares + 40 * assets * len(request.limits)
        needed += _ATTRIBUTED_ARRAYS * _PER_ANSWERED * assets * (points - 1)
    return needed


def to_store(request: RiskModelUpload) -> int:
    scenarios = _PER_SCENARIO_ENTRY * _scenario_entries(request)
    return _PER_MODEL_ENTRY * _model_entries(request) + scenarios


def to_estimate_covariance(request: forecasts.CovarianceRequest) -> int:
    assets = len(request.assets)
    return to_read_history(request) + _PER_ANSWERED * assets * _factors(request, assets)


def to_read_history(request: forecasts.FromHistory) -> int:
    return _PER_HISTORY_ENTRY * (_entries(request.returns) + _entries(request.prices))


def to_transform_mean(request: forecasts.MeanRequest) -> int:
    return _PER_NAMED_ANSWER * len(request.assets)


def to_combine(request: forecasts.CombineRequest) -> int:
    """A mean that is given as one number is still spread over the assets."""
    return len(request.assets) * (2 * _PER_NAMED_ANSWER + _PER_MODEL_ENTRY * len(request.means))


def to_blend_views(request: forecasts.BlackLittermanRequest) -> int:
    assets = len(request.assets)
    answered = assets**2 if assets <= sizes.DENSE_ASSETS else 0
    entries = _model_entries(request.risk_model) + assets * len(request.views)
    return _PER_MODEL_ENTRY * entries + _PER_ANSWERED * answered


def to_synthesise(request: forecasts.SyntheticRequest) -> int:
    return (_PER_HISTORY_ENTRY + _PER_ANSWERED) * _entries(request.prices)


def to_estimate_costs(request: forecasts.CostsRequest) -> int:
    return _PER_MODEL_ENTRY * (_entries(request.half_spread) + _entries(request.volume))


def to_rebalance(request: RebalanceRequest) -> int:
    policy, assets = request.policy or backtests.Policy(), len(request.market.assets)
    solving = assets * (_PER_ASSET + _PER_ASSET_LIMIT * len(policy.limits))
    return _history(request.market, policy) + _estimate(policy, assets) + solving


def to_validate_study(request: backtests.Simulation) -> int:
    return _history(request.market, request.policy)


def to_draw_report(result: bytes) -> int:
    return to_parse(result) + _FIGURE_BYTES


def to_run(request: backtests.Simulation) -> int:
    """A job's own process, beside what parsing took."""
    dates, assets = len(request.market.dates), len(request.market.assets)
    runs = 2 if isinstance(request, backtests.BacktestRequest) and request.what_if else 1
    model = 0 if weights_source(request.policy) else _estimate(request.policy, assets)
    return to_validate_study(request) + model + runs * dates * (_PER_DATE + _PER_ANSWERED * assets)


def _history(market: backtests.Market, policy: backtests.Policy) -> int:
    forecast = policy.forecast
    given = _entries(forecast.mean) + sum(_entries(mean) for mean in forecast.means or ())
    given += sum(_model_entries(dated.risk_model) for dated in forecast.risk_models or ())
    return _PER_HISTORY_ENTRY * _entries(market.prices) + _PER_MODEL_ENTRY * given


def _estimate(policy: backtests.Policy, assets: int) -> int:
    if policy.forecast.risk_models:
        return 0
    return 2 * _PER_MODEL_ENTRY * assets * _factors(policy.forecast, assets)


def _factors(options: forecasts.CovarianceOptions, assets: int) -> int:
    """A dense model has as many as there are assets."""
    if options.method != "fundamental":
        return options.factors if options.method == "pca" else assets
    groups = (options.groups or {}).values()
    labels = sum(len(set(x.values() if isinstance(x, dict) else x)) for x in groups)
    return 1 + labels + len(options.exposures or ()) + len(options.exposure_histories or ())


def _scenario_entries(request: OptimizeRequest | RiskModelUpload) -> int:
    return _entries(request.scenarios.returns) if request.scenarios else 0


def _model_entries(model: RiskData | None) -> int:
    return _entries(model.covariance) + _entries(model.loadings) if model else 0


def _entries(matrix: list[list[float]] | list[list[float | None]] | PackedMatrix | None) -> int:
    """A packed matrix has what its data holds, whatever shape it claims."""
    if isinstance(matrix, PackedMatrix):
        return len(matrix.base64) * 3 // 32
    return sum(map(len, matrix or ()))
