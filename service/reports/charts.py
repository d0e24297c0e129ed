"""The report's charts, as SVG images."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib import rcsetup
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter, PercentFormatter

from api_schemas import backtest_results as results
from service.backtest.metrics import drawdowns
from service.forecasts.history import ewma_volatility

_COLOURS = ["#1f5fa8", "#d9782d", "#3a8f5c", "#a4407f", "#7a6f2b", "#3aa6b9", "#b8423a", "#666666"]
_STYLE: Any = {
    "axes.prop_cycle": rcsetup.cycler(color=_COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#e8e8e8",
    "font.size": 9,
    "lines.linewidth": 1.1,
    "legend.frameon": False,
    "svg.hashsalt": "report",
    "svg.fonttype": "none",  # the browser's fonts cover names in any script
    "font.family": "sans-serif",
    "text.parse_math": False,
}
_RISK_HALF_LIFE = 42
_MOST_LIMITS = 8


class Chart(NamedTuple):
    title: str
    source: str  # a data URI


def charts(result: results.JobResult) -> list[Chart]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        return [_render(title, draw) for title, draw in _drawings(result)]


def _render(title: str, draw: Callable[[Any], object]) -> Chart:
    figure = Figure(figsize=(6, 2.6), layout="constrained")
    axes = figure.add_subplot()
    draw(axes)
    if axes.xaxis.have_units():
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    lines = list(axes.get_lines())
    if len(lines) > 1:
        figure.legend(
            lines, [str(line.get_label()) for line in lines], loc="outside upper left", ncols=3
        )
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return Chart(title, "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode())


def _printable(name: str) -> str:
    return "".join(filter(str.isprintable, name))[:40]


def _lines(
    x: Any, lines: dict[str, Any], percent: bool = False, log: bool = False
) -> Callable[[Any], None]:
    def draw(axes: Any) -> None:
        for name, values in lines.items():
            values = np.array(values, dtype=float)
            known = np.flatnonzero(~np.isnan(values))
            axes.plot(
                np.array(x)[known],
                values[known],
                label=_printable(name),
                marker="o" if known.size < 40 else None,
                markersize=2.5,
            )
        low, high = axes.dataLim.intervaly
        if percent and low > 0:
            axes.set_ylim(0, 1.08 * high)
        if log and low > 0 and high > 5 * low:
            axes.set_yscale("log")
            axes.yaxis.set_minor_formatter(NullFormatter())
        plain = FuncFormatter(
            lambda value, _: f"{value:,.0f}" if 1000 <= abs(value) < 1e13 else f"{value:.4g}"
        )
        axes.yaxis.set_major_formatter(PercentFormatter(1) if percent else plain)
        if isinstance(x, range):
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))

    return draw


def _drawings(result: results.JobResult) -> Iterator[tuple[str, Callable[[Any], None]]]:
    series, periods = result.series, result.periods_per_year
    dates, returns = np.array(series.dates, dtype="datetime64[D]"), np.array(series.returns)
    values: dict[str, Any] = {"Policy": series.value}
    if series.benchmark_returns:
        growth = np.cumprod(1 + np.array(series.benchmark_returns))
        values["Benchmark, without cash flows"] = series.value[0] * growth
    if isinstance(result, results.BacktestResult) and result.what_if:
        values["What if"] = result.what_if.series.value[: dates.size]
    yield "Value", _lines(dates, values, log=True)
    yield "Drawdown", _lines(dates, {"Drawdown": -drawdowns(returns)}, percent=True)
    yield "Leverage", _lines(dates, {"Leverage": series.leverage})
    yield "Turnover per date", _lines(dates, {"Turnover": series.turnover}, percent=True)

    realised = ewma_volatility(returns, _RISK_HALF_LIFE)
    realised[: min(20, returns.size // 4)] = np.nan  # too few returns to mean much
    risks = {
        "Forecast": np.array(series.forecast_risk, dtype=float) * periods**0.5,
        f"Realised, {_RISK_HALF_LIFE}-date half-life": realised * periods**0.5,
    }
    yield "Annual risk, forecast against realised", _lines(dates, risks, percent=True)

    active = [limit for limit in series.limits if any(limit.dual) or any(limit.violation)]
    for limit in [limit for limit in active if any(limit.violation)][:_MOST_LIMITS]:
        yield f"Violation of {limit.name}", _lines(dates, {limit.name: limit.violation})
    for limit in active[:_MOST_LIMITS]:
        yield f"Dual of {limit.name}", _lines(dates, {limit.name: limit.dual})
    if isinstance(result, results.BacktestResult) and result.outlook:
        fan = {f"{100 * band.quantile:g}%": band.value for band in result.outlook}
        yield "Outlook: value by periods ahead", _lines(range(len(result.outlook[0].value)), fan)
    if isinstance(result, results.TuningResult):
        yield from _tuning_path(result)


def _tuning_path(result: results.TuningResult) -> Iterator[tuple[str, Callable[[Any], None]]]:
    steps: Any
    if len(result.searches) > 1:
        by = "date tuned"
        steps = np.array([search.end for search in result.searches], dtype="datetime64[D]")
        path = [search.best for search in result.searches]
    else:
        by, path = "trial", []
        for trial in result.searches[0].trials:
            path.append(trial if trial.accepted else path[-1])
        steps = range(len(path))
    ratios = {"In sample": [trial.in_sample.sharpe for trial in path]}
    if any(trial.out_of_sample for trial in path):
        ratios["Out of sample"] = [
            trial.out_of_sample.sharpe if trial.out_of_sample else None for trial in path
        ]
    yield f"Tuning path: Sharpe ratio of the best, by {by}", _lines(steps, ratios)
    start = result.searches[0].trials[0].parameters
    multiples = {
        name: [trial.parameters[name] / first for trial in path]
        for name, first in start.items()
        if first
    }
    yield (
        f"Tuning path: multiples of the given parameters, by {by}",
        _lines(steps, multiples, log=True),
    )
