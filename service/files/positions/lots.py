"""The tax lots on the lines of a positions file."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from service.errors import InvalidInputError
from service.files import cells
from service.files.dates import is_date, read_dates
from service.files.headings import Vocabulary
from service.files.positions.amounts import lacking
from service.files.positions.lines import Lines
from service.files.positions.listing import Listing
from service.files.sheet import Row

LOTS = Vocabulary(
    {
        "acquired": "acquired dateacquired acquireddate acquisitiondate purchasedate datepurchased "
        "purchased opendate opendatetime dateopened holdingperioddatetime kaufdatum",
        "per_share": "basis basispershare costpershare costshare costbasispershare costbasisshare "
        "unitcost costprice pricepaid purchaseprice averagecostbasis averagecost avgcost kaufkurs",
        "total": "totalcost costbasistotal totalcostbasis totalbasis costbasismoney costbasis cost "
        "bookcost bookvalue",
        "adjusted_per_share": "adjustedcostpershare adjustedcostbasispershare adjustedunitcost "
        "adjcostshare adjcostpershare",
        "adjusted": "adjustedcostbasis adjustedcost adjustedbasis adjcostbasis adjcost",
        "id": "lot lotid lotnumber taxlot taxlotid",
    }
)
_COSTS = ("adjusted_per_share", "adjusted", "per_share", "total")  # the preferred first
_MUCH_NEARER = 1.0  # to the price, in logarithms


def has_lots(headings: Sequence[str]) -> bool:
    return None not in (LOTS.find(headings, "acquired"), LOTS.find(headings, *_COSTS))


def how_read(headings: Sequence[str]) -> str:
    acquired, cost = (headings[LOTS.find(headings, *x) or 0] for x in (["acquired"], _COSTS))
    return f"tax lots by {acquired!r}, with {cost!r} for a {'share' if _per_share(cost) else 'lot'}"


def _per_share(heading: str) -> bool:
    return "per_share" in (LOTS.meaning(heading) or "")


def lots_in(
    listing: Listing, rows: Sequence[Row], quotes: Mapping[str, float] | None = None
) -> list[dict[str, Any]]:
    """As `portfolio.tax_lots`. A lot without an id is named by its date. `quotes` are prices."""
    headings, lines = listing.header.cells, Lines(listing.header.cells, listing.rows)
    acquired, cost = LOTS.find(headings, "acquired"), LOTS.find(headings, *_COSTS)
    if acquired is None or cost is None or lines.shares is None:
        raise InvalidInputError(
            f"{listing.source} has no tax lots. It needs a line for each, with columns named "
            "shares, acquired, and 'cost per share' or 'total cost'."
        )
    rows = [row for row in listing.rows if row.at(lines.detail).lower() == "lot"] or rows
    for row in rows:
        for column in (lines.shares, acquired, cost):
            if cells.is_gap(row.at(column)):
                raise lacking(listing, lines, row, column)
    for text, row in {row.at(acquired): row for row in rows[::-1]}.items():
        if not is_date(text):
            raise InvalidInputError(
                f"{listing.source}, line {row.line}: {text[:60]!r} is no date. Export a line for "
                f"each lot of {lines.label(row)!r}, with the date on which it was acquired."
            )
    try:
        dates = read_dates([row.at(acquired) for row in rows], listing.spelling)
    except (InvalidInputError, cells.CellError) as error:
        raise InvalidInputError(
            f"{listing.source}, column {headings[acquired]!r}: {error}"
        ) from None
    shares, costs, prices, values = map(
        np.array, listing.numbers(rows, (lines.shares, cost, lines.price, lines.value))
    )
    if quotes is not None:
        prices = np.array([quotes.get(lines.label(row), np.nan) for row in rows])
    with np.errstate(divide="ignore", invalid="ignore"):
        readings = (
            (costs, costs / shares) if _per_share(headings[cost]) else (costs / shares, costs)
        )
        _require_plausible(
            listing, cost, readings, np.where(np.isnan(prices), values / shares, prices)
        )
    lots, seen = [], Counter[tuple[str, str]]()
    for row, date, count, basis in zip(
        rows, dates, shares.tolist(), readings[0].tolist(), strict=True
    ):
        asset, name = lines.label(row), row.at(LOTS.find(headings, "id")) or str(date)
        seen[asset, name] += 1
        name += f" ({seen[asset, name]})" * (seen[asset, name] > 1)
        lot = {"id": name, "asset": asset, "shares": -abs(count) if lines.is_short(row) else count}
        lots += [lot | {"basis": float(f"{basis:.15g}"), "acquired": str(date)}] * bool(count)
    return lots


def _require_plausible(
    listing: Listing, column: int, readings: tuple[np.ndarray, np.ndarray], prices: np.ndarray
) -> None:
    """Brokers use `cost basis` and `basis` both for a share and for a whole lot."""
    distances = np.abs(np.log(np.array(readings) / prices))
    distances = distances[:, np.isfinite(distances).all(axis=0)]
    heading = listing.header.at(column)
    unclear = not any(word in heading.lower() for word in ("total", "share", "unit", "price"))
    if unclear and distances.size and np.median(distances[0] - distances[1]) > _MUCH_NEARER:
        raise InvalidInputError(
            f"{listing.source}: beside the prices, it is in doubt whether {heading!r} is for a "
            "share or for a lot. Rename it to 'cost per share' or 'total cost'."
        )
