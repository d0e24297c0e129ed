"""Simulations and searches as schemas."""

from math import isnan
from typing import Any

from api_schemas import backtest_results as results
from service.backtest.ledger import Ledger
from service.backtest.market import Market
from service.backtest.metrics import Metrics, metrics, periods_per_year, yearly
from service.backtest.tuning import Search, Trial
from service.model.arrays import Vector
from service.model.notice import Notice

_PLAIN_SERIES = (
    *("value", "cash", "returns", "weights", "leverage", "turnover"),
    *("profit", "interest", "short_cost", "trading_cost", "cash_flow"),
)


def run_fields(ledger: Ledger) -> dict[str, Any]:
    series = results.Series(
        **{column: ledger[column].tolist() for column in _PLAIN_SERIES},
        dates=ledger.dates.tolist(),
        forecast_risk=with_nulls(ledger["forecast_risk"]),
        benchmark_returns=ledger["benchmark_returns"].tolist() if ledger.has_benchmark else None,
        limits=[
            results.LimitSeries(name=name, violation=with_nulls(violations), dual=with_nulls(duals))
            for name, violations, duals in zip(
                ledger.limit_names, ledger["violations"].T, ledger["duals"].T, strict=True
            )
        ],
    )
    return {
        "metrics": _metrics(metrics(ledger)),
        "years": [
            results.YearMetrics(year=year, **m._asdict()) for year, m in yearly(ledger).items()
        ],
        "periods_per_year": periods_per_year(ledger),
        "infeasible_days": ledger.infeasible_days,
        "failed_days": ledger.failed_days,
        "final_shares": ledger.final.shares.tolist(),
        "events": [
            results.Event(date=date.item(), kind=kind, asset=asset, detail=detail)
            for date, kind, asset, detail in ledger.events
        ],
        "series": series,
    }


def run_notices(ledger: Ledger) -> list[Notice]:
    notices = []
    if held := ledger.infeasible_days + ledger.failed_days:
        message = f"On {held} dates there was no solution, and positions were held. See `events`."
        notices.append(Notice("held_positions", message, "/policy/limits"))
    kinds = {event.kind for event in ledger.events}
    if "no_forecast" in kinds:
        message = "Some assets did not trade for want of a forecast. See `events`."
        notices.append(Notice("missing_forecasts", message, "/policy/forecast"))
    if "bankrupt" in kinds:
        notices.append(Notice("bankrupt", f"The value ran out on {ledger.dates[-1]}."))
    return notices


def write_search(search: Search, market: Market) -> results.Search:
    return results.Search(
        start=market.dates[search.window.first].item(),
        end=market.dates[search.window.split - 1].item(),
        best=_trial(search.best),
        trials=[_trial(trial) for trial in search.trials],
        converged=search.converged,
    )


def with_nulls(values: Vector) -> list[float | None]:
    return [None if isnan(value) else value for value in values.tolist()]


def _metrics(figures: Metrics) -> results.Metrics:
    return results.Metrics(**figures._asdict())


def _trial(trial: Trial) -> results.Trial:
    return results.Trial(
        parameters=dict(trial.parameters),
        in_sample=_metrics(trial.in_sample),
        out_of_sample=_metrics(trial.out_of_sample) if trial.out_of_sample else None,
        within_guards=trial.within_guards,
        accepted=trial.accepted,
    )
