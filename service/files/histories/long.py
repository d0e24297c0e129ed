"""Tables with a row per date and asset."""

from collections import Counter
from dataclasses import replace

import numpy as np

from api_schemas import sizes
from service.errors import InvalidInputError, TooLargeError, listed
from service.files.cells import is_gap, is_number
from service.files.headings import FIELDS, LABELS, key
from service.files.histories.fields import from_fields
from service.files.histories.grid import Grid
from service.files.histories.table import Role, Table

_PERMANENT_IDS = ("permno", "gvkey")
_CRSP_GAPS = frozenset({"A", "B", "C", "D", "E", "P", "S", "T", "-55", "-66", "-77", "-88", "-99"})


def id_column(grid: Grid) -> int | None:
    """The column that names each row's asset, if the table is long."""
    headings, labels = grid.headings, grid.texts(grid.date_column)
    repeats = len(set(labels)) < len(labels)
    named = [j for meaning in ("id", "name") for j in LABELS.all(headings, meaning)]
    others = [j for j in range(len(headings)) if j != grid.date_column and _is_text(grid, j)]
    if not repeats:  # then it has one asset, or else these are the names of assets
        named = [j for j in named if j in others or key(headings[j]) in _PERMANENT_IDS]
        return next((j for j in named if not any(map(is_gap, grid.texts(j)))), None)
    candidates = [j for j in dict.fromkeys((*named, *others)) if len(set(grid.texts(j))) > 1]
    permanent = [j for j in candidates if key(headings[j]) in _PERMANENT_IDS]
    for j in candidates:
        ids = grid.texts(j)
        if "" in ids or len(set(zip(labels, ids, strict=True))) < len(ids):
            continue
        # A ticker that changes, or passes to another company, would split or splice a history.
        pairs = set(zip(ids, grid.texts(permanent[0] if permanent else j), strict=True))
        if len(pairs) == len(set(ids)) == len({other for _, other in pairs}):
            return j
    return next(iter(permanent or named), None)


def _is_text(grid: Grid, column: int) -> bool:
    if isinstance(grid.columns[column], np.ndarray) or FIELDS.meaning(grid.headings[column]):
        return False
    sample = grid.sample(column)
    return 2 * sum(not is_number(text) and text[0] != "#" for text in sample) > len(sample)


def read_long(grid: Grid, id_at: int, role: Role) -> Table:
    ids, dated, headings = grid.texts(id_at), grid.dates(grid.date_column), grid.headings
    labels = [LABELS.meaning(row.at(grid.date_column)) for row in grid.above[-2:]]
    if labels == ["date", None]:
        raise InvalidInputError(
            f"{grid.source}, line {grid.above[-1].line}: this looks like a second header row, such "
            "as one of units. Remove it."
        )
    if "" in ids:
        raise grid.fault(ids.index(""), id_at, headings[id_at], "names no asset. Fill it in")
    assets = {str(asset): place for place, asset in enumerate(dict.fromkeys(ids))}
    dates = {date: row for row, date in enumerate(sorted(set(dated)))}
    if len(assets) * len(dates) > sizes.MARKET_ENTRIES:
        raise TooLargeError(
            f"{grid.source} has {len(dates):,} dates and {len(assets):,} assets. Dates times "
            f"assets may be at most {sizes.MARKET_ENTRIES:,}."
        )
    places = np.array([dates[d] * len(assets) + assets[a] for d, a in zip(dated, ids, strict=True)])
    fields = {
        heading: j
        for j, heading in enumerate(headings)
        if heading and j != id_at and not LABELS.meaning(heading) and not _is_text(grid, j)
    }
    if not fields:
        raise InvalidInputError(f"{grid.source} has dates and assets, but no column of numbers.")

    def read(name: str) -> Table:
        column = fields[name]
        values = _without_codes(grid, column).numbers([column], [name])[:, 0]
        pivoted = np.full(len(dates) * len(assets), np.nan)
        pivoted[places] = values
        # A row may be repeated, as CRSP does for each distribution, but not contradicted.
        if not (same := np.isclose(pivoted[places], values, 0, 0, equal_nan=True)).all():
            row = int(same.argmin())
            raise grid.fault(row, id_at, None, f"has another {name!r} on {dated[row]}. Keep one")
        signs = grid.has_percent_signs([column])
        matrix = pivoted.reshape(len(dates), -1)
        return Table(grid.source, list(dates), list(assets), matrix, "long", percent_signs=signs)

    table = from_fields(grid.source, list(fields), role, read)
    spellings = Counter(map(key, assets))
    if alike := [name for name in assets if spellings[key(name)] > 1]:
        message = (
            f"{listed(alike)} are taken as different assets. If they are one, spell it one way."
        )
        table = table.warning("similar_ids", message)
    if (currency := LABELS.find(headings, "currency")) is not None:
        table = replace(table, currencies=dict(zip(ids, grid.texts(currency), strict=True)))
    return table.noting(f"The ids are {headings[id_at]!r}.")


def _without_codes(grid: Grid, column: int) -> Grid:
    """CRSP writes why a return is missing in its place."""
    if key(grid.headings[column]) not in ("ret", "dlret") or "permno" not in map(
        key, grid.headings
    ):
        return grid
    texts = ["" if text.split(".")[0] in _CRSP_GAPS else text for text in grid.texts(column)]
    return replace(grid, columns=[*grid.columns[:column], texts, *grid.columns[column + 1 :]])
