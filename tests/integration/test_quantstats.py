"""A tear sheet's figures, beside those of QuantStats on the same returns."""

import numpy as np
import pandas as pd
import pytest

from service.reports import tear_sheet
from tests.support.markets import run, study_request

pytestmark = [pytest.mark.integration, pytest.mark.filterwarnings("ignore")]


def test_the_figures_are_those_of_quantstats():
    from quantstats import stats

    # 800 returns, so that the worst 5% are a whole number of them.
    request = study_request(801, 4) | {
        "policy": {"fixed_weights": [0.6, 0.4, 0, 0]},
        "benchmark": 0.25,
    }
    request["market"] |= {"cash_rate": 0, "half_spread": 0}
    result = run(request)
    series, periods = result["series"], result["periods_per_year"]
    dates, own = np.array(series["dates"], dtype="datetime64[D]"), np.array(series["returns"])
    returns, benchmark = (
        pd.Series(series[name], pd.to_datetime(series["dates"]))[1:]
        for name in ("returns", "benchmark_returns")
    )
    for metrics, earned in ((result["metrics"], returns), (result["benchmark_metrics"], benchmark)):
        theirs = {
            "total_return": stats.comp(earned),
            "cagr": stats.cagr(earned, periods=periods),
            "annual_volatility": stats.volatility(earned, periods=periods),
            "sharpe": stats.sharpe(earned, periods=periods),
            "sortino": stats.sortino(earned, periods=periods),
            "max_drawdown": -stats.max_drawdown(earned),
            "cvar": -stats.conditional_value_at_risk(earned, method="historical"),
        }
        assert {name: metrics[name] for name in theirs} == pytest.approx(theirs, rel=1e-9)
    assert result["metrics"]["beta"] == pytest.approx(stats.greeks(returns, benchmark)["beta"])

    months = stats.monthly_returns(returns)
    for month, gain in tear_sheet.compounded(dates, own, "M").items():
        assert gain == pytest.approx(months.loc[str(month.year)].iloc[month.month - 1], rel=1e-9)
    window = tear_sheet.rolling_window(periods)
    rolling = stats.rolling_sharpe(returns, rolling_period=window, periods_per_year=periods)
    ours = tear_sheet.rolling_sharpe(own, np.zeros(own.size), periods)
    np.testing.assert_allclose(ours[1:], rolling, rtol=1e-7)
    worst = stats.drawdown_details(stats.to_drawdown_series(returns)).nsmallest(5, "max drawdown")
    found = tear_sheet.worst_drawdowns(dates, own)
    assert [str(drawdown.trough) for drawdown in found] == list(worst["valley"])
    assert [-100 * drawdown.depth for drawdown in found] == pytest.approx(
        list(worst["max drawdown"])
    )
