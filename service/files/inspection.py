"""How a file is read, when nothing says what it is for."""

from collections.abc import Collection
from dataclasses import replace
from math import isnan
from pathlib import Path
from typing import Any

from service.api.reading.plausibility.price_moves import check_price_moves
from service.api.writing.problems import write_notices
from service.errors import InvalidInputError
from service.files.formats.loading import load
from service.files.headings import LABELS
from service.files.histories import units
from service.files.histories.grid import grid_of
from service.files.histories.reading import Stated, history_of, holds_history, read_history
from service.files.histories.table import Role, Table
from service.files.positions.holdings import Positions
from service.files.positions.reading import is_dated, positions_of
from service.files.positions.tables import holds_positions, is_headed, sections_of
from service.files.sheet import Content, Sheet, head_of, sheet_of
from service.forecasts.history import simple_returns
from service.model.arrays import with_nulls
from service.model.notice import Notice


def read_any(path: Path, role: Role | None, stated: Stated) -> Table | Positions:
    role = role or ("rates" if stated.rate_unit else "returns" if stated.return_unit else None)
    if role is not None or path.is_dir():
        return read_history([path], role or "prices", stated)
    content = _positions_or_content(path, stated)
    if isinstance(content, Positions):
        return content
    table = history_of(content, "numbers", stated)
    try:
        return _as_it_looks(content, table, stated)
    except InvalidInputError as error:
        return table.warning("unit_in_doubt", str(error).removeprefix(f"{table.source}: "))


def read_benchmark(
    path: Path, stated: Stated, priced: Collection[str] | None = None
) -> Table | Positions:
    """Several columns are weights, and a single one is an index's level or return."""
    content = _positions_or_content(path, stated, priced)
    if isinstance(content, Positions):
        return content
    table = history_of(content, "numbers", stated)
    return _as_it_looks(content, table, stated) if len(table.columns) == 1 else table


def _positions_or_content(
    path: Path, stated: Stated, priced: Collection[str] | None = None
) -> Positions | Content:
    content = load(path, stated, lambda sheet: holds_history(sheet) or holds_positions(sheet))
    head = head_of(content)
    if not is_headed(head) and (holds_history(head) or not holds_positions(head)):
        return content
    if not isinstance(content, Sheet) and holds_history(head) and _repeats_ids(content, stated):
        return content  # which is known without going through it line by line
    sections = sections_of(sheet_of(content), stated)
    if sections is None or (is_dated(sections.read[0]) and not sections.read[0].asset):
        return content
    return positions_of(sections, priced)


def _repeats_ids(content: Content, stated: Stated) -> bool:
    """Whether assets come again on other dates, as in a long history with a column of shares."""
    try:
        grid = grid_of(content, stated)
    except InvalidInputError:
        return False
    id_at, date = (LABELS.find(grid.headings, role) for role in ("id", "date"))
    if id_at is None or date != grid.date_column:
        return False
    return len(grid.coded(date).labels) > 1 and len(grid.coded(id_at).labels) < len(grid.lines)


def _as_it_looks(content: Content, table: Table, stated: Stated) -> Table:
    if table.meaning == "mean" or table.layout == "fred":
        return table  # FRED has prices, rates and much else
    prices = units.looks_like(table) == "prices"
    return history_of(content, "prices" if prices else "returns", stated)


def with_suspect_prices(table: Table) -> Table:
    """With the warnings that a back-test on it would give."""
    if table.unit not in units.PRICE_UNITS.values():
        return table
    found = check_price_moves(simple_returns(table.values), table.columns, table.dates, "")
    return replace(table, warnings=(*table.warnings, *(n._replace(pointer="") for n in found)))


def lots_or_doubt(read: Positions) -> tuple[list[dict[str, Any]], Positions]:
    """Lots that cannot be read are only a warning, while no tax is asked for."""
    try:
        return read.lots() if read.lot_reading else [], read
    except InvalidInputError as error:
        return [], replace(read, warnings=(*read.warnings, Notice("lots_unread", str(error))))


def described(read: Table | Positions) -> dict[str, Any]:
    lots, read = ([], read) if isinstance(read, Table) else lots_or_doubt(read)
    common = {
        "unit": read.unit,
        "notes": list(read.notes),
        "warnings": [warning.model_dump() for warning in write_notices(read.warnings)],
    }
    if read.currencies:
        common["currencies"] = read.currencies  # type: ignore[assignment]
    if isinstance(read, Table):
        dates, values = list(map(str, read.dates)), list(map(with_nulls, read.values))
        return {"layout": read.layout, "assets": read.columns, **common} | {
            "dates": dates,
            "values": values,
        }
    accounts = {name: _figures(own, lots_or_doubt(own)[0]) for name, own in read.accounts.items()}
    left_out = [
        {
            "line": x.line,
            "id": x.label,
            "reason": x.reason,
            "value": None if isnan(x.value) else x.value,
        }
        for x in read.left_out
    ]
    given = {"currency": read.currency, "accounts": accounts, "left_out": left_out}
    groups = {name: [labels[x] for x in read.assets] for name, labels in read.groups.items()}
    return (
        {"layout": "positions", "assets": read.assets, **common}
        | _figures(read, lots)
        | {"groups": groups}
        | {name: value for name, value in given.items() if value}
    )


def _figures(read: Positions, lots: list[dict[str, Any]]) -> dict[str, Any]:
    vectors = {"shares": read.shares, "market_values": read.values, "weights": read.shares_of_all()}
    given = {name: with_nulls(vector) for name, vector in vectors.items() if vector is not None}
    others = {"cash": read.cash, "cash_weight": read.cash_weight, "tax_lots": lots or None}
    return {"assets": read.assets} | given | {k: x for k, x in others.items() if x is not None}
