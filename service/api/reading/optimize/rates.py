"""Reading forecasts and cost rates, for an optimize request, a plan's periods or a policy."""

from typing import Any

import numpy as np

from api_schemas import optimize as schemas
from service.api.reading.arrays import Universe
from service.errors import InvalidInputError
from service.model.arrays import Vector, quantile
from service.model.costs import OPTIONAL_RATES, Costs, at_value, impact_from_volume
from service.model.problem import Forecast
from service.model.risk import RiskModel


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
    """Those of `OPTIONAL_RATES` that are given, by name. A rate that is zero for every asset is
    None."""
    rates = {name: rate for name in OPTIONAL_RATES if (rate := getattr(given, name)) is not None}
    read = {k: universe.nonnegative(x, f"{pointer}/{k}") for k, x in rates.items() if x != 0}
    return {name: read[name] if name in read and read[name].any() else None for name in rates}


def read_forecast(given: schemas.Forecast, universe: Universe, risk: RiskModel) -> Forecast:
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


def read_costs(
    given: schemas.Costs, universe: Universe, risk: RiskModel, value: float | None
) -> Costs:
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
