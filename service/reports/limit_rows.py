"""An answer's limits in words, for a terminal and for a page."""

from collections.abc import Iterator

from api_schemas.results import LimitResult, LimitValue, OptimizeResponse, Summary
from service.model.forms.scenario_risk import DRAWDOWNS, measure_name
from service.model.kinds import FRACTIONS, PERIODIC, annual_scale
from service.model.wording import percent
from service.reports.blocks import MOST_ROWS, Grid, first_of, show

_STEP = 0.01  # by which a limit is loosened, in the unit in which it is shown
_NONCONVEX = ("min_holding", "min_trade", "holdings_count", "trades_count")


def number(kind: str, value: float) -> str:
    return percent(round(value, 12), 4) if kind in FRACTIONS else f"{round(value, 12):z.5g}"


def measured_as(measure: str, summary: Summary) -> str:
    """A measure over the scenarios, as a heading."""
    assert summary.scenarios is not None
    name = "active " * summary.scenarios.active + measure_name(measure, summary.scenarios.level)
    return name[0].upper() + name[1:] + " per period" * (measure not in DRAWDOWNS)


def value_of(row: LimitValue, scale: float) -> str:
    violations = row.asset_violations or [group.violation for group in (row.groups or {}).values()]
    if not violations:
        return number(row.kind, scale * row.value)
    outside = sum(violation > 0 for violation in violations)
    return f"{outside} outside" if outside else "holds"


def bounds_of(row: LimitValue, to_annual: float, annual: dict[str, bool]) -> str:
    """`annual` says, by side, whether to show it by the year."""
    return ", ".join(
        f"{side} {number(row.kind, end * to_annual ** annual[side])}{' a year' * annual[side]}"
        if isinstance(end, float)
        else f"{side} by asset"
        for side, end in (("min", row.min), ("max", row.max))
        if end is not None
    ) or "by group" * bool(row.groups)


def state_of(row: LimitValue, filled: LimitValue | None, verdict: str | None) -> str:
    if filled is not None and not filled.soft and filled.violation > 0:
        return "missed" if verdict == "breach" else "remainder" if row.kind == "cash" else "binding"
    return "violated" if row.violation else "binding" if row.binding else "slack"


def limit_grid(answer: OptimizeResponse, objective: str, active: bool) -> Grid:
    periods, rows = answer.periods_per_year or 252.0, []
    verdict = answer.rounded.verdict if answer.rounded else None
    gain, unit = _gain_per_dual(answer, objective, active, periods)
    for index, row in enumerate(answer.limits):
        filled = answer.rounded.limits[index] if answer.rounded else None
        annual = row.kind in PERIODIC and row.kind != "turnover"
        scale = annual_scale(row.kind, periods) if annual else 1.0
        bounds = bounds_of(row, scale, {"min": annual, "max": annual})
        values = (value_of(state, scale) for state in (row, filled) if state)
        cost = "n/a" if row.kind in _NONCONVEX else show(_size(row) * _STEP / scale * gain, ",.3g")
        rows.append([row.name, state_of(row, filled, verdict), bounds, *values, cost])
    columns = ["Limit", "State", "Bound", "Target", *["Orders"] * bool(answer.rounded), "Cost"]
    shares = [x.expected_return for x in (answer.attribution and answer.attribution.limits) or ()]
    if any(shares):
        columns.append("Its share of the return a year")
        rows = [
            [*row, show(periods * (x or 0), "+.2%")] for row, x in zip(rows, shares, strict=True)
        ]
    note = (
        f"The cost is {unit}, if the bounds were one percentage point wider (a basis point of "
        "trading cost; one effective holding). It is the rate at the optimum, from the duals."
    )
    return Grid("What each limit costs", columns, rows, note, words=3)


def _size(row: LimitResult) -> float:
    if row.kind == "effective_holdings":  # a step is one holding, which moves 1 / min by this
        return row.dual / (row.min if isinstance(row.min, float) else 1.0) ** 2 / _STEP
    groups = [group.dual or 0.0 for group in (row.groups or {}).values()]
    return sum(map(abs, row.asset_duals or groups or [row.dual])) * (
        _STEP if row.kind == "trading_cost" else 1
    )


def _gain_per_dual(
    answer: OptimizeResponse, objective: str, active: bool, periods: float
) -> tuple[float, str]:
    if objective == "max_sharpe":
        return periods**0.5, "what the annual Sharpe ratio would gain"
    summary = answer.summary
    risk = summary.worst_case_active_risk if active else summary.worst_case_risk
    if objective in ("min_scenario_risk", "risk_budget"):
        return 1e4, "the basis points that the objective would gain, in its own period"
    if objective == "max_return":
        return 1e4 * periods, "the basis points a year that the objective would gain"
    if summary.allocation is not None:  # the distance from the hierarchical weights
        risk, active = summary.allocation.tracking_error, True
    gain = 1e4 * periods**0.5 / (2 * risk) if risk and risk > 1e-9 else 0.0
    return (
        gain,
        f"the basis points a year by which {'tracking error' if active else 'risk'} would fall",
    )


def group_grids(answer: OptimizeResponse) -> Iterator[Grid]:
    """The groups of each limit that are priced, the dearest first; then the largest."""
    for row in answer.limits:
        groups = (row.groups or {}).items()
        ranked = sorted(groups, key=lambda x: (-abs(x[1].dual or 0), -abs(x[1].value)))
        rows = [
            [label, show(group.value, ".2%"), show(group.violation, ".2%"), show(group.dual, ".3g")]
            for label, group in ranked[:MOST_ROWS]
        ]
        if rows:
            columns = ["Group", "Target", "Violation", "Dual"]
            yield Grid(row.name, columns, rows, first_of(len(ranked), "first"))
