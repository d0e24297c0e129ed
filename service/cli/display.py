"""Tables, warnings and errors for a terminal, and the results of studies."""

import json
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from api_schemas import backtest_results as results
from api_schemas.common import Notice
from service.api.writing.problems import write_notices
from service.errors import InvalidInputError, MarkowitzError, StorageUnavailableError

METRIC_HEADS = ("Return", "Volatility", "Sharpe", "Turnover", "Leverage", "Drawdown")
_METRIC_FORMS = (".1%", ".1%", ".2f", ".1f", ".2f", ".1%")


def plain(text: str) -> Text:
    """Users' text, with neither markup nor terminal control codes in force."""
    return Text(
        "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
    )


def table(title: str, heads: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    grid = Table(title=title, title_justify="left", title_style="bold", box=box.SIMPLE_HEAD)
    for index, head in enumerate(heads):
        grid.add_column(plain(head), justify="right" if index else "left", overflow="fold")
    for row in rows:
        grid.add_row(*map(plain, row))
    return grid


def show_warnings(warnings: Iterable[Notice]) -> None:
    for warning in warnings:
        Console(stderr=True).print(
            plain(f"Warning: {warning.message}"), style="yellow", soft_wrap=True
        )


def show_error(error: MarkowitzError) -> None:
    faults = error.faults if isinstance(error, InvalidInputError) else [("", str(error))]
    for pointer, detail in faults:
        line = f"Error at {pointer}: {detail}" if pointer else f"Error: {detail}"
        Console(stderr=True).print(plain(line), style="red", soft_wrap=True)
    if isinstance(error, StorageUnavailableError) and error.cause:
        Console(stderr=True).print(plain(f"Cause: {error.cause}"), style="red", soft_wrap=True)
    show_warnings(write_notices(error.notices))


def headline(metrics: results.Metrics) -> tuple[float | None, ...]:
    return (
        *(metrics.annual_return, metrics.annual_volatility, metrics.sharpe),
        *(metrics.annual_turnover, metrics.max_leverage, metrics.max_drawdown),
    )


def metric_cells(figures: Sequence[float | None]) -> list[str]:
    pairs = zip(figures, _METRIC_FORMS, strict=True)
    return ["n/a" if figure is None else format(figure, form) for figure, form in pairs]


def show_study(result: results.JobResult) -> None:
    console = Console()
    periods = [*((str(year.year), year) for year in result.years), ("All", result.metrics)]
    if isinstance(result, results.BacktestResult) and result.what_if:
        periods.append(("What if", result.what_if.metrics))
    rows = [(name, *metric_cells(headline(metrics))) for name, metrics in periods]
    console.print(table("Annualised, net of costs", ("Year", *METRIC_HEADS), rows))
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
                changes.append((label, *(metric_cells(headline(m))[2] for m in (before, after))))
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
