"""The report of a back-test, a calibration or a tuning."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from api_schemas import backtest_results as results
from service.backtest.metrics import drawdowns
from service.forecasts.history import ewma_volatility
from service.reports import plotting, study_tables, tear_sheet, tuning
from service.reports.blocks import Beside, Block, Chart, Charts, Folded, Grid, show
from service.reports.page import page

_TITLES = {"backtest": "Back-test", "calibration": "Priority calibration", "tuning": "Tuning"}
_RISK_HALF_LIFE = 42
_MOST_LIMITS = 8


def study_report(result: results.JobResult) -> str:
    dates = result.series.dates
    facts = [f"{dates[0]} to {dates[-1]}", f"{len(result.assets):,} assets"]
    facts += [f"{len(dates):,} dates", f"{result.infeasible_days} infeasible"]
    return page(_TITLES[result.kind], facts, (w.message for w in result.warnings), _blocks(result))


def _blocks(result: results.JobResult) -> Iterator[Block]:
    yield study_tables.tiles(result)
    if isinstance(result, results.CalibrationResult):
        yield _priorities(result)
    if isinstance(result, results.TuningResult):
        yield from tuning.blocks(result)
    yield Charts(list(_performance(result)))
    yield study_tables.months(result)
    yield Beside([study_tables.drawdowns(result), study_tables.accounts(result)])
    yield Charts(list(_positions(result)))
    yield study_tables.contributors(result)
    yield study_tables.years(result)
    if isinstance(result, results.BacktestResult) and result.outlook:
        yield from _outlook(result.outlook)
    yield study_tables.limits(result)
    if charts := list(_limit_charts(result)):
        yield Folded("Charts of the limits' violations and duals", [Charts(charts)])
    if result.events:
        yield Folded(f"Events ({len(result.events):,})", [study_tables.events(result)])
    if result.settings:
        given = "The policy that ran" if result.kind == "backtest" else "The policy as given"
        yield study_tables.settings(given, result.settings)


def returns_of(result: results.JobResult) -> dict[str, np.ndarray]:
    series = result.series
    given = {"Policy": series.returns, "Benchmark": series.benchmark_returns}
    if isinstance(result, results.BacktestResult) and result.what_if:
        given["What if"] = result.what_if.series.returns[: len(series.dates)]
    return {name: np.array(returns) for name, returns in given.items() if returns}


def _performance(result: results.JobResult) -> Iterator[Chart]:
    series, periods = result.series, result.periods_per_year
    dates, runs = study_tables.dates_of(result), returns_of(result)
    growth = {name: 100 * np.cumprod(1 + returns) for name, returns in runs.items()}
    yield from plotting.lines("Value of 100 invested", dates, growth, may_log=True)
    falls = {name: -drawdowns(returns) for name, returns in runs.items()}
    yield from plotting.lines("Drawdown", dates, falls, percent=True)
    cash = np.array(series.cash_returns or np.zeros(dates.size))
    ratios = {
        name: tear_sheet.rolling_sharpe(r, cash[: r.size], periods) for name, r in runs.items()
    }
    title = f"Rolling Sharpe ratio, over {tear_sheet.rolling_window(periods)} dates"
    yield from plotting.lines(title, dates, ratios)
    realised = ewma_volatility(runs["Policy"], _RISK_HALF_LIFE)
    realised[: min(20, dates.size // 4)] = np.nan  # too few returns to mean much
    forecast = np.array(series.forecast_risk, dtype=float)
    risks: dict[str, Any] = {f"Realised, {_RISK_HALF_LIFE}-date half-life": realised * periods**0.5}
    title = "Annual risk, realised"
    if np.isfinite(forecast).any():
        title, risks["Forecast"] = "Annual risk, forecast against realised", forecast * periods**0.5
    yield from plotting.lines(title, dates, risks, percent=True, from_zero=True)


def _positions(result: results.JobResult) -> Iterator[Chart]:
    series, dates = result.series, study_tables.dates_of(result)
    yield plotting.holdings("Holdings through time", dates, result.assets, np.array(series.weights))
    paid = {"Trading": series.trading_cost, "Short positions": series.short_cost}
    paid_so_far = {name: np.cumsum(costs) for name, costs in paid.items() if any(costs)}
    if paid_so_far:
        title = "Costs so far, in currency"
        yield from plotting.lines(title, dates, dict.fromkeys(paid, ()) | paid_so_far)
    yield from plotting.lines("Leverage", dates, {"": series.leverage}, from_zero=True)
    if any(series.turnover[1:]):  # the first date's would dwarf the rest
        title, turnover = "Turnover per date, after the first", {"": series.turnover[1:]}
        yield from plotting.lines(title, dates[1:], turnover, percent=True, from_zero=True)


def _limit_charts(result: results.JobResult) -> Iterator[Chart]:
    dates, limits = study_tables.dates_of(result), result.series.limits
    for limit in [limit for limit in limits if any(limit.violation)][:_MOST_LIMITS]:
        yield from plotting.lines(f"Violation of {limit.name}", dates, {"": limit.violation})
    for limit in [limit for limit in limits if any(limit.dual)][:_MOST_LIMITS]:
        yield from plotting.lines(f"Dual of {limit.name}", dates, {"": limit.dual})


def _priorities(result: results.CalibrationResult) -> Grid:
    rows = [
        [p.name, show(p.priority, ".3g"), show(p.max_dual, ".3g"), show(p.binding_share, ".0%")]
        for p in result.priorities
    ]
    note = "From the duals of the back-test on this page, in which these limits were hard."
    return Grid("Priorities", ["Limit", "Priority", "Largest dual", "Dates binding"], rows, note)


def _outlook(bands: list[results.OutlookQuantile]) -> Iterator[Block]:
    columns = {name: study_tables.HEADLINES[name] for name in ("total_return", "annual_volatility")}
    columns["max_drawdown"] = study_tables.HEADLINES["max_drawdown"]
    fan = {f"{100 * band.quantile:g}%": band.value for band in bands}
    rows = [[f"{100 * band.quantile:g}%", *study_tables.cells(band, columns)] for band in bands]
    yield Grid("Outlook", ["Quantile", *study_tables.heads(columns)], rows)
    yield Charts(plotting.lines("Outlook: value by dates ahead", range(len(bands[0].value)), fan))
