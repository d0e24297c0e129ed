"""Writes the records of simulations and of parameter searches as the API's results."""

from typing import Any

from api_schemas import backtest_results as results
from service.backtest.market import Market
from service.backtest.metrics import RunMetrics, metrics, of_benchmark, periods_per_year, yearly
from service.backtest.record import RunRecord
from service.backtest.tuning import ParameterSearch, TuningTrial
from service.errors import listed
from service.model.arrays import with_nulls
from service.model.notice import Notice

# The columns of a record that are written as they are, since they have no gaps.
_PLAIN_SERIES = (
    "value",
    "cash",
    "returns",
    "weights",
    "leverage",
    "turnover",
    "profit",
    "interest",
    "short_cost",
    "trading_cost",
    "cash_flow",
    "cash_returns",
)
# By kind of event: the warning's code, what happened, and the input concerned.
_SUMMARIES = {
    "no_forecast": ("missing_forecasts", "An asset lacked a forecast", "/policy/forecast"),
    "no_risk_model": ("missing_risk", "An asset had no risk in the risk model", "/policy/forecast"),
    "listed": ("listings", "An asset had its first price", "/market/prices"),
    "halted": ("halts", "An asset could not trade, and kept its last price", "/market/prices"),
    "delisted": ("delistings", "An asset was closed at the delisting return", "/market/prices"),
    "late_rebalance": ("late_rebalances", "A rebalance waited for an asset to open", "/rebalance"),
    "withdrawal": ("withdrawals", "A withdrawal forced a rebalance or was borrowed", "/cash_flows"),
    "borrowed": ("borrowed", "Given weights borrowed against a closed asset", "/policy"),
    "limits_relaxed": ("limits_relaxed", "Hard limits gave way", "/policy/limits"),
    "breach": ("limits_breached", "What was held missed a hard limit", "/policy/limits"),
}
_NOT_ERRORS = {*_SUMMARIES, "resumed", "bankrupt"}  # any other kind is the code of an error


def run_fields(record: RunRecord) -> dict[str, Any]:
    """The fields of `results.Run`, which the result of every kind of study has too."""
    series = results.Series(
        **{column: record[column].tolist() for column in _PLAIN_SERIES},
        dates=record.dates.tolist(),
        forecast_risk=with_nulls(record["forecast_risk"]),
        benchmark_returns=record["benchmark_returns"].tolist() if record.has_benchmark else None,
        limits=[
            results.LimitSeries(name=name, violation=with_nulls(violations), dual=with_nulls(duals))
            for name, violations, duals in zip(
                record.limit_names, record["violations"].T, record["duals"].T, strict=True
            )
        ],
    )
    return {
        "metrics": _metrics(metrics(record)),
        "benchmark_metrics": of_benchmark(record)._asdict() if record.has_benchmark else None,
        "asset_profits": record.asset_profits.tolist(),
        "years": [
            results.YearMetrics(year=year, **m._asdict()) for year, m in yearly(record).items()
        ],
        "periods_per_year": periods_per_year(record),
        "infeasible_days": record.infeasible_days,
        "failed_days": record.failed_days,
        "final_shares": record.final.shares.tolist(),
        "events": [
            results.Event(date=date.item(), kind=kind, asset=asset, detail=detail)
            for date, kind, asset, detail in record.events
        ],
        "series": series,
    }


def run_notices(record: RunRecord) -> list[Notice]:
    """A run's warnings: one for each kind of event in it, and those of its optimisations."""
    notices = []
    if held := record.infeasible_days + record.failed_days:
        first = next(event for event in record.events if event.kind not in _NOT_ERRORS)
        message = (
            f"On {held} dates there was no solution. See `events`. The first is {first.date}: "
            f"{first.detail}"
        )
        notices.append(Notice("held_positions", message, "/policy/limits"))
    for kind, (code, what, pointer) in _SUMMARIES.items():
        if events := [event for event in record.events if event.kind == kind]:
            assets = list(dict.fromkeys(event.asset for event in events if event.asset))
            whose = f", for {listed(assets)}" if assets else ""
            times = "once, on" if len(events) == 1 else f"{len(events)} times from"
            message = f"{what}: {times} {events[0].date}{whose}. See `events`."
            notices.append(Notice(code, message, pointer))
    notices += record.findings.notices() if record.findings else []
    if record.events and record.events[-1].kind == "bankrupt":
        notices.append(Notice("bankrupt", f"The value ran out on {record.dates[-1]}."))
    return notices


def write_search(search: ParameterSearch, market: Market) -> results.Search:
    return results.Search(
        start=market.dates[search.window.first].item(),
        end=market.dates[search.window.split - 1].item(),
        best=_trial(search.best),
        trials=[_trial(trial) for trial in search.trials],
        converged=search.converged,
    )


def _metrics(figures: RunMetrics) -> results.Metrics:
    return results.Metrics(**figures._asdict())


def _trial(trial: TuningTrial) -> results.Trial:
    return results.Trial(
        parameters=dict(trial.parameters),
        in_sample=_metrics(trial.in_sample),
        out_of_sample=_metrics(trial.out_of_sample) if trial.out_of_sample else None,
        within_guards=trial.within_guards,
        score=trial.score,
        accepted=trial.accepted,
    )
