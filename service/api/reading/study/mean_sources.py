"""Where a back-test's mean forecasts come from."""

import numpy as np

from api_schemas import backtests as schemas
from service.api.reading.arrays import MatrixValue
from service.api.reading.forecasts.estimators import SYNTHETIC_WARNING
from service.api.reading.plausibility import units
from service.api.reading.plausibility.study import check_mean_history
from service.api.reading.study.market import Histories
from service.backtest.calendar import Rebalance, rebalance_dates
from service.backtest.market import Market
from service.backtest.policy import Optimizing, Policy
from service.errors import InvalidInputError, listed
from service.forecasts.means import combine, synthetic
from service.model.arrays import Matrix
from service.model.notice import Notice

_UNSCALED = 0.25  # of the scaled mean: an uncertainty below this was probably given per date


def read_means(
    request: schemas.Simulation,
    market: Market,
    histories: Histories,
    dates_per_year: float,
    notices: list[Notice],
) -> tuple[Matrix | None, Matrix | None]:
    """The forecasts that are known before the run, and the disagreement among several."""
    forecast = request.policy.forecast

    def read(given: MatrixValue, pointer: str) -> Matrix:
        mean = histories.read(given, pointer)
        notices.extend(histories.placed(check_mean_history(mean, market, dates_per_year, pointer)))
        return mean

    if forecast.mean is not None:
        return read(forecast.mean, "/policy/forecast/mean"), None
    if forecast.means is not None:
        several = [read(m, f"/policy/forecast/means/{i}") for i, m in enumerate(forecast.means)]
        return combine(np.array(several), forecast.statistic)
    if forecast.synthetic is None:
        return None, None
    notices.append(Notice("uses_future", SYNTHETIC_WARNING, "/policy/forecast/synthetic"))
    prices = histories.every_row().read(request.market.prices, "/market/prices")
    seen = prices[~np.isnan(prices).all(axis=1)][: len(market.dates) + forecast.synthetic.horizon]
    return synthetic(seen, **vars(forecast.synthetic))[: len(market.dates)], None


def require_forecasts(mean: Matrix | None, market: Market, first: int, rule: Rebalance) -> None:
    trades = rebalance_dates(market.dates, rule)[first:]
    trades[0] = True
    if mean is None or not np.isnan(mean[first:][trades]).all():
        return
    given = market.dates[~np.isnan(mean).all(axis=1)]
    dates = [str(date) for date in market.dates[first:][trades]]
    found = f" There are some on {listed(list(map(str, given[-3:])))}." if given.size else ""
    raise InvalidInputError(
        f"No forecast falls on a rebalance ({listed(dates, 3)}), so the policy would never trade."
        f"{found} Date each on a day that it is to be traded.",
        "/policy/forecast",
    )


def check_uncertainty_period(policy: Policy, mean: Matrix | None, market: Market) -> list[Notice]:
    """Means are given per date and scaled up, but their uncertainty is given per period."""
    if not isinstance(policy, Optimizing) or policy.forecast.mean_uncertainty is None:
        return []
    if policy.forecast.historical is not None:
        mean = policy.forecast.historical.running(market.returns)
    dates, uncertainty = policy.dates_per_period, units.median(policy.forecast.mean_uncertainty)
    scaled = 0.0 if mean is None else dates * units.median(np.abs(mean))
    if dates < 2 or not 0 < uncertainty < _UNSCALED * scaled:
        return []
    message = (
        f"The mean is scaled to the {dates:.3g} dates between rebalances, where it is typically "
        f"{scaled:.3g}; mean_uncertainty is not, and is {uncertainty:.3g}. If that is per date, "
        f"multiply it by {dates:.3g}."
    )
    return [Notice("unscaled_uncertainty", message, "/policy/forecast/mean_uncertainty")]
