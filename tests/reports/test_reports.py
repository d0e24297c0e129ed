"""What the reports say, and that their charts can be read."""

import html
import itertools
import re

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from api_schemas.backtest_results import BacktestResult, TuningResult
from service.reports import plotting, study_tables
from service.reports.aim import Aim
from service.reports.comparison import comparison_report
from service.reports.frontier import frontier_report
from service.reports.limit_rows import limit_grid
from service.reports.portfolio import portfolio_report
from service.reports.study import study_report
from tests.support.calls import call, changed, example
from tests.support.markets import fixed_request, run, study_request

HOSTILE = "<script>alert(1)</script> $x^2$ " + "long " * 12


def backtest(request):
    return BacktestResult.model_validate(run(request))


def faults_of(figure):
    renderer = FigureCanvasAgg(figure).get_renderer()
    figure.draw(renderer)
    (axes,), boxes = figure.axes, []
    for axis in (axes.xaxis, axes.yaxis):
        low, high = sorted(axis.get_view_interval())
        ticks = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=True)
        labels = [label for at, label in ticks if low - 1e-12 <= at <= high + 1e-12]
        texts = [label.get_text() for label in labels]
        if axis is axes.yaxis and (
            len(set(texts)) < len(texts) or len(texts) < 3 - bool(axes.patches)
        ):
            yield f"an axis reads {texts}"
        boxes += [(label.get_text(), label.get_window_extent(renderer)) for label in labels]
    for legend in figure.legends:
        if len(legend.texts) > len([*axes.lines, *axes.collections, *axes.containers]):
            yield "the legend names what is not there"
        boxes += [(text.get_text(), text.get_window_extent(renderer)) for text in legend.texts]
    if any(not len(line.get_xdata()) for line in axes.lines):
        yield "a line has no points"
    for (one, box), (other, beside) in itertools.combinations(boxes, 2):
        if box.padded(-1).overlaps(beside.padded(-1)):
            yield f"{one} overlaps {other}"
    yield from (
        f"{text} is cut off" for text, box in boxes if box.x0 < -1 or box.x1 > figure.bbox.x1 + 1
    )


@pytest.fixture(autouse=True)
def _charts_are_legible(monkeypatch):
    faults = []
    monkeypatch.setattr(plotting, "as_image", lambda figure: faults.extend(faults_of(figure)) or "")
    yield
    assert faults == []


def test_a_tear_sheet_has_its_parts_in_order_and_its_text_as_text():
    request = study_request(190, 11) | {"benchmark": 1 / 11}
    request["market"]["assets"][:9] = [f"{HOSTILE}{i}" for i in range(9)]
    request["policy"]["limits"][2]["name"] = HOSTILE
    page = study_report(backtest(request))
    parts = ["Total return", "CAGR", "Sortino", "CVaR", "Value of 100", "Rolling Sharpe"]
    parts += ["Monthly returns", "Worst drawdowns", "Trading costs", "Holdings through time"]
    parts += ["Largest contributors", "<h2>Limits", "<details>", "Dual of", "The policy that ran"]
    places = [page.index(part) for part in parts]
    assert places == sorted(places)
    assert "<script" not in page
    assert '"half_life": 30' in html.unescape(page)


@pytest.mark.parametrize(
    ("prices", "log"),
    [
        ([[10], [10]], False),
        ([[10], [10.00001], [10]], False),
        ([[10], [25], [61]], True),
        ([[1], [30], [4000]], True),
    ],
)
def test_flat_short_and_steep_runs(prices, log):
    page = study_report(backtest(fixed_request(prices, 1)))
    assert ("Value of 100 invested (log scale)" in page) == log
    assert "forecast against" not in page


def test_the_tables_against_a_path_worked_by_hand():
    dates = ["2023-11-30", "2023-12-15", "2023-12-29", "2024-01-31", "2024-03-28"]
    prices = [[100, 50], [80, 50], [110, 40], [99, 60], [88, 55]]
    request = fixed_request(prices, [1, 0], dates=dates) | {"benchmark": [0, 1]}
    result = backtest(request | {"cash_flows": [{"date": dates[3], "amount": 990}]})
    (first, second) = study_tables.months(result).rows
    assert (first[0], *first[12:]) == ("2023", "10.0%", "10.0%", "-20.0%")
    assert (*second[:4], *second[13:]) == ("2024", "-10.0%", "", "-11.1%", "-20.0%", "37.5%")
    assert sorted(study_tables.drawdowns(result).rows) == [
        [dates[0], dates[1], dates[2], "20.0%"],
        [dates[2], dates[4], "not yet", "20.0%"],
    ]
    assert study_tables.contributors(result).rows == [["A0", "-230", "100.0%", "100.0%"]]
    amounts = [row[1] for row in study_tables.accounts(result).rows]
    assert amounts == ["1,000", "+990", "-230", "0", "0", "0", "1,760"]
    assert result.benchmark_metrics.max_drawdown == pytest.approx(0.2)


def test_the_assets_gains_add_up_with_a_delisting():
    request = study_request(60, 4)
    request["market"]["delisting_return"] = -0.3
    for row in request["market"]["prices"][40:]:
        row[1] = None
    result = run(request)
    assert sum(result["asset_profits"]) == pytest.approx(sum(result["series"]["profit"]))


def test_a_tuning_has_the_papers_four_panels():
    request = study_request(50) | {"max_trials": 4}
    request["out_of_sample_start"] = request["market"]["dates"][40]
    page = study_report(TuningResult.model_validate(run(request, "tuning")))
    panels = re.findall(r"<figcaption>Tuning path: ([\w ]+),", page)
    assert panels[:4] == ["Sharpe ratio", "turnover a year", "max leverage", "volatility"]


def test_a_comparison_says_when_the_dates_differ():
    request = study_request(300, 3) | {"policy": {"equal_weights": True}}
    runs = {f"{HOSTILE}{i}": backtest(request | {"start": f"2021-0{i}-05"}) for i in (1, 2)}
    page = comparison_report(runs)
    assert "These cover different dates" in page
    assert all(f"{what} by year" in page for what in ("Return", "Volatility", "Sharpe ratio"))
    assert "<script" not in page


def test_a_rebalance_and_a_frontier():
    request = example("attribution")
    page = portfolio_report(call("optimize", request), Aim.of(request))
    assert all(x in page for x in ("before and after", "isk by factor", "What each limit costs"))
    orders = portfolio_report(call("optimize", example("orders")), Aim.of(example("orders")))
    assert re.search(r">FIR<.*>sell<.*>1,837<", orders)
    assert "Expected return a year" in frontier_report(call("frontier", example("frontier")), False)


@pytest.mark.parametrize(
    ("kind", "index", "side", "figure"),
    [
        ("max_return", 2, "annual_max", lambda year: 1e4 * year.expected_return),
        ("max_return", 0, "max", lambda year: 1e4 * year.expected_return),
        ("min_variance", 0, "max", lambda year: -1e4 * year.risk),
        ("max_sharpe", 0, "max", lambda year: year.sharpe),
    ],
)
def test_a_limits_cost_is_what_loosening_it_gains(kind, index, side, figure):
    limits = [{"kind": "weight", "max": 0.4}, {"kind": "cash", "min": 0, "max": 0}]
    limits += [{"kind": "risk", "annual_max": 0.16}]
    request = {
        "assets": list("ABCD"),
        "forecast": {"mean": [9e-4, 2e-4, 4e-4, 1e-4]},
        "risk_model": {"covariance": 1e-4 * np.diag([1, 3, 4, 5])},
        "objective": {"kind": kind},
        "limits": limits,
    }
    answer = call("optimize", request)
    wider = call(
        "optimize", changed(request, f"/limits/{index}/{side}", limits[index][side] + 1e-5)
    )
    gain = 1e3 * (figure(wider.summary.annualized) - figure(answer.summary.annualized))
    shown = float(limit_grid(answer, kind, False).rows[index][-1].replace(",", ""))
    assert shown == pytest.approx(gain, rel=0.01) != 0
