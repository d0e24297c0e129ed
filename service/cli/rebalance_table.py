"""One rebalance, for a terminal."""

from collections.abc import Iterator, Sequence

from rich.console import Console

from api_schemas.limits import Limit
from api_schemas.rebalance import RebalanceResponse
from api_schemas.results import OptimizeResponse, Order, Rounded, Summary
from service.cli.tables import plain, table
from service.model.kinds import annual_scale
from service.reports.limit_rows import bounds_of, measured_as, state_of, value_of
from service.reports.portfolio import LOT_COLUMNS, VERDICTS, lot_rows, proof_of


def show_rebalance(given: Sequence[Limit], answer: OptimizeResponse, has_mean: bool) -> None:
    console, rounded = Console(), answer.rounded
    if answer.orders is None or rounded is None:
        title, heads, lines = "Trades", ["Asset", "Before", "Trade", "After"], _trades(answer)
    else:
        title, heads = "Orders", ["Asset", "Side", "Shares", "Value", "Before", "After", "Target"]
        lines = _orders(answer, answer.orders, rounded)
    if isinstance(answer, RebalanceResponse):
        title += f" at the prices of {answer.date}"
    console.print(table(title, heads, lines) if len(lines) > 1 else f"No {title.lower()}.\n")
    if lots := lot_rows(answer):
        console.print(table("Lots to sell", LOT_COLUMNS, lots))
    if limits := list(_limits(given, answer)):
        heads = ["Limit", "State", "Bound", "Target", *(["Orders"] if rounded else []), "Dual"]
        console.print(table("Limits", heads, limits))
    figures = _figures(answer.summary, has_mean)
    target = f"{proof_of(answer).capitalize()}. {figures}, cash {answer.cash:z.2%}."
    console.print(plain(target), soft_wrap=True)
    if rounded and rounded.summary and rounded.verdict:
        figures = _figures(rounded.summary, has_mean)
        filled = f"After the orders. {figures}, cash {answer.cash_after:,.2f}."
        console.print(plain(filled), soft_wrap=True)
        style = "bold red" if rounded.verdict == "breach" else None
        console.print(VERDICTS[rounded.verdict], style=style, soft_wrap=True)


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


def _limits(given: Sequence[Limit], answer: OptimizeResponse) -> Iterator[Sequence[str]]:
    """Those that bind or are missed, each in the unit in which it was given."""
    for index, (limit, row) in enumerate(zip(given, answer.limits, strict=False)):
        filled = answer.rounded.limits[index] if answer.rounded else None
        if (
            state := state_of(row, filled, answer.rounded.verdict if answer.rounded else None)
        ) == "slack":
            continue
        annual = {s: getattr(limit, f"annual_{s}", None) is not None for s in ("min", "max")}
        to_annual = annual_scale(row.kind, answer.periods_per_year or 1.0)
        scale = to_annual if any(annual.values()) else 1.0
        yield (
            row.name,
            state,
            bounds_of(row, to_annual, annual),
            *(value_of(at, scale) for at in (row, filled) if at),
            f"{row.dual / scale:z.3g}",
        )


def _figures(summary: Summary, has_mean: bool) -> str:
    annual = summary.annualized
    gain = f"return {annual.expected_return:.1%}, " * has_mean
    tracking = "" if annual.active_risk is None else f", tracking error {annual.active_risk:.2%}"
    tax = "" if summary.tax is None else f", tax {summary.tax:z.3%}"
    tails = summary.scenarios
    tail = f". {measured_as('cvar', summary)}: {tails.cvar:z.2%}" if tails else ""
    return (
        f"A year: {gain}risk {annual.risk:.1%}{tracking}{tail}. "
        f"Leverage {summary.leverage:.2f}, turnover {summary.turnover:.1%}{tax}"
    )
