"""Answers for people, and for spreadsheets."""

import csv
import io
import json
import re
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from api_schemas import backtest_results as results
from api_schemas.common import Notice
from api_schemas.results import OptimizeResponse
from service.errors import InvalidInputError, MarkowitzError

METRIC_HEADS = ("Return", "Volatility", "Sharpe", "Turnover", "Leverage", "Drawdown")
_METRIC_FORMS = (".1%", ".1%", ".2f", ".1f", ".2f", ".1%")
# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_NOT_TEXT = re.compile(
    r"[^a-z]|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/. ]*\d",
    re.IGNORECASE,
)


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


def show_optimum(answer: OptimizeResponse) -> None:
    console, annual = Console(), answer.summary.annualized
    if answer.orders is None:
        rows = zip(answer.assets, answer.trades, answer.weights, strict=True)
        lines = [(asset, f"{w - z:.2%}", f"{z:+.2%}", f"{w:.2%}") for asset, z, w in rows if z]
        heads, cash = ("Asset", "Before", "Trade", "Target"), f"{answer.cash:.2%}"
    else:
        lines = [(o.asset, o.side, f"{o.shares:,.12g}", f"{o.value:,.2f}") for o in answer.orders]
        heads, cash = ("Asset", "Side", "Shares", "Value"), f"{answer.cash_after:,.2f}"
    title = "Trades" if answer.orders is None else "Orders"
    console.print(table(title, heads, lines) if lines else f"No {title.lower()}.\n")
    if tight := [row for row in answer.limits if row.binding]:
        states = [
            (
                r.name,
                "violated" if r.violation else "binding",
                f"{r.value:.5g}",
                f"{r.violation:.3g}",
                f"{r.dual:.3g}",
            )
            for r in tight
        ]
        console.print(
            table("Limits, per period", ("Limit", "State", "Value", "Violation", "Dual"), states)
        )
    console.print(
        plain(
            f"{answer.status.capitalize()}. A year: return {annual.expected_return:.1%}, risk "
            f"{annual.risk:.1%}. Leverage {answer.summary.leverage:.2f}, turnover "
            f"{answer.summary.turnover:.1%}, cash after {cash}."
        ),
        soft_wrap=True,
    )


def optimum_csv(answer: OptimizeResponse) -> str:
    """The orders if there are any to be had, and else every asset's weight and trade."""

    def text(asset: str) -> str:
        return f"'{asset}" if _NOT_TEXT.match(asset) else asset

    output = io.StringIO()
    writer = csv.writer(output, quoting=csv.QUOTE_NONNUMERIC)
    if answer.orders is None:
        writer.writerow(("asset", "weight", "trade"))
        writer.writerows(zip(map(text, answer.assets), answer.weights, answer.trades, strict=True))
    else:
        writer.writerow(("asset", "side", "shares", "value"))
        for order in answer.orders:
            shares = int(order.shares) if order.shares.is_integer() else order.shares
            writer.writerow((text(order.asset), order.side, shares, round(order.value, 8)))
    content = output.getvalue()
    return content if content.isascii() else f"\ufeff{content}"  # or Excel assumes a code page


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
        console.print(
            table(f"After {len(search.trials)} trials", ("Parameter", "Given", "Tuned"), changes)
        )
    fields = (
        {"kind": limit.kind} | limit.model_dump(exclude_defaults=True) for limit in result.limits
    )
    limits = ",\n  ".join(map(json.dumps, fields))
    print(f'"limits": [\n  {limits}\n]')
