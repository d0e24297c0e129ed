"""No field is ignored. Beside any feature and on any route, it changes the answer or is refused.

A field that an earlier release took and cannot use may be answered with a warning instead.
"""

import numpy as np
import pytest
from pydantic import BaseModel

from api_schemas import backtests, limits, optimize, tax
from api_schemas.axes import fields_of
from tests.support.calls import changed
from tests.support.features import (
    ASSETS,
    FEATURES,
    OBJECTIVES,
    ROUTES,
    account,
    both,
    drawn,
    limiting,
    outcome,
    request_for,
    setting,
    taxed,
)

_SELLING = limiting({"kind": "trade", "max": {"OAK": -0.04}})
_TRADING = both(_SELLING, setting("/costs/half_spread", 1e-4))
_SHORT = both(
    setting("/limits/0", {"kind": "weight", "min": {"ASH": -0.1}, "max": {"ASH": -0.02}}),
    limiting({"kind": "leverage", "max": 1.5}),
)
_TAXED = both(taxed, _SELLING)
_LEVERED = setting("/limits/1", {"kind": "cash", "min": -0.1, "max": -0.1})
_ATTRIBUTED = setting("/options/attribution", True)  # which names the limits on a frontier too
_STRESSED = {"covariance": (np.eye(5) * 9e-4).tolist()}


def _limit(**fields):
    """A loose limit at /limits/2, whose row in the answer shows what it measures."""
    return lambda request: request | {"limits": [*request["limits"][:2], fields]}


# What each field of an optimize request needs to matter, its pointer, and another value for it.
FIELDS = [
    (dict, "/periods_per_year", 52),
    (dict, "/portfolio/shares/0", 5000),
    (dict, "/portfolio/cash", 90_000),
    (dict, "/portfolio/prices/1", 11.0),
    (dict, "/portfolio/value", 1e6),
    (dict, "/portfolio/weights", 0.2),
    (_SELLING, "/portfolio/lot_size", 70),
    (_TAXED, "/portfolio/tax_lots/1/basis", 150.0),
    (dict, "/benchmark", [0.1, 0.1, 0.1, 0.3, 0.4]),
    (_limit(kind="group", by="size", max=0.1, priority=1e-5), "/groups/size/0", "y"),
    (dict, "/forecast/mean/2", 2e-3),
    (dict, "/forecast/factor_mean", [2e-4, 1e-4]),
    (_LEVERED, "/forecast/risk_free", 2e-4),
    (dict, "/forecast/mean_uncertainty", [3e-4, 0, 1e-4, 0, 0]),
    (dict, "/forecast/mean_uncertainty_quantile", 0.1),
    (dict, "/forecast/covariance_uncertainty", 0.3),
    (dict, "/risk_model/idiosyncratic_variance", 1e-3),
    (dict, "/scenarios/returns/60", [-0.06, -0.02, -0.05, -0.03, -0.04]),
    *((_SELLING, f"/costs/{x}", 3e-4) for x in ("half_spread", "buy", "sell", "impact")),
    (_SELLING, "/costs/quadratic", 0.01),
    (_SELLING, "/costs/fixed", 3e-5),
    (_SELLING, "/costs/fixed_currency", 30),
    (both(_SELLING, setting("/costs/volume", 2.5)), "/costs/impact_scale", 0.9),
    (both(_SELLING, FEATURES["impact"]), "/costs/volume", 0.7),
    (_SHORT, "/costs/short", 1e-4),
    (_LEVERED, "/costs/borrow", 1e-4),
    (_TAXED, "/tax/date", "2022-06-01"),
    (_TAXED, "/tax/short_term_rate", 0.3),
    (both(_TAXED, setting("/tax/long_term_days", 10)), "/tax/long_term_rate", 0.1),
    (_TAXED, "/tax/long_term_days", 10),
    (both(_TAXED, setting("/tax/date", "2021-01-20")), "/tax/wash_sale_days", 1000),
    (_TAXED, "/tax/loss_sales", dict.fromkeys(ASSETS, "2021-03-30")),
    (dict, "/objective/kind", "max_sharpe"),
    (both(_LEVERED, setting("/costs/borrow", 1e-4)), "/objective/hold_scale", 0.5),
    (_TRADING, "/objective/trade_scale", 0.5),
    (_TAXED, "/objective/tax_scale", 0.5),
    (dict, "/objective/risk_aversion", 900),
    (setting("/objective/active", False), "/objective/active", True),
    (dict, "/objective/measure", "worst_loss"),
    (dict, "/objective/level", 0.6),
    (dict, "/objective/budgets", [1, 2, 3, 4, 5]),
    (both(setting("/objective/distance", None), _SELLING), "/objective/distance", "relative"),
    (dict, "/options/solver", "clarabel"),
    (dict, "/options/time_limit_seconds", 1e-9),
    (dict, "/options/attribution", True),
    (
        setting("/risk_model/factor_covariance", [[6e-5, 9e-5], [9e-5, 1e-5]]),
        "/options/repair_covariance",
        True,
    ),
    (both(_limit(kind="leverage", max=3), _ATTRIBUTED), "/limits/2/name", "gross"),
    (_limit(kind="leverage", max=0.5), "/limits/2/priority", 1e-3),
    (_limit(kind="leverage", max=0.5), "/limits/2/relax_order", 1),
    (_limit(kind="leverage", max=0.1, priority=1e-6), "/limits/2/max", 0.2),
    (_limit(kind="leverage", max=0.1, priority=1e-6), "/limits/2/side", "short"),
    (_limit(kind="leverage", max=0.1, priority=1e-6), "/limits/2/active", True),
    (_limit(kind="weight", min=0.5, priority=1e-6), "/limits/2/min", 0.6),
    (_limit(kind="risk", annual_max=0.01, priority=1e-3), "/limits/2/annual_max", 0.02),
    (_limit(kind="risk", max=0, priority=1e-3), "/limits/2/part", "factor"),
    (_limit(kind="risk", max=0, priority=1e-3), "/limits/2/benchmark", [1, 0, 0, 0, 0]),
    (_limit(kind="risk", max=0, priority=1e-3), "/limits/2/risk_model", _STRESSED),
    (_limit(kind="expected_return", annual_min=1, priority=0.1), "/limits/2/annual_min", 2),
    (_limit(kind="scenario_risk", max=0, priority=1e-3), "/limits/2/measure", "cdar"),
    (_limit(kind="scenario_risk", max=0, priority=1e-3), "/limits/2/level", 0.7),
    (_limit(kind="group", by="size", max=0.1, priority=1e-5), "/limits/2/by", "sector"),
    (_limit(kind="concentration", count=1, max=0, priority=1e-6), "/limits/2/count", 5),
    (_limit(kind="linear", members=ASSETS, min=2, priority=1e-6), "/limits/2/members", ["OAK"]),
    (_limit(kind="linear", coefficients=1, min=3, priority=1e-6), "/limits/2/coefficients", 2),
    (
        _limit(kind="factor_beta", factor="factor_1", min=9, priority=1e-6),
        "/limits/2/factor",
        "factor_2",
    ),
    (_limit(kind="large_holdings", above=0.9, max=0.3), "/limits/2/above", 0.15),
]
# These name things or choose how they are given. `gap` is met without work where it is not needed.
_SHAPE = {"assets", "kind", "gap"}
# A policy has no place for these, or takes them from the market's history.
_NOT_IN_A_POLICY = ("/periods_per_year", "/scenarios", "/portfolio/value", "/portfolio/weights")

_ESTIMATED = setting("/policy/forecast/risk_models", None)
_BY_VOLUME = both(
    setting("/market/volume", (4e5 * np.exp(np.sin(np.arange(320.0)))).reshape(64, 5).tolist()),
    setting("/policy/costs/impact_scale", 1),
)
_MEANS = [np.full((64, 5), x).tolist() for x in ([1e-4, 2e-4, 9e-4, 0, 3e-4], 2e-4, 8e-4)]
_UNFORECAST = setting("/policy/forecast/mean", None)
# Likewise, for the fields that only a policy has.
POLICY_FIELDS = [
    (dict, "/policy/fixed_weights", 0.2),
    (dict, "/policy/equal_weights", True),
    (dict, "/policy/target_weights", [[0.2] * 5] * 64),
    (dict, "/policy/groups", {"sector": ["a"] * 5}),
    (setting("/policy/costs/quadratic", 0.01), "/policy/horizon", 3),
    (setting("/policy/costs/borrow", "cash_rate"), "/policy/periods_per_year", 12),
    (dict, "/policy/forecast/means", _MEANS),
    (dict, "/policy/forecast/statistic", "median"),
    (dict, "/policy/forecast/historical", {}),
    (dict, "/policy/forecast/synthetic", {}),
    (dict, "/policy/forecast/black_litterman", {"market_weights": 0.2}),
    (dict, "/policy/forecast/winsorize", 0.3),
    (dict, "/policy/forecast/gaussianize", True),
    (_UNFORECAST, "/policy/forecast/winsorize", 0.3),
    (_UNFORECAST, "/policy/forecast/gaussianize", True),
    (dict, "/policy/forecast/scenario_window", 20),
    (dict, "/policy/forecast/mean_decay", 0.3),
    (dict, "/policy/forecast/min_history", 70),
    (dict, "/policy/forecast/risk_models", None),
    (_ESTIMATED, "/policy/forecast/method", "pca"),
    (_ESTIMATED, "/policy/forecast/half_life", 10),
    (_ESTIMATED, "/policy/forecast/volatility_half_life", 10),
    (_ESTIMATED, "/policy/forecast/window", 30),
    (_ESTIMATED, "/policy/forecast/factors", 2),
    (_ESTIMATED, "/policy/forecast/groups", {"sector": ["a"] * 5}),
    (_ESTIMATED, "/policy/forecast/exposures", {"value": 1}),
    (_ESTIMATED, "/policy/forecast/exposure_histories", {"value": [[1] * 5] * 64}),
    (_BY_VOLUME, "/policy/costs/window", 20),
    (_BY_VOLUME, "/policy/costs/statistic", "median"),
    (setting("/policy/costs/half_spread", 1e-4), "/policy/costs/window", 20),
]


def _content(given):
    """Without what differs from one run to the next, or only echoes the request."""
    solver = {"solver": given["solver"]["name"]} if "solver" in given else {}
    return {x: value for x, value in given.items() if x not in ("settings", "solver")} | solver


def honoured(route, before, after, pointer, context=None):
    """Whether the pair had a portfolio to show it with; not if the features already conflict."""
    first, second = outcome(route, before), outcome(route, after)
    for given in (first, second):
        assert given.get("code") not in ("solver_failed", "internal_error"), (context, given)
    if "code" in first and "code" in second:
        return second["code"] == "invalid_input" and first != second
    if any(x.get("infeasible_days", 0) + x.get("failed_days", 0) for x in (first, second)):
        return False
    unused = [x["pointer"] for x in second["warnings"] if x["code"] == "unused_option"]
    warned = any(pointer.startswith(x.removeprefix("/policy")) for x in unused)
    assert warned or _content(first) != _content(second), (pointer, context)
    return True


def check_field(seed):
    needs, pointer, value = FIELDS[seed % len(FIELDS)]
    # 4 is coprime with the number of routes, so each round takes a field to another route.
    route, names, request = drawn(
        seed % len(FIELDS) + 4 * 997 * (seed // len(FIELDS)), list(ROUTES), count=1
    )
    if route in ("rebalance", "backtest") and pointer.startswith(_NOT_IN_A_POLICY):
        route = "optimize"
    request = needs(request)
    after = changed(request, pointer, value)
    if after == request:  # the feature has that value already
        return False
    return honoured(
        route, *(request_for(route, x) for x in (request, after)), pointer, (seed, route, names)
    )


@pytest.mark.parametrize("round_", range(3))
def test_each_field_beside_a_feature(round_):
    seeds = range(round_ * len(FIELDS), (round_ + 1) * len(FIELDS))
    assert sum(map(check_field, seeds)) >= 0.6 * len(FIELDS)


@pytest.mark.parametrize("route", ["optimize", "frontier"])
def test_each_field_alone(route):
    for needs, pointer, value in FIELDS:
        request = needs(account(0))
        pair = (request_for(route, x) for x in (request, changed(request, pointer, value)))
        assert honoured(route, *pair, pointer), pointer


@pytest.mark.parametrize("route", ["rebalance", "backtest"])
@pytest.mark.parametrize("objective", ["max_return", "min_variance"])
def test_each_field_of_a_policy(route, objective):
    shown = 0
    for needs, pointer, value in POLICY_FIELDS:
        request = needs(request_for(route, OBJECTIVES[objective](account(0))))
        shown += honoured(route, request, changed(request, pointer, value), pointer)
    assert shown >= 0.6 * len(POLICY_FIELDS)


def _leaves(model, sections=()):
    for name, layout in fields_of(model).items():
        inner = [x for x in layout.models.values() if x in sections]
        yield from (x for section in inner for x in _leaves(section)) if inner else [name]


def test_the_tables_have_every_field():
    tried = {part for _, pointer, _ in FIELDS + POLICY_FIELDS for part in pointer.split("/")}
    sections = (optimize.Portfolio, optimize.Forecast, optimize.Costs, optimize.Objective)
    sections += (optimize.Options, tax.Tax, backtests.PolicyForecast, backtests.PolicyCosts)
    kinds = [x for x in vars(limits).values() if isinstance(x, type) and issubclass(x, BaseModel)]
    kinds = [x for x in kinds if issubclass(x, limits.HardLimit)]
    models = (optimize.OptimizeRequest, backtests.Policy, *kinds)
    assert {name for model in models for name in _leaves(model, sections)} - tried <= _SHAPE
