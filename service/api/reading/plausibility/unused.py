"""Warn of the fields of a policy that the rest of it gives no effect.

They are not refused, since earlier releases took them. A field at its default passes, as some
clients send every default.
"""

from collections.abc import Iterator

from api_schemas import backtests as schemas
from api_schemas.common import Request
from service.api.reading.study.policy_rules import MEAN_SOURCES
from service.model.notice import Notice


def unused_in_policy(request: schemas.Simulation, reported: bool) -> list[Notice]:
    """`reported` says whether the answer shows the forecast return, risk and costs, as that of
    /rebalance does. A back-test shows only what they led to."""
    policy, market = request.policy, request.market
    forecast, costs, objective = policy.forecast, policy.costs, policy.objective
    kinds = {limit.kind for limit in policy.limits}
    forecasts: dict[tuple[str, ...], str] = {}  # for each set of unused fields, the reason
    rates: dict[tuple[str, ...], str] = {}
    if forecast.means is None:
        forecasts["statistic",] = "it combines several `means`, and there are none"
    if all(getattr(forecast, name) is None for name in MEAN_SOURCES):
        forecasts["winsorize", "gaussianize"] = "there is no mean to change"
    if costs.half_spread is not None and market.volume is None:
        rates["window", "statistic"] = "the spread is given, and the market has no volume"
    if not reported:
        if objective.kind not in ("max_return", "max_sharpe"):
            reason = f"{objective.kind} seeks no return"
            forecasts["mean_uncertainty", "mean_uncertainty_quantile"] = reason
            if "expected_return" not in kinds:
                forecasts["winsorize", "gaussianize"] = reason
                forecasts[MEAN_SOURCES] = f"{reason}; it only keeps assets without one from trading"
        if "risk" not in kinds and not _weighs_variance(policy):
            forecasts["covariance_uncertainty",] = "neither the objective nor a limit weighs risk"
        if not objective.trade_scale and "trading_cost" not in kinds:
            reason = "objective.trade_scale is 0, and the simulator charges the market's own"
            rates["impact", "impact_scale"] = reason
    return [
        *_notices_if_stated(forecast, "forecast", forecasts),
        *_notices_if_stated(costs, "costs", rates),
    ]


def _weighs_variance(policy: schemas.Policy) -> bool:
    objective = policy.objective
    if objective.kind == "max_return":
        return objective.risk_aversion > 0
    return objective.kind != "min_scenario_risk" and objective.distance != "relative"


def _notices_if_stated(
    given: Request, section: str, reasons: dict[tuple[str, ...], str]
) -> Iterator[Notice]:
    for names, reason in reasons.items():
        for name in names:
            if getattr(given, name) != type(given).model_fields[name].default:
                message = f"policy.{section}.{name} does not bear on the weights: {reason}."
                yield Notice("unused_option", message, f"/policy/{section}/{name}")
