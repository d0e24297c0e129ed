"""An optimize request as a problem."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from api_schemas import optimize as schemas
from service.api.reading.arrays import PerAssetValue, Universe
from service.api.reading.groups import read_groups
from service.api.reading.limits import read_limits
from service.api.reading.plausibility import check_problem
from service.api.reading.portfolio import read_portfolio, require_fractions
from service.api.reading.quantities import LimitContext, read_own_models
from service.api.reading.risk import ModelLookup, read_risk_model
from service.api.reading.tax import read_tax
from service.construction.account import Account
from service.errors import InvalidInputError
from service.model.arrays import Vector, quantile
from service.model.costs import OPTIONAL_RATES, Costs, at_value, impact_from_volume
from service.model.notice import Notice, carried
from service.model.problem import Forecast, Objective, Problem
from service.model.risk import RiskModel


@dataclass(frozen=True)
class Rebalance:
    options: schemas.Options
    problem: Problem
    account: Account | None
    notices: list[Notice]


def read_rebalance(request: schemas.OptimizeRequest, lookup: ModelLookup) -> Rebalance:
    with carried([]) as notices:
        problem, account = _problem(request, lookup, notices)
    return Rebalance(
        request.options,
        problem,
        account,
        notices + check_problem(problem, account.value if account else None),
    )


def _problem(
    request: schemas.OptimizeRequest, lookup: ModelLookup, notices: list[Notice]
) -> tuple[Problem, Account | None]:
    universe = Universe(request.assets, "/assets")
    holdings, account = read_portfolio(request.portfolio, universe, notices)
    benchmark = read_benchmark(request.benchmark, universe)
    objective = read_objective(request.objective, "/objective", benchmark is not None)
    has_mean = request.forecast.mean is not None or request.forecast.factor_mean is not None
    if not has_mean and objective.kind != "min_variance":
        detail = "Give mean or factor_mean; only min_variance does without a forecast."
        raise InvalidInputError(detail, "/forecast/mean")
    repair = request.options.repair_covariance
    risk = read_risk_model(request.risk_model, universe, lookup, repair, notices)
    value = account.value if account else request.portfolio.value
    costs = _costs(request.costs, universe, risk, value)
    context = LimitContext(
        universe=universe,
        periods_per_year=request.periods_per_year,
        factors=risk.factors.names if risk.factors else None,
        has_benchmark=benchmark is not None,
        has_volume=costs.volume is not None,
        has_mean=has_mean,
        has_tax=request.tax is not None,
        groups=read_groups(request.groups, universe, "/groups"),
        own_models=read_own_models(
            *(request.limits, "/limits", universe, lookup, notices),
            *(request.risk_model, repair, request.periods_per_year),
        ),
    )
    problem = Problem(
        assets=request.assets,
        holdings=holdings,
        forecast=_forecast(request.forecast, universe, risk),
        risk=risk,
        costs=costs,
        objective=objective,
        limits=read_limits(request.limits, "/limits", context, notices),
        benchmark=benchmark,
        periods_per_year=request.periods_per_year,
        tax=read_tax(request.tax, request.portfolio, account, universe, notices),
    )
    return problem, account


def read_benchmark(given: PerAssetValue | None, universe: Universe) -> Vector | None:
    if given is None:
        return None
    benchmark = universe.vector(given, "/benchmark", 0.0)
    require_fractions(benchmark, universe, "/benchmark")
    return benchmark


def read_objective(given: schemas.Objective, pointer: str, has_benchmark: bool) -> Objective:
    if given.active and not has_benchmark:
        detail = "An active objective needs a benchmark. Add one."
        raise InvalidInputError(detail, f"{pointer}/active")
    if given.risk_aversion and given.kind != "max_return":
        detail = f"Risk aversion has no part in {given.kind}. Remove it, or use max_return."
        raise InvalidInputError(detail, f"{pointer}/risk_aversion")
    return Objective(**vars(given))


def read_mean_uncertainty(
    given: schemas.Uncertainty, universe: Universe, pointer: str
) -> Vector | None:
    if given.mean_uncertainty is None:
        return None
    if given.mean_uncertainty_quantile is not None:
        detail = "Give mean_uncertainty or mean_uncertainty_quantile, not both."
        raise InvalidInputError(detail, f"{pointer}/mean_uncertainty_quantile")
    return universe.nonnegative(given.mean_uncertainty, f"{pointer}/mean_uncertainty")


def read_impact(
    given: schemas.CostRates, universe: Universe, pointer: str, has_volume: bool
) -> Vector:
    impact = universe.nonnegative(given.impact, f"{pointer}/impact")
    if given.impact_scale > 0 and impact.any():
        raise InvalidInputError("Give impact or impact_scale, not both.", f"{pointer}/impact_scale")
    if given.impact_scale > 0 and not has_volume:
        raise InvalidInputError("impact_scale needs volume. Add it.", f"{pointer}/impact_scale")
    return impact


def read_optional_rates(given: object, universe: Universe, pointer: str) -> dict[str, Any]:
    """Those that are given, by name; with None for one that no asset has."""
    rates = {name: rate for name in OPTIONAL_RATES if (rate := getattr(given, name)) is not None}
    read = {k: universe.nonnegative(x, f"{pointer}/{k}") for k, x in rates.items() if x != 0}
    return {name: read[name] if name in read and read[name].any() else None for name in rates}


def _forecast(given: schemas.Forecast, universe: Universe, risk: RiskModel) -> Forecast:
    mean = universe.vector(0.0 if given.mean is None else given.mean, "/forecast/mean")
    if given.factor_mean is not None:
        count = len(risk.factors.names) if risk.factors else 0
        if risk.factors is None or len(given.factor_mean) != count:
            raise InvalidInputError(
                f"There are {len(given.factor_mean)} factor means, but the risk model has {count} "
                "factors. Send a factor model, and one mean for each of its factors.",
                "/forecast/factor_mean",
            )
        mean += risk.factors.loadings @ np.array(given.factor_mean)
    uncertainty = read_mean_uncertainty(given, universe, "/forecast")
    if uncertainty is None:
        level = given.mean_uncertainty_quantile
        uncertainty = np.full(mean.size, 0.0 if level is None else quantile(np.abs(mean), level))
    return Forecast(mean, uncertainty, given.risk_free, given.covariance_uncertainty)


def _costs(given: schemas.Costs, universe: Universe, risk: RiskModel, value: float | None) -> Costs:
    rates = read_optional_rates(given, universe, "/costs")
    if rates["fixed_currency"] is not None and value is None:
        detail = "Fees in currency need the portfolio's value. Give portfolio.value, or use fixed."
        raise InvalidInputError(detail, "/costs/fixed_currency")
    impact = read_impact(given, universe, "/costs", given.volume is not None)
    volume = None
    if given.volume is not None:
        remedy = " For an asset that cannot trade, add a trade limit with min and max 0."
        volume = universe.positive(given.volume, "/costs/volume", remedy=remedy)
        if given.impact_scale > 0:
            impact = impact_from_volume(given.impact_scale, risk.volatility, volume)
    return Costs(
        half_spread=universe.nonnegative(given.half_spread, "/costs/half_spread"),
        impact=impact,
        short=universe.nonnegative(given.short, "/costs/short"),
        borrow=given.borrow,
        volume=volume,
        **at_value(rates, value or 1.0),
    )
