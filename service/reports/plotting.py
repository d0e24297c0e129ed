"""The kinds of chart, as SVG images."""

import base64
import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib import rcsetup, ticker
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from numpy.typing import ArrayLike

from service.model.account import cash_weights
from service.process_state import fork_safe_lock, ignoring_warnings
from service.reports import ticks
from service.reports.blocks import Chart

_COLOURS = ["#1f5fa8", "#d9782d", "#3a8f5c", "#a4407f", "#c2a72b", "#3aa6b9", "#b8423a", "#6b5bb5"]
_GREYS = ["#9aa3b0", "#dfe3e9"]
_STYLE: Any = {
    "axes.prop_cycle": rcsetup.cycler(linestyle=["-", "--", ":"]) * rcsetup.cycler(color=_COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8e8e8",
    "font.size": 10,
    "lines.linewidth": 1.2,
    "legend.frameon": False,
    "legend.columnspacing": 1.0,
    "legend.handlelength": 1.2,
    "legend.handletextpad": 0.5,
    "svg.hashsalt": "report",
    "svg.fonttype": "none",  # the browser's fonts cover names in any script
    "font.family": "sans-serif",
    "text.parse_math": False,
}
_DEFAULTS = {
    name: value
    for name, value in dict.items(matplotlib.rcParamsDefault)  # which would not load a backend
    if name not in ("backend", "interactive", "date.epoch")  # the epoch is fixed by its first use
}
_DRAWING = fork_safe_lock()  # Matplotlib's settings belong to the whole process
_WIDTH, _HEIGHT, _LINE = 5.2, 2.5, 0.22  # in inches: legible on a phone, and two to a page
_EDGE = 0.1
_LEGEND_LETTERS = 58  # across the width
_MOST_AREA_POINTS = 300


@contextmanager
def _axes(height: float = _HEIGHT) -> Iterator[Any]:
    """Under Matplotlib's defaults and our style, whatever the caller or a `matplotlibrc` has set.
    Its warnings are of glyphs that its own font lacks, which the browser's fonts supply."""
    with _DRAWING, matplotlib.rc_context(_DEFAULTS | _STYLE), ignoring_warnings():
        yield Figure(figsize=(_WIDTH, height)).add_subplot()


def _finished(title: str, axes: Any, named: Mapping[str, Any]) -> Chart:
    """The margins follow from the labels. Matplotlib's own layout would draw it all twice more."""
    figure, above = axes.figure, _EDGE
    if named:
        labels = [_short(name, 44) for name in named]
        columns = min(len(labels), max(_LEGEND_LETTERS // (max(map(len, labels)) + 5), 1))
        legend = _LINE * -(-len(labels) // columns)
        figure.set_figheight(figure.get_figheight() + legend)
        figure.legend(
            list(named.values()), labels, loc="upper left", ncols=columns, borderaxespad=0
        )
        above += legend + _EDGE / 2
    beside, across = _labels(axes.yaxis), _labels(axes.xaxis)
    rows = 1 + bool(axes.get_xlabel() or axes.xaxis.get_major_formatter().get_offset())
    height = figure.get_figheight()
    figure.subplots_adjust(
        left=(max(map(_width, beside), default=0.0) + 1.5 * _EDGE) / _WIDTH,
        right=1 - (max(map(_width, across), default=0.0) + _EDGE) / 2 / _WIDTH,
        bottom=(rows * _LINE + _EDGE) / height,
        top=1 - above / height,
    )
    return Chart(title, as_image(figure))


def _labels(axis: Any) -> list[str]:
    return list(axis.get_major_formatter().format_ticks(axis.get_majorticklocs()))


def _width(text: str) -> float:
    """In inches."""
    return float(text_to_path.get_text_width_height_descent(text, FontProperties(), False)[0]) / 72


def as_image(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


def _short(name: str, most: int) -> str:
    name = "".join(filter(str.isprintable, name))
    return name if len(name) <= most else f"{name[: most - 9]}…{name[-8:]}"


def lines(
    title: str,
    x: ArrayLike,
    series: Mapping[str, Any],
    percent: bool = False,
    may_log: bool = False,
    from_zero: bool = False,
) -> list[Chart]:
    """None, if there is nothing to draw. Gaps are joined up."""
    steps, drawn = np.asarray(x), {}
    with _axes() as axes:
        for name, given in series.items():
            values = np.array(given, dtype=float)
            if (known := np.flatnonzero(np.isfinite(values))).size:
                marker = "o" if known.size < 40 else None
                (drawn[name],) = axes.plot(steps[known], values[known], marker=marker, markersize=3)
                drawn[name].set_zorder(2 + 1 / len(drawn))  # the first is on top
        if not drawn:
            return []
        log = may_log and ticks.needs_log(*axes.dataLim.intervaly)
        ticks.label_values(axes, percent, log, from_zero)
        ticks.label_time(axes, steps)
        return [_finished(title + " (log scale)" * log, axes, drawn if len(series) > 1 else {})]


def areas(title: str, x: np.ndarray, named: Mapping[str, Any], rest: Mapping[str, Any]) -> Chart:
    """Fractions, stacked up from zero where positive and down where negative. `rest` is grey."""
    rows = np.unique(np.linspace(0, x.size - 1, _MOST_AREA_POINTS).round().astype(int))
    colours = [*_COLOURS[: len(named)], *_GREYS[-len(rest) :]]
    edges, drawn = {1: np.zeros(rows.size), -1: np.zeros(rows.size)}, {}
    with _axes() as axes:
        for (name, values), colour in zip([*named.items(), *rest.items()], colours, strict=False):
            for side, edge in edges.items():
                part = np.maximum(side * np.atleast_2d(values)[:, rows], 0).sum(axis=0)
                if part.max() > 1e-3:
                    edges[side] = edge + side * part
                    drawn[name] = axes.fill_between(x[rows], edge, edges[side], fc=colour, lw=0)
        axes.margins(x=0)
        ticks.label_values(axes, percent=True)
        ticks.label_time(axes, x)
        return _finished(title, axes, drawn)


def bars(title: str, names: Sequence[str], series: Mapping[str, Any], percent: bool) -> Chart:
    """A row per name, the first at the top."""
    places, thickness = np.arange(len(names)), 0.8 / len(series)
    with _axes(0.6 + len(names) * _LINE * (1 + 0.25 * (len(series) > 1))) as axes:
        colours = _COLOURS if len(series) == 1 else [_GREYS[0], *_COLOURS]
        drawn = {
            label: axes.barh(places - 0.4 + (k + 0.5) * thickness, values, thickness, fc=colours[k])
            for k, (label, values) in enumerate(series.items())
        }
        axes.set_yticks(places, [_short(name, 20) for name in names])
        axes.set_ylim(len(names) - 0.4, -0.6)
        axes.grid(axis="y", visible=False)
        axes.axvline(0, color="#444444", linewidth=0.8)
        _label_across(axes, percent)
        return _finished(title, axes, drawn if len(series) > 1 else {})


def curve(title: str, across: str, x: ArrayLike, y: ArrayLike, marks: Mapping[str, int]) -> Chart:
    """Percent against percent, with some of the points marked by name."""
    points = np.column_stack((x, y))
    with _axes(3.0) as axes:
        axes.plot(*points.T, marker="o" if len(points) <= 60 else None, markersize=3)
        drawn = {
            name: axes.plot(*points[place], marker="D", markersize=7, linestyle="none")[0]
            for name, place in marks.items()
        }
        axes.set_xlabel(across)
        ticks.label_values(axes, percent=True)
        _label_across(axes, percent=True)
        return _finished(title, axes, drawn)


def _label_across(axes: Any, percent: bool) -> None:
    low, high = axes.get_xlim()
    if high - low < 1e-4 * max(abs(low), abs(high), 1e-4):
        axes.set_xlim(low - 0.01, high + 0.01)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
    axes.xaxis.set_major_formatter(ticks.Figures(percent))


def holdings(title: str, x: np.ndarray, assets: Sequence[str], weights: np.ndarray) -> Chart:
    """`weights` has a row for each of `x`. The largest on average are named."""
    order = np.argsort(-np.abs(weights).mean(axis=0), kind="stable")
    largest, others = order[: len(_COLOURS)], order[len(_COLOURS) :]
    rest = {"(others)": weights[:, others].T} if others.size else {}
    named = {assets[i]: weights[:, i] for i in largest}
    return areas(title, x, named, rest | {"(cash)": cash_weights(weights)})
