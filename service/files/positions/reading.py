"""A broker's or a fund's export. A line with an amount is counted, or else named."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from service.errors import InvalidInputError, listed
from service.files.formats.loading import load
from service.files.headings import CURRENCIES
from service.files.positions.holdings import Positions, complete
from service.files.positions.lines import Lines, has_amounts
from service.files.positions.listing import Listing, header_at, listing_of
from service.files.sheet import Row, Sheet, Spelling
from service.model.arrays import Mask, Vector
from service.model.notice import Notice

_TOTAL_TOLERANCE = 0.002  # of the total, for rounding
_SHORT = ("short", "s", "sell")


class _Amounts(NamedTuple):
    """An entry per line; NaN where there is none."""

    shares: Vector
    values: Vector
    weights: Vector
    prices: Vector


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
    source, lines = listing.source, Lines(listing.header.cells)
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
    amounts = _amounts(listing, lines, rows, held)
    labels = [lines.label(row) for row in rows]
    assets = list(dict.fromkeys(label for label, yes in zip(labels, held, strict=True) if yes))
    places = dict(zip(assets, range(len(assets)), strict=True))
    owners = np.array([places[labels[i]] for i in np.flatnonzero(held)], dtype=int)

    def summed(column: int | None, vector: Vector) -> Vector | None:
        if column is None:
            return None
        return complete(np.bincount(owners, vector[held], len(assets)).astype(float))

    money = np.where(np.isnan(amounts.values), amounts.shares, amounts.values)[cash]
    scale = _weight_scale(listing, lines, rows, amounts.weights, held | cash)
    weights = scale * amounts.weights
    _require_ids(source, rows, labels, kinds, amounts)
    found = {"shares": summed(lines.shares, amounts.shares)}
    found |= {
        "values": summed(lines.value, amounts.values),
        "weights": summed(lines.weight, weights),
    }
    _require_one_measure(listing, lines, rows, held, amounts, list(found.values()))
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
    findings = _findings(lines, rows, labels, kinds, amounts, currencies)
    return Positions(
        source,
        assets,
        **found,
        prices=prices,
        cash=None if np.isnan(money).all() else float(np.nansum(money)),
        cash_weight=None if np.isnan(weights[cash]).all() else float(np.nansum(weights[cash])),
        set_aside=[labels[i] for i in np.flatnonzero(~held)],
        currencies=currencies,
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
    counted = [row.line for row in rows if lines.kind(row) != "words"]
    for row in rows:
        # Between positions, a line with all its cells is no heading of a section.
        among = bool(counted) and counted[0] < row.line < counted[-1]
        whole = len(row.cells) == len(listing.header.cells) == 2 and row.at(lines.id)
        if among and whole and lines.kind(row) == "words" and lines.label(row).lower() != "cash":
            raise _lacking(listing, lines, row, 1 - lines.id)
    if words := [" ".join(row.filled)[:40] for row in rows if lines.kind(row) == "words"]:
        notes.append(f"Lines without an amount: {listed(words)}.")
    return rows, notes


def _amounts(listing: Listing, lines: Lines, rows: list[Row], held: Mask) -> _Amounts:
    columns = (lines.shares, lines.value, lines.weight, lines.price, lines.multiplier)
    *read, prices, multipliers = map(np.array, listing.numbers(rows, columns))
    if (odd := held & (np.nan_to_num(multipliers, nan=1.0) != 1)).any():
        row = rows[int(odd.argmax())]
        raise InvalidInputError(
            f"{listing.source}, line {row.line}: {lines.label(row)!r} has a multiplier of "
            f"{row.at(lines.multiplier)}. Give its quantity in units of its price, or remove it."
        )
    short = np.array([row.at(lines.side).lower() in _SHORT for row in rows])
    shares, values, weights = (np.where(short, -np.abs(vector), vector) for vector in read)
    return _Amounts(shares, np.where(np.isnan(values), shares * prices, values), weights, prices)


def _weight_scale(
    listing: Listing, lines: Lines, rows: list[Row], weights: Vector, counted: Mask
) -> float:
    """From the column's unit to fractions."""
    known = weights[counted & ~np.isnan(weights)]
    if not known.size or any("%" in row.at(lines.weight) for row in rows):
        return 1.0
    net, gross, heading = known.sum(), np.abs(known).sum(), listing.header.at(lines.weight)
    if abs(net - 1) < 0.02 and gross < 5:
        return 1.0  # even under a heading in percent, as a spreadsheet's formatted cells are
    if "%" in heading or "percent" in heading.lower() or 90 < net < 110:
        return 0.01
    if gross < 5 and net < 1.5 and np.abs(known).max() <= 1.5:
        return 1.0
    raise InvalidInputError(
        f"{listing.source}: the column {heading!r} sums to {net:.6g}, which is neither 1 nor 100. "
        "Write fractions; or, for percent, name the column 'weight %'."
    )


def _require_one_measure(
    listing: Listing,
    lines: Lines,
    rows: list[Row],
    held: Mask,
    amounts: _Amounts,
    found: list[Vector | None],
) -> None:
    if any(vector is not None for vector in found):
        return
    columns = (lines.shares, lines.value, lines.weight)
    column, vector = next((j, x) for j, x in zip(columns, amounts, strict=False) if j is not None)
    raise _lacking(listing, lines, rows[int((held & np.isnan(vector)).argmax())], column)


def _lacking(listing: Listing, lines: Lines, row: Row, column: int) -> InvalidInputError:
    return InvalidInputError(
        f"{listing.source}, line {row.line}: {lines.label(row)!r} has no "
        f"{listing.header.at(column)!r}. Fill it in, or remove the line."
    )


def _cash_currency(label: str, is_cash: bool) -> str:
    words = label.upper().replace("_", " ").replace("(", " ").replace(")", " ").split()
    return next((word for word in words if word in CURRENCIES), "") if is_cash else ""


def _findings(
    lines: Lines,
    rows: list[Row],
    labels: list[str],
    kinds: np.ndarray,
    amounts: _Amounts,
    currencies: dict[str, str],
) -> list[tuple[str, str]]:
    found, counted = [], kinds != "total"
    counts = Counter(label for label, kind in zip(labels, kinds, strict=True) if kind == "position")
    if repeated := [label for label, count in counts.items() if count > 1]:
        found.append(("lines_added", f"the lines for each of {listed(repeated)} are added up."))
    accounts = {row.at(lines.account) for row, yes in zip(rows, counted, strict=True) if yes}
    if len(accounts - {""}) > 1:
        found.append(("lines_added", f"its {len(accounts - {''})} accounts are taken as one."))
    if foreign := foreign_currencies(currencies):
        found.append(("mixed_currencies", f"{foreign}. Nothing is converted."))
    values = amounts.values
    for row in np.flatnonzero(~counted & ~np.isnan(values)).tolist():
        if not _adds_up(values, row, kinds):
            message = (
                f"line {rows[row].line} has a total of {values[row]:,.2f}, but the positions and "
                f"cash come to {np.nansum(values[counted]):,.2f}. Check for missing lines."
            )
            found.append(("total_mismatch", message))
    return found


def _require_ids(
    source: str, rows: list[Row], labels: list[str], kinds: np.ndarray, amounts: _Amounts
) -> None:
    """A line without an id passes for a total only if it is one."""
    for row in (i for i, label in enumerate(labels) if not label):
        if kinds[row] != "total" or not any(_adds_up(x, row, kinds) for x in amounts[:3]):
            raise InvalidInputError(
                f"{source}, line {rows[row].line}: there is an amount without an id, and it is no "
                "total. Name the asset, or write Cash."
            )


def _adds_up(vector: Vector, row: int, kinds: np.ndarray) -> bool:
    """Whether that row has the sum of all, of the positions, or of those since the last total."""
    counted, total = kinds != "total", vector[row]
    section = np.cumsum(~counted)
    parts = (counted, kinds == "position", counted & (section == section[row] - 1))
    return any(abs(total - np.nansum(vector[x])) <= _TOTAL_TOLERANCE * abs(total) for x in parts)


def foreign_currencies(currencies: dict[str, str]) -> str:
    """Words for what is not in the commonest currency; empty if all is."""
    if len(counts := Counter(currencies.values())) < 2:
        return ""
    home = counts.most_common(1)[0][0]
    foreign = [f"{name!r} is in {code}" for name, code in currencies.items() if code != home]
    more = f", and {len(foreign) - 10} more" * (len(foreign) > 10)
    return f"{', '.join(foreign[:10])}{more}, while the rest is in {home}"
