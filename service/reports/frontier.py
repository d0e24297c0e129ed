"""The plot of a frontier."""

import numpy as np

from api_schemas.results import Figures, FrontierResponse
from service.reports import plotting
from service.reports.blocks import MOST_ROWS, Block, Charts, Grid, show
from service.reports.limit_rows import measured_as
from service.reports.page import page


def frontier_report(answer: FrontierResponse, active: bool) -> str:
    def point_of(annual: Figures) -> tuple[float, float]:
        if active:
            return annual.active_risk or 0.0, annual.active_return or 0.0
        return annual.risk, annual.expected_return

    points = sorted(answer.points, key=lambda point: point.risk_target)
    risks, returns = np.array([point_of(point.summary.annualized) for point in points]).T
    across, up = ("Tracking error", "Active return") if active else ("Risk", "Expected return")
    axis = f"{across} a year"
    if answer.measure:
        risks = np.array([getattr(point.summary.scenarios, answer.measure) for point in points])
        axis = across = measured_as(answer.measure, points[0].summary)
    ratios = [point.summary.annualized.sharpe for point in points]
    marks = {}
    if not active and any(ratios):
        marks["Highest Sharpe ratio"] = int(np.nanargmax(np.array(ratios, dtype=float)))
    weights = np.array([point.weights for point in points])
    numbers = np.arange(1, len(points) + 1)
    charts = [plotting.curve(f"{up} a year, before costs", axis, risks, returns, marks)]
    if len(points) > 1:
        charts.append(plotting.holdings("Holdings, by point", numbers, answer.assets, weights))
    rows = [
        [
            *(str(i + 1), show(risks[i], ".2%"), show(returns[i], ".2%"), show(ratios[i], ".2f")),
            *(show(points[i].summary.leverage, ".2f"), show(points[i].cash, ".1%")),
        ]
        for i in np.unique(np.linspace(0, len(points) - 1, MOST_ROWS).round().astype(int)).tolist()
    ]
    columns = ["Point", across, up, "Sharpe ratio", "Leverage", "Cash"]
    blocks: list[Block] = [Charts(charts), Grid("Points", columns, rows, "Forecasts, by the year.")]
    facts = [f"{len(answer.assets):,} assets", f"{len(points):,} points"]
    return page("Frontier", facts, (warning.message for warning in answer.warnings), blocks)
