"""The shares, values and weights on the lines of a positions file."""

from typing import NamedTuple

import numpy as np

from service.errors import InvalidInputError
from service.files.positions.lines import Lines
from service.files.positions.listing import Listing
from service.files.sheet import Row
from service.model.arrays import Mask, Vector


class Amounts(NamedTuple):
    """An entry per line; NaN where there is none."""

    shares: Vector
    values: Vector
    weights: Vector
    prices: Vector


def read_amounts(listing: Listing, lines: Lines, rows: list[Row], held: Mask) -> Amounts:
    columns = (lines.shares, lines.value, lines.weight, lines.price, lines.multiplier)
    *read, prices, multipliers = map(np.array, listing.numbers(rows, columns))
    if (odd := held & (np.nan_to_num(multipliers, nan=1.0) != 1)).any():
        row = rows[int(odd.argmax())]
        raise InvalidInputError(
            f"{listing.source}, line {row.line}: {lines.label(row)!r} has a multiplier of "
            f"{row.at(lines.multiplier)}. Give its quantity in units of its price, or remove it."
        )
    for row in (row for row, yes in zip(rows, held, strict=True) if yes):
        if lines.is_short(row) is None:
            raise InvalidInputError(
                f"{listing.source}, line {row.line}: the side {row.at(lines.side)[:60]!r} is not "
                "known. Write long or short."
            )
    # Some exports give the sign to only one of the amounts.
    short = np.array([bool(lines.is_short(row)) for row in rows]) | (np.array(read) < 0).any(axis=0)
    shares, values, weights = (np.where(short, -np.abs(vector), vector) for vector in read)
    return Amounts(shares, np.where(np.isnan(values), shares * prices, values), weights, prices)


def weight_scale(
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


def require_one_measure(
    listing: Listing,
    lines: Lines,
    rows: list[Row],
    held: Mask,
    amounts: Amounts,
    found: list[Vector | None],
) -> None:
    if any(vector is not None for vector in found):
        return
    columns = (lines.shares, lines.value, lines.weight)
    column, vector = next((j, x) for j, x in zip(columns, amounts, strict=False) if j is not None)
    raise lacking(listing, lines, rows[int((held & np.isnan(vector)).argmax())], column)


def lacking(listing: Listing, lines: Lines, row: Row, column: int) -> InvalidInputError:
    return InvalidInputError(
        f"{listing.source}, line {row.line}: {lines.label(row)!r} has no "
        f"{listing.header.at(column)!r}. Fill it in, or remove the line."
    )
