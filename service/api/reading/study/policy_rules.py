"""Which parts of a back-test's policy go together."""

from api_schemas import backtests as schemas
from api_schemas.forecasts import CovarianceOptions
from service.errors import InvalidInputError

MEAN_SOURCES = ("mean", "means", "historical", "synthetic", "black_litterman")
_GIVEN_WEIGHTS = ("fixed_weights", "equal_weights", "target_weights")


def weights_source(policy: schemas.Policy) -> str | None:
    """Which field gives the weights, if they are not optimised."""
    values = {name: getattr(policy, name) for name in _GIVEN_WEIGHTS}
    given = [name for name, value in values.items() if value is not None and value is not False]
    if len(given) > 1:
        raise InvalidInputError(f"Give {given[0]} or {given[1]}, not both.", f"/policy/{given[1]}")
    return given[0] if given else None


def mean_source(request: schemas.Simulation) -> str | None:
    """Checks that the policy's parts fit together, and names the field that gives its mean, if
    any."""
    policy, defaults = request.policy, schemas.Policy()
    if weights := weights_source(policy):
        for field in ("forecast", "costs", "objective", "limits", "horizon"):
            if getattr(policy, field) != getattr(defaults, field):
                detail = f"A policy of {weights} takes nothing else. Remove this, or the weights."
                raise InvalidInputError(detail, f"/policy/{field}")
        if weights == "target_weights" and request.rebalance != "daily":
            detail = "target_weights trade on their own dates. Remove rebalance, or use null rows."
            raise InvalidInputError(detail, "/rebalance")
        return None
    if policy.forecast.risk_models is not None:
        for field in CovarianceOptions.model_fields:
            if getattr(policy.forecast, field) != getattr(defaults.forecast, field):
                detail = f"{field} is for estimating risk, which risk_models replace. Remove one."
                raise InvalidInputError(detail, f"/policy/forecast/{field}")
    sources = [name for name in MEAN_SOURCES if getattr(policy.forecast, name) is not None]
    if len(sources) > 1 or (not sources and policy.objective.kind in ("max_return", "max_sharpe")):
        raise InvalidInputError(f"Give one of {', '.join(MEAN_SOURCES)}.", "/policy/forecast")
    return sources[0] if sources else None


def uses_scenarios(policy: schemas.Policy) -> bool:
    kinds = {policy.objective.kind, *(limit.kind for limit in policy.limits)}
    return bool(kinds & {"min_scenario_risk", "scenario_risk"})


def tracks_index(request: schemas.Simulation) -> bool:
    """Whether a limit or the objective is measured from `benchmark_index`. An index has a risk, if
    that is estimated from returns with the assets'. It has no weights and no mean, so anything
    active that needs those is refused."""
    policy = request.policy
    active: dict[str, str] = {
        f"/policy/limits/{i}/active": limit.kind
        for i, limit in enumerate(policy.limits)
        if getattr(limit, "active", False) and getattr(limit, "benchmark", None) is None
    }
    if policy.objective.active:
        active["/policy/objective/active"] = policy.objective.kind
    if request.benchmark_index is None or not active:
        return False
    estimated = policy.forecast.risk_models is None and policy.forecast.method != "fundamental"
    limits = enumerate(policy.limits)
    with_risk_model = {
        f"/policy/limits/{i}/active" for i, x in limits if getattr(x, "risk_model", None)
    }
    for pointer, kind in active.items():
        lacking = "weights"
        if kind in ("expected_return", "max_sharpe"):
            lacking = "forecast"
        elif kind in ("scenario_risk", "min_scenario_risk") and estimated:
            lacking = ""
        elif kind in ("risk", "factor_exposure", "factor_beta", "max_return", "min_variance"):
            lacking = (
                "" if estimated and pointer not in with_risk_model else "place in this risk model"
            )
        if lacking:
            raise InvalidInputError(
                f"An active {kind} cannot be measured against benchmark_index, which has no "
                f"{lacking}. Give benchmark_weights instead, or remove active.",
                pointer,
            )
    return True
