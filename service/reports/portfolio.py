"""The report of one rebalance."""

from collections.abc import Iterator, Sequence

import numpy as np

from api_schemas.rebalance import RebalanceResponse
from api_schemas.results import Attribution, OptimizeResponse
from service.model.account import cash_weight
from service.model.wording import percent
from service.reports.aim import Aim
from service.reports.blocks import MOST_ROWS, Block, Charts, Folded, Grid, Tiles, first_of, show
from service.reports.limit_rows import group_grids, limit_grid, measured_as
from service.reports.page import page

VERDICTS = {
    "within_limits": "The orders keep every hard limit.",
    "cash_remainder": "The orders keep every hard limit, but for a remainder of cash.",
    "breach": "BREACH: the orders miss a hard limit. Review them before sending.",
}
LOT_COLUMNS = ["Asset", "Lot", "Term", "Shares", "Gain", "Tax"]
_MOST_BARS = 15
_DUST = 5e-7


def portfolio_report(answer: OptimizeResponse, aim: Aim) -> str:
    facts = [f"{len(answer.assets):,} assets", proof_of(answer)]
    if isinstance(answer, RebalanceResponse):
        facts.insert(0, f"At the prices of {answer.date}")
    warnings = [warning.message for warning in answer.warnings]
    if answer.rounded and answer.rounded.verdict == "breach":
        warnings.insert(0, VERDICTS["breach"])
    return page("Rebalance", facts, warnings, _blocks(answer, aim))


def proof_of(answer: OptimizeResponse) -> str:
    gap, size = answer.solver.gap, abs(answer.objective)
    if answer.status == "optimal" or gap >= size:
        return answer.status
    return f"feasible, and within {percent(gap / size, 2)} of the best objective"


def lot_rows(answer: OptimizeResponse) -> list[list[str]]:
    return [
        [order.asset, lot.id, lot.term + ", wash sale" * lot.wash_sale, f"{lot.shares:,.15g}"]
        + [f"{amount:z,.2f}" for amount in (lot.gain, lot.tax)]
        for order in answer.orders or ()
        for lot in order.lots or ()
    ]


def _blocks(answer: OptimizeResponse, aim: Aim) -> Iterator[Block]:
    from service.reports import plotting  # matplotlib is slow to import

    yield _tiles(answer, aim)
    before, after = _before_and_after(answer)
    shown = _largest(np.maximum(np.abs(before), np.abs(after)), _MOST_BARS)
    names = [*(answer.assets[i] for i in shown), "(cash)"]
    series = {
        "Before": [*before[shown], cash_weight(before)],
        "After": [*after[shown], (answer.rounded or answer).cash],
    }
    title = "Weights before and after" + f", the largest {_MOST_BARS}" * (len(shown) == _MOST_BARS)
    charts = [plotting.bars(title, names, series, percent=True)]
    root, of = (answer.periods_per_year or 252.0) ** 0.5, "Active risk" if aim.active else "Risk"
    if attribution := answer.attribution:
        for by, parts in _risk_parts(answer.assets, attribution).items():
            title = f"{of} by {by}: {attribution.risk * root:.2%} a year at the target"
            shares = {"": [root * part for _, part in parts]}
            charts.append(plotting.bars(title, [name for name, _ in parts], shares, percent=True))
    if (allocation := answer.summary.allocation) and allocation.budgets:
        off = _largest(
            np.abs(np.subtract(allocation.risk_shares, allocation.budgets)), _MOST_BARS, -1
        )
        both = {"Budget": allocation.budgets, "Share at the target": allocation.risk_shares}
        title = "Shares of risk" + ", the furthest from their budgets" * (
            len(off) < len(answer.assets)
        )
        series = {name: [values[i] for i in sorted(off)] for name, values in both.items()}
        charts.append(
            plotting.bars(title, [answer.assets[i] for i in sorted(off)], series, percent=True)
        )
    yield Charts(charts)
    yield _orders(answer)
    if lots := lot_rows(answer):
        yield Grid(
            "Lots to sell", LOT_COLUMNS, lots[:MOST_ROWS], first_of(len(lots), "first"), words=3
        )
    yield limit_grid(answer, aim.kind, aim.active)
    yield Folded("The groups", list(group_grids(answer)))
    if attribution and attribution.factors:
        factors = sorted(attribution.factors, key=lambda f: -abs(f.risk_contribution))
        rows = [
            [f.name, show(f.exposure, ".3f"), show(f.risk_contribution * root, ".2%")]
            for f in factors[:MOST_ROWS]
        ]
        note = first_of(len(factors), "largest")
        yield Grid("Factors", ["Factor", "Exposure", f"{of} a year"], rows, note)
    yield Folded("The weights", [_weights(answer)])


def _before_and_after(answer: OptimizeResponse) -> tuple[np.ndarray, np.ndarray]:
    return np.subtract(answer.weights, answer.trades), np.array((answer.rounded or answer).weights)


def _largest(sizes: np.ndarray, most: int, least: float = _DUST) -> list[int]:
    order: list[int] = np.argsort(-sizes, kind="stable")[:most].tolist()
    return [i for i in order if sizes[i] > least]


def _tiles(answer: OptimizeResponse, aim: Aim) -> Tiles:
    """At what will be held."""
    rounded = answer.rounded
    summary = (rounded and rounded.summary) or answer.summary
    annual, weights = summary.annualized, np.array((rounded or answer).weights)
    figures = [
        ("Risk a year", show(annual.risk, ".2%"), "forecast"),
        ("Turnover", show(summary.turnover, ".1%"), f"costing {1e4 * summary.trading_cost:.2f} bp"),
        ("Holdings", str((np.abs(weights) > _DUST).sum()), f"leverage {summary.leverage:.2f}"),
    ]
    if aim.has_mean:
        figures.insert(0, ("Return a year", show(annual.expected_return, ".2%"), "before costs"))
    if annual.active_risk is not None:
        figures.append(("Tracking error", show(annual.active_risk, ".2%"), "a year"))
    if tails := summary.scenarios:
        worst = f"the worst loss is {tails.worst_loss:z.2%}"
        figures.append((measured_as("cvar", summary), show(tails.cvar, ".2%"), worst))
    if summary.tax is not None:
        figures.append(("Tax", show(summary.tax, ".3%"), "of value; a credit if negative"))
    if answer.attribution and (transfer := answer.attribution.transfer_coefficient) is not None:
        figures.append(("Transfer coefficient", show(transfer, ".2f"), "of the target"))
    amount = "" if answer.cash_after is None else f"{answer.cash_after:z,.2f} after the orders"
    return Tiles([*figures, ("Cash", show((rounded or answer).cash, ".2%"), amount)])


def _risk_parts(
    assets: Sequence[str], attribution: Attribution
) -> dict[str, list[tuple[str, float]]]:
    def largest(names: Sequence[str], parts: Sequence[float]) -> list[tuple[str, float]]:
        shown = _largest(np.abs(parts), _MOST_BARS, 1e-6 * attribution.risk)
        rest = sum(parts) - sum(parts[i] for i in shown)
        others = [("(others)", rest)] * (len(shown) == _MOST_BARS < len(names))
        return [*((names[i], parts[i]) for i in shown), *others]

    found = {"asset": largest(assets, attribution.asset_risk_contributions)}
    if factors := attribution.factors:
        found["factor"] = largest([f.name for f in factors], [f.risk_contribution for f in factors])
        found["factor"].append(
            ("(idiosyncratic)", attribution.idiosyncratic_risk_contribution or 0)
        )
    return {by: parts for by, parts in found.items() if parts}


def _orders(answer: OptimizeResponse) -> Grid:
    before, after = _before_and_after(answer)
    places = {name: i for i, name in enumerate(answer.assets)}
    if answer.orders is None or answer.rounded is None:
        traded = _largest(np.abs(answer.trades), len(places))
        rows = [
            [answer.assets[i], *(show(x, ".2%") for x in (before[i], answer.trades[i], after[i]))]
            for i in traded[:MOST_ROWS]
        ]
        columns = ["Asset", "Before", "Trade", "After"]
        return Grid(
            "Trades", columns, rows or [["None", "", "", ""]], first_of(len(traded), "largest")
        )
    orders = sorted(answer.orders, key=lambda order: -order.value)
    rows = [
        [o.asset, o.side, f"{o.shares:,.15g}", f"{o.value:,.2f}", *(show(x, ".2%") for x in held)]
        for o in orders[:MOST_ROWS]
        for held in [(before[places[o.asset]], after[places[o.asset]])]
    ]
    note = f"{VERDICTS.get(answer.rounded.verdict or '', '')} {first_of(len(orders), 'largest')}"
    columns = ["Asset", "Side", "Shares", "Value", "Before", "After"]
    return Grid("Orders", columns, rows or [["None", *[""] * 5]], note, words=2)


def _weights(answer: OptimizeResponse) -> Grid:
    before, after = _before_and_after(answer)
    held = _largest(np.maximum(np.abs(before), np.abs(answer.weights)), len(before))
    rows = [
        [answer.assets[i], *(show(x, ".2%") for x in (before[i], answer.weights[i], after[i]))]
        for i in held[:MOST_ROWS]
    ]
    columns = ["Asset", "Before", "Target", "After"]
    return Grid("Weights", columns, rows, first_of(len(held), "largest"))
