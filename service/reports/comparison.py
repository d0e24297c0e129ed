"""Several policies in one report."""

from collections.abc import Iterator, Mapping

import numpy as np

from api_schemas import backtest_results as results
from service.backtest.metrics import drawdowns
from service.reports import plotting
from service.reports.blocks import Block, Chart, Charts, Folded, Grid
from service.reports.page import page
from service.reports.study_tables import (
    ACTIVE,
    HEADLINES,
    TRADING,
    cells,
    dates_of,
    heads,
    settings,
)

Runs = Mapping[str, results.JobResult]
# Those of the paper's figure 3, but with the return compounded.
_YEARLY = {
    "total_return": "Return by year",
    "annual_volatility": "Volatility by year",
    "sharpe": "Sharpe ratio by year",
}


def comparison_report(runs: Runs) -> str:
    spans = {name: f"{r.series.dates[0]} to {r.series.dates[-1]}" for name, r in runs.items()}
    said: dict[str, list[str]] = {}
    for name, run in runs.items():
        for warning in run.warnings:
            said.setdefault(warning.message, []).append(name)
    warnings = [
        message if len(names) == len(runs) else f"{', '.join(names)}: {message}"
        for message, names in said.items()
    ]
    facts = [f"{len(runs)} policies", *set(spans.values())]
    if len(facts) > 2:
        each = "; ".join(f"{name}, {span}" for name, span in spans.items())
        warnings.insert(0, f"These cover different dates ({each}). Give all one start and end.")
        del facts[1:]
    markets = [(run.settings or {}).get("market", {}) for run in runs.values()]
    differing = {k for one in markets for k in one if any(x.get(k) != one[k] for x in markets)}
    if differing:
        names = ", ".join(sorted(differing))
        warnings.insert(0, f"These ran in different markets, whose {names} are not the same.")
    return page("Policies compared", facts, warnings, _blocks(runs))


def _shared_benchmark(runs: Runs) -> results.JobResult | None:
    first, *others = runs.values()
    same = all(run.series.benchmark_returns == first.series.benchmark_returns for run in others)
    return first if same and first.benchmark_metrics else None


def _blocks(runs: Runs) -> Iterator[Block]:
    rows = [[name, *cells(run.metrics, HEADLINES)] for name, run in runs.items()]
    if shared := _shared_benchmark(runs):
        rows.append(["(benchmark)", *cells(shared.benchmark_metrics, HEADLINES)])
    yield Grid("Returns and risk", ["", *heads(HEADLINES)], rows, "Net of costs.")
    yield Charts(list(_charts(runs, shared)))
    columns = TRADING | (ACTIVE if any(run.benchmark_metrics for run in runs.values()) else {})
    rows = [[name, *cells(run.metrics, columns)] for name, run in runs.items()]
    yield Grid("Trading", ["", *heads(columns)], rows)
    policies = [settings(name, run.settings) for name, run in runs.items() if run.settings]
    yield Folded("The policies that ran", policies)


def _charts(runs: Runs, shared: results.JobResult | None) -> Iterator[Chart]:
    dates = np.unique(np.concatenate([dates_of(run) for run in runs.values()]))
    given = {name: (run, run.series.returns) for name, run in runs.items()}
    if shared and shared.series.benchmark_returns:
        given["(benchmark)"] = shared, shared.series.benchmark_returns
    growth, falls = ({name: np.full(dates.size, np.nan) for name in given} for _ in range(2))
    for name, (run, returns) in given.items():
        rows = np.searchsorted(dates, dates_of(run))
        growth[name][rows] = 100 * np.cumprod(1 + np.array(returns))
        falls[name][rows] = -drawdowns(np.array(returns))
    yield from plotting.lines("Value of 100 invested", dates, growth, may_log=True)
    yield from plotting.lines("Drawdown", dates, falls, percent=True)
    years = sorted({year.year for run in runs.values() for year in run.years})
    by_year = {name: {year.year: year for year in run.years} for name, run in runs.items()}
    for metric, title in _YEARLY.items():
        series = {
            name: [getattr(own.get(year), metric, None) for year in years]
            for name, own in by_year.items()
        }
        yield from plotting.lines(title, years, series, percent=metric != "sharpe")
