"""One rebalance, for a terminal."""

from collections.abc import Iterator, Sequence

from rich.console import Console

from api_schemas.optimize import OptimizeRequest
from api_schemas.results import LimitValue, OptimizeResponse, Order, Rounded, Summary
from service.api.reading.limits import annual_scale
from service.cli.display import plain, table
from service.model.limits import FRACTIONS
from service.model.wording import percent

_VERDICTS = {
    "within_limits": "The orders keep every hard limit.",
    "cash_remainder": "The orders keep every hard limit, but for a remainder of cash.",
    "breach": "BREACH: the orders miss a hard limit. Review them before sending.",
}


def show_rebalance(request: OptimizeRequest, answer: OptimizeResponse) -> None:
    console, rounded = Console(), answer.rounded
    if answer.orders is None or rounded is None:
        title, heads, lines = "Trades", ["Asset", "Before", "Trade", "After"], _trades(answer)
    else:
        title, heads = "Orders", ["Asset", "Side", "Shares", "Value", "Before", "After", "Target"]
        lines = _orders(answer, answer.orders, rounded)
    console.print(table(title, heads, lines) if len(lines) > 1 else f"No {title.lower()}.\n")
    if limits := list(_limits(request, answer)):
        heads = ["Limit", "State", "Bound", "Target", *(["Orders"] if rounded else []), "Dual"]
        console.print(table("Limits", heads, limits))
    target = f"{answer.status.capitalize()}. {_figures(answer.summary)}, cash {answer.cash:.2%}."
    console.print(plain(target), soft_wrap=True)
    if rounded and rounded.summary and rounded.verdict:
        filled = f"After the orders. {_figures(rounded.summary)}, cash {answer.cash_after:,.2f}."
        console.print(plain(filled), soft_wrap=True)
        style = "bold red" if rounded.verdict == "breach" else None
        console.print(_VERDICTS[rounded.verdict], style=style, soft_wrap=True)


def _before(answer: OptimizeResponse) -> list[float]:
    return [weight - trade for weight, trade in zip(answer.weights, answer.trades, strict=True)]


def _share(weight: float) -> str:
    return f"{weight:z.2%}"


def _trades(answer: OptimizeResponse) -> list[Sequence[str]]:
    before = _before(answer)
    rows = zip(answer.assets, before, answer.trades, answer.weights, strict=True)
    lines: list[Sequence[str]] = [
        (asset, _share(held), f"{trade:+.2%}", _share(weight))
        for asset, held, trade, weight in rows
        if trade
    ]
    return [*lines, ("(cash)", _share(1 - sum(before)), "", _share(answer.cash))]


def _orders(answer: OptimizeResponse, orders: list[Order], rounded: Rounded) -> list[Sequence[str]]:
    before = _before(answer)
    weights = zip(before, rounded.weights, answer.weights, strict=True)
    by_asset = dict(zip(answer.assets, weights, strict=True))
    lines: list[Sequence[str]] = [
        (o.asset, o.side, f"{o.shares:,.15g}", f"{o.value:,.2f}", *map(_share, by_asset[o.asset]))
        for o in orders
    ]
    cash = (1 - sum(before), rounded.cash, answer.cash)
    return [*lines, ("(cash)", "", "", "", *map(_share, cash))]


def _limits(request: OptimizeRequest, answer: OptimizeResponse) -> Iterator[Sequence[str]]:
    """Those that bind or are missed, each in the unit in which it was given."""
    for index, (given, row) in enumerate(zip(request.limits, answer.limits, strict=True)):
        filled = answer.rounded.limits[index] if answer.rounded else None
        missed = filled is not None and not filled.soft and filled.violation > 0
        if not (row.binding or missed):
            continue
        annual = {s: getattr(given, f"annual_{s}", None) is not None for s in ("min", "max")}
        to_annual = annual_scale(row.kind, request.periods_per_year)
        bounds = [
            f"{side} {_number(row.kind, end * to_annual ** annual[side])}{' a year' * annual[side]}"
            if isinstance(end, float)
            else f"{side} by asset"
            for side, end in (("min", row.min), ("max", row.max))
            if end is not None
        ]
        scale = to_annual if any(annual.values()) else 1.0
        yield (
            row.name,
            "missed" if missed else "violated" if row.violation else "binding",
            ", ".join(bounds),
            *(_value(state, scale) for state in (row, filled) if state),
            f"{row.dual / scale:z.3g}",
        )


def _value(row: LimitValue, scale: float) -> str:
    if row.asset_violations is None:
        return _number(row.kind, scale * row.value)
    outside = sum(violation > 0 for violation in row.asset_violations)
    return f"{outside} outside" if outside else "holds"


def _number(kind: str, value: float) -> str:
    return percent(round(value, 12), 4) if kind in FRACTIONS else f"{round(value, 12):z.5g}"


def _figures(summary: Summary) -> str:
    annual = summary.annualized
    tracking = "" if annual.active_risk is None else f", tracking error {annual.active_risk:.2%}"
    return (
        f"A year: return {annual.expected_return:.1%}, risk {annual.risk:.1%}{tracking}. "
        f"Leverage {summary.leverage:.2f}, turnover {summary.turnover:.1%}"
    )
