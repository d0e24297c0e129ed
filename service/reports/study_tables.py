"""The tables of a back-test's report."""

import calendar
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from api_schemas import backtest_results as results
from service.reports import tear_sheet
from service.reports.blocks import MOST_ROWS, Code, Grid, Tiles, first_of, show

HEADLINES = {
    "total_return": ("Total return", ".1%"),
    "cagr": ("CAGR", ".1%"),
    "annual_volatility": ("Volatility", ".1%"),
    "sharpe": ("Sharpe ratio", ".2f"),
    "sortino": ("Sortino ratio", ".2f"),
    "max_drawdown": ("Max drawdown", ".1%"),
    "cvar": ("CVaR 95%, per date", ".2%"),
}
TRADING = {
    "annual_turnover": ("Turnover a year", ".1f"),
    "max_leverage": ("Max leverage", ".2f"),
    "annual_cost": ("Costs a year", ".2%"),
}
ACTIVE = {
    "annual_active_return": ("Active return a year", ".1%"),
    "annual_active_risk": ("Tracking error", ".1%"),
    "information_ratio": ("Information ratio", ".2f"),
    "beta": ("Beta", ".2f"),
}
_CONTRIBUTORS = 5  # at each end


def cells(metrics: object, columns: Mapping[str, tuple[str, str]]) -> list[str]:
    return [show(getattr(metrics, name), form) for name, (_, form) in columns.items()]


def heads(columns: Mapping[str, tuple[str, str]]) -> list[str]:
    return [head for head, _ in columns.values()]


def dates_of(run: results.Run) -> np.ndarray:
    return np.array(run.series.dates, dtype="datetime64[D]")


def tiles(run: results.Run) -> Tiles:
    metrics, benchmark = run.metrics, run.benchmark_metrics
    beside = [f"benchmark {x}" for x in cells(benchmark, HEADLINES)] if benchmark else [""] * 7
    figures = list(zip(heads(HEADLINES), cells(metrics, HEADLINES), beside, strict=True))
    turnover, _, cost = cells(metrics, TRADING)
    figures.append(("Costs a year", cost, f"on a turnover of {turnover}"))
    if metrics.annual_active_return is not None:
        figures += [(h, c, "") for h, c in zip(heads(ACTIVE), cells(metrics, ACTIVE), strict=True)]
    return Tiles(figures)


def months(run: results.Run) -> Grid:
    dates, returns = dates_of(run), np.array(run.series.returns)
    monthly = tear_sheet.compounded(dates, returns, "M")
    yearly = [tear_sheet.compounded(dates, returns, "Y")]
    if run.series.benchmark_returns:
        yearly.append(tear_sheet.compounded(dates, np.array(run.series.benchmark_returns), "Y"))
    deepest = float(np.quantile(np.abs([0.0, *monthly.values()]), 0.95)) or 1.0
    rows, shades = [], {}
    for row, year in enumerate(yearly[0]):
        figures = [monthly.get(year.replace(month=month)) for month in range(1, 13)]
        for column, figure in enumerate(figures, 1):
            if figure:
                colour = "58 143 92" if figure > 0 else "200 66 58"
                shades[row, column] = f"rgb({colour} / {0.6 * min(abs(figure) / deepest, 1):.2f})"
        texts = ["" if figure is None else show(figure, ".1%") for figure in figures]
        rows.append([str(year.year), *texts, *(show(total[year], ".1%") for total in yearly)])
    columns = ["Year", *calendar.month_abbr[1:], "Year", "Benchmark"][: 13 + len(yearly)]
    return Grid("Monthly returns", ["", *columns[1:]], rows, "Compounded, net of costs.", 1, shades)


def drawdowns(run: results.Run) -> Grid:
    found = tear_sheet.worst_drawdowns(dates_of(run), np.array(run.series.returns))
    rows = [
        [str(d.peak), str(d.trough), str(d.recovery or "not yet"), show(d.depth, ".1%")]
        for d in found
    ]
    return Grid("Worst drawdowns", ["Peak", "Trough", "Recovered", "Depth"], rows, words=3)


def years(result: results.JobResult) -> Grid:
    columns = {"total_return": ("Return", ".1%"), "annual_return": ("Mean a year", ".1%")}
    columns |= {name: HEADLINES[name] for name in ("annual_volatility", "sharpe", "max_drawdown")}
    columns |= TRADING
    if result.metrics.annual_active_return is not None:
        columns |= {name: ACTIVE[name] for name in ("annual_active_return", "information_ratio")}
    periods = [*((str(year.year), year) for year in result.years), ("All", result.metrics)]
    if isinstance(result, results.BacktestResult) and result.what_if:
        periods.append(("What if", result.what_if.metrics))
    rows = [[name, *cells(metrics, columns)] for name, metrics in periods]
    note = "Return is compounded over the dates simulated; the mean is arithmetic."
    return Grid("By year", ["", *heads(columns)], rows, note)


def contributors(result: results.JobResult) -> Grid:
    profits, weights = np.array(result.asset_profits or []), np.array(result.series.weights)
    order = [i for i in np.argsort(-profits, kind="stable").tolist() if profits[i]]
    shown = list(dict.fromkeys((*order[:_CONTRIBUTORS], *order[-_CONTRIBUTORS:])))
    rows = [
        [result.assets[i], show(profits[i], "+,.0f"), *(show(w, ".1%") for w in held)]
        for i in shown
        for held in [(weights[:, i].mean(), weights[-1, i])]
    ]
    if rest := [i for i in order if i not in shown]:
        rows.insert(_CONTRIBUTORS, [f"({len(rest)} others)", show(profits[rest].sum(), "+,.0f")])
        rows[_CONTRIBUTORS] += ["", ""]
    columns = ["Asset", "Gain", "Mean weight", "Last weight"]
    return Grid("Largest contributors", columns, rows, "From price changes, in currency.")


def accounts(run: results.Run) -> Grid:
    series = run.series
    moves = {
        "Paid in, less paid out": sum(series.cash_flow),
        "Price changes": sum(series.profit),
        "Interest on cash": sum(series.interest),
        "Trading costs": -sum(series.trading_cost),
        "Costs of short positions": -sum(series.short_cost),
    }
    rows = [
        ["Value at the start", show(series.value[-1] - sum(moves.values()), ",.0f")],
        *([name, show(amount, "+,.0f")] for name, amount in moves.items()),
        ["Value at the end", show(series.value[-1], ",.0f")],
    ]
    return Grid("Gains and costs", ["", "In currency"], rows)


def limits(run: results.Run) -> Grid:
    rows = []
    for limit in run.series.limits:
        duals, violations = (np.array(x, dtype=float) for x in (limit.dual, limit.violation))
        shares = (
            show(float((x[~np.isnan(x)] != 0).mean()), ".1%") if np.isfinite(x).any() else "n/a"
            for x in (duals, violations)
        )
        largest = (show(float(np.nan_to_num(np.abs(x)).max()), ".3g") for x in (duals, violations))
        rows.append([limit.name, *shares, *largest])
    columns = ["Limit", "Binding", "Violated", "Largest dual", "Largest violation"]
    return Grid("Limits", columns, rows, "Shares of the rebalances, and figures per period.")


def events(run: results.Run) -> Grid:
    rows = [[str(e.date), e.kind, e.asset or "", e.detail] for e in run.events[:MOST_ROWS]]
    columns = ["Date", "Kind", "Asset", "What was done"]
    return Grid("Events", columns, rows, first_of(len(run.events), "first"), words=4)


def settings(title: str, given: Mapping[str, Any]) -> Code:
    return Code(title, _json(given, 0))


def _json(node: Any, depth: int) -> str:
    """What fits a line stays on one."""
    flat = json.dumps(node, ensure_ascii=False)
    if len(flat) < 80 or not isinstance(node, dict | list):
        return flat
    indent, ends = "\n" + "  " * (depth + 1), "{}" if isinstance(node, dict) else "[]"
    if isinstance(node, dict):
        parts = [f"{_json(name, 0)}: {_json(value, depth + 1)}" for name, value in node.items()]
    else:
        parts = [_json(value, depth + 1) for value in node]
    return ends[0] + indent + f",{indent}".join(parts) + indent[:-2] + ends[1]
