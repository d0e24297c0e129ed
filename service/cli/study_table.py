"""The results of studies, for a terminal."""

import json
from collections.abc import Mapping, Sequence

from rich.console import Console

from api_schemas import backtest_results as results
from service.cli.tables import table
from service.reports.blocks import show
from service.reports.study_tables import cells, heads

# The columns of the paper's table 1.
PAPER = {
    "annual_return": ("Mean", ".1%"),
    "annual_volatility": ("Volatility", ".1%"),
    "sharpe": ("Sharpe", ".2f"),
    "annual_turnover": ("Turnover", ".1f"),
    "max_leverage": ("Leverage", ".2f"),
    "max_drawdown": ("Drawdown", ".1%"),
}
_COLUMNS = {"total_return": ("Return", ".1%")} | PAPER
_TITLE = "Net of costs. Return is compounded; mean, volatility and turnover are a year"


def show_comparison(runs: Mapping[str, results.JobResult]) -> None:
    rows = [(name, *cells(run.metrics, _COLUMNS)) for name, run in runs.items()]
    Console(width=max(Console().width, 100)).print(table(_TITLE, ("", *heads(_COLUMNS)), rows))


def show_study(result: results.JobResult) -> None:
    console, dates = Console(width=max(Console().width, 100)), result.series.dates
    periods = [*((str(year.year), year) for year in result.years), ("All", result.metrics)]
    if isinstance(result, results.BacktestResult) and result.what_if:
        periods.append(("What if", result.what_if.metrics))
    both = (result.metrics, result.benchmark_metrics)
    totals = [f"{show(x.total_return, '.1%')} (CAGR {show(x.cagr, '.1%')})" for x in both if x]
    print(f"Compounded return from {dates[0]} to {dates[-1]}: {'; benchmark '.join(totals)}.\n")
    rows = [(name, *cells(metrics, _COLUMNS)) for name, metrics in periods]
    console.print(table(_TITLE, ("Year", *heads(_COLUMNS)), rows))
    if isinstance(result, results.BacktestResult):
        if result.outlook:
            bands = [
                (f"{b.quantile:.1%}", f"{b.total_return:.1%}", f"{b.max_drawdown:.1%}")
                for b in result.outlook
            ]
            console.print(table("Outlook", ("Quantile", "Total return", "Drawdown"), bands))
        return
    if isinstance(result, results.TuningResult):
        search = result.searches[-1]
        given, best = search.trials[0], search.best
        changes: list[Sequence[str]] = [
            (name, f"{given.parameters[name]:.4g}", f"{value:.4g}")
            for name, value in best.parameters.items()
        ]
        for label, before, after in (
            ("Sharpe in sample", given.in_sample, best.in_sample),
            ("Sharpe out of sample", given.out_of_sample, best.out_of_sample),
        ):
            if before and after:
                changes.append((label, *(show(m.sharpe, ".2f") for m in (before, after))))
        if best.score is not None and best.score != best.in_sample.sharpe:
            scores = ("n/a" if t.score is None else f"{t.score:.4g}" for t in (given, best))
            changes.append(("Score in sample", *scores))
        console.print(
            table(f"After {len(search.trials)} trials", ("Parameter", "Given", "Tuned"), changes)
        )
    fields = (
        {"kind": limit.kind} | limit.model_dump(exclude_defaults=True) for limit in result.limits
    )
    limits = ",\n  ".join(map(json.dumps, fields))
    print(f'"limits": [\n  {limits}\n]')
