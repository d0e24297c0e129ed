"""A broker's or a fund's export. A line with an amount is counted, or else named."""

from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np

from service.errors import InvalidInputError, listed
from service.files.formats.loading import load
from service.files.groups import labels_in
from service.files.headings import CURRENCIES
from service.files.positions.amounts import (
    Amounts,
    lacking,
    read_amounts,
    require_one_measure,
    weight_scale,
)
from service.files.positions.holdings import Positions, complete, foreign_currencies
from service.files.positions.lines import Lines, has_amounts
from service.files.positions.listing import Listing, header_at, listing_of
from service.files.positions.lots import has_lots, how_read, lots_in
from service.files.positions.totals import adds_up, mark_subtotals, require_ids
from service.files.sheet import Row, Sheet, Spelling
from service.model.arrays import Vector
from service.model.notice import Notice


def holds_positions(sheet: Sheet) -> bool:
    return header_at(sheet.rows, has_amounts) is not None


def read_positions(path: Path, spelling: Spelling) -> Positions:
    content = load(path, spelling, holds_positions)
    if (listing := listing_of(content, has_amounts, spelling)) is None:
        raise InvalidInputError(
            f"{content.source}: found no header row for positions. It needs a column named symbol "
            "or ticker, and one named shares, value or weight."
        )
    return positions_of(listing)


def is_dated(listing: Listing) -> bool:
    """Whether an asset comes on several dates, as in a history."""
    lines = Lines(listing.header.cells)
    if lines.date is None:
        return False
    pairs = {(row.at(lines.id), row.at(lines.date)) for row in listing.rows if row.at(lines.id)}
    ids = {name for name, _ in pairs}
    return len(pairs) > len(ids) or (lines.id == lines.date and len(ids) > 1)


def positions_of(listing: Listing) -> Positions:
    source, lines = listing.source, Lines(listing.header.cells, listing.rows)
    if is_dated(listing):
        raise InvalidInputError(
            f"{source} has the same asset on several dates. Keep the rows of one date; or, if "
            f"they are lots, rename {listing.header.at(lines.date)!r} to 'acquired'."
        )
    body, notes = _first_table(listing, lines)
    rows = [row for row in body if lines.kind(row) != "words"]
    kinds = np.array([lines.kind(row) for row in rows], dtype=str)
    held, cash = kinds == "position", kinds == "cash"
    if not (held | cash).any():
        raise InvalidInputError(f"{source} has no positions below line {listing.header.line}.")
    amounts = read_amounts(listing, lines, rows, held)
    labels = [lines.label(row) for row in rows]
    mark_subtotals(kinds, labels, amounts)
    held, cash = kinds == "position", kinds == "cash"
    assets = list(dict.fromkeys(label for label, yes in zip(labels, held, strict=True) if yes))
    places = dict(zip(assets, range(len(assets)), strict=True))
    owners = np.array([places[labels[i]] for i in np.flatnonzero(held)], dtype=int)

    def summed(column: int | None, vector: Vector) -> Vector | None:
        if column is None:
            return None
        return complete(np.bincount(owners, vector[held], len(assets)).astype(float))

    money = np.where(np.isnan(amounts.values), amounts.shares, amounts.values)[cash]
    scale = weight_scale(listing, lines, rows, amounts.weights, held | cash)
    weights = scale * amounts.weights
    require_ids(source, rows, labels, kinds, amounts)
    found = {"shares": summed(lines.shares, amounts.shares)}
    found |= {
        "values": summed(lines.value, amounts.values),
        "weights": summed(lines.weight, weights),
    }
    require_one_measure(listing, lines, rows, held, amounts, list(found.values()))
    prices = np.full(len(assets), np.nan)
    prices[owners] = amounts.prices[held]
    for what, which in (("Cash", cash), ("Totals, which are not counted", kinds == "total")):
        if which.any():
            named = [f"{labels[i]} (line {rows[i].line})".strip() for i in np.flatnonzero(which)]
            notes.append(f"{what}: {', '.join(named[:10])}.")
    currencies = {
        labels[i]: code
        for i in np.flatnonzero(held | cash)
        if (code := rows[i].at(lines.currency).strip("-") or _cash_currency(labels[i], cash[i]))
    }
    positions, with_lots = [rows[i] for i in np.flatnonzero(held)], has_lots(listing.header.cells)
    findings = _findings(lines, rows, labels, kinds, amounts, currencies, with_lots)
    return Positions(
        source,
        assets,
        **found,
        prices=prices,
        cash=None if np.isnan(money).all() else float(np.nansum(money)),
        cash_weight=None if np.isnan(weights[cash]).all() else float(np.nansum(weights[cash])),
        set_aside=[labels[i] for i in np.flatnonzero(~held)],
        currencies=currencies,
        groups=labels_in(listing, positions),
        lot_reading=how_read(listing.header.cells) if with_lots else "",
        lots=partial(lots_in, listing, positions),
        notes=tuple(notes),
        warnings=tuple(Notice(code, f"{source}: {text}") for code, text in findings),
    )


def _first_table(listing: Listing, lines: Lines) -> tuple[list[Row], list[str]]:
    """Another header row begins something else, such as transactions."""
    rows, notes = listing.rows, []
    for index, row in enumerate(rows):
        if has_amounts(row.cells) and len(row.filled) > 2 and lines.kind(row) == "words":
            rows, notes = rows[:index], [f"Another table, from line {row.line}, is not read."]
            break
    if summaries := [row for row in rows if row.at(lines.detail).lower() == "summary"]:
        notes += ["Lots are not counted beside their summaries."] * (len(summaries) < len(rows))
        rows = [row for row in rows if row.at(lines.detail).lower() != "lot"]
    counted = [row.line for row in rows if lines.kind(row) != "words"]
    for row in rows:
        # Between positions, a line with all its cells is no heading of a section.
        among = bool(counted) and counted[0] < row.line < counted[-1]
        whole = len(row.cells) == len(listing.header.cells) == 2 and row.at(lines.id)
        if among and whole and lines.kind(row) == "words" and lines.label(row).lower() != "cash":
            raise lacking(listing, lines, row, 1 - lines.id)
    if words := [" ".join(row.filled)[:40] for row in rows if lines.kind(row) == "words"]:
        notes.append(f"Lines without an amount: {listed(words)}.")
    return rows, notes


def _cash_currency(label: str, is_cash: bool) -> str:
    words = label.upper().replace("_", " ").replace("(", " ").replace(")", " ").split()
    return next((word for word in words if word in CURRENCIES), "") if is_cash else ""


def _findings(
    lines: Lines,
    rows: list[Row],
    labels: list[str],
    kinds: np.ndarray,
    amounts: Amounts,
    currencies: dict[str, str],
    with_lots: bool,
) -> list[tuple[str, str]]:
    found, counted = [], kinds != "total"
    counts = Counter(label for label, kind in zip(labels, kinds, strict=True) if kind == "position")
    if repeated := [label for label, count in counts.items() if count > 1 and not with_lots]:
        found.append(("lines_added", f"the lines for each of {listed(repeated)} are added up."))
    accounts = {row.at(lines.account) for row, yes in zip(rows, counted, strict=True) if yes}
    if len(accounts - {""}) > 1:
        found.append(("lines_added", f"its {len(accounts - {''})} accounts are taken as one."))
    if foreign := foreign_currencies(currencies):
        found.append(("mixed_currencies", f"{foreign}. Nothing is converted."))
    values = amounts.values
    for row in np.flatnonzero(~counted & ~np.isnan(values)).tolist():
        if not adds_up(values, row, kinds):
            message = (
                f"line {rows[row].line} has a total of {values[row]:,.2f}, but the positions and "
                f"cash come to {np.nansum(values[counted]):,.2f}. Check its lines."
            )
            found.append(("total_mismatch", message))
    return found
