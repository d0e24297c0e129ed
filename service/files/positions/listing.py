"""A table with a row per asset, found among titles, totals and footers."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from service.errors import InvalidInputError
from service.files import cells
from service.files.headings import CURRENCIES, LABELS
from service.files.sheet import LOOKAHEAD, Columns, Row, Sheet, Spelling

_STATEMENT_SECTION = "Open Positions"
Wanted = Callable[[Sequence[str]], bool]  # whether these headings have what is looked for


@dataclass(frozen=True)
class Listing:
    source: str
    header: Row
    rows: list[Row]  # all that follow it
    spelling: Spelling
    comma_separated: bool

    @property
    def has_dates(self) -> bool:
        return LABELS.find(self.header.cells, "date") is not None

    def numbers(self, rows: Sequence[Row], columns: Sequence[int | None]) -> list[list[float]]:
        """By column; NaN for one that is not there. They share one decimal mark."""
        texts = [row.at(j) for j in columns for row in rows]
        try:
            read = cells.numbers(texts, self.spelling.decimal, self.comma_separated)
            values = cells.in_range(np.array(read)).tolist()
        except cells.CellError as error:
            place, index = divmod(error.index, len(rows))
            where = f"line {rows[index].line}, column {self.header.at(columns[place])!r}"
            raise InvalidInputError(
                f"{self.source}, {where}: {texts[error.index][:60]!r} {error}."
            ) from None
        return [values[k * len(rows) : (k + 1) * len(rows)] for k in range(len(columns))]


def id_column(headings: Sequence[str]) -> int | None:
    """A frame's index is saved without a heading."""
    found = LABELS.find(headings, "id", "name")
    return (
        list(headings).index("") if found is None and "" in (headings[0], headings[-1]) else found
    )


def header_at(rows: list[Row], wanted: Wanted) -> int | None:
    for index, row in enumerate(rows):
        within = index < LOOKAHEAD or row.at(0) == _STATEMENT_SECTION
        headed = within and _in_section(rows, row) and id_column(row.cells) is not None
        if headed and wanted(row.cells):
            return index
    return None


def _in_section(rows: list[Row], row: Row) -> bool:
    """Interactive Brokers' statements begin each line with the name of its section."""
    return rows[0].at(1) != "Header" or row.at(0) == _STATEMENT_SECTION


def listing_of(content: Sheet | Columns, wanted: Wanted, spelling: Spelling) -> Listing | None:
    sheet = content.as_sheet() if isinstance(content, Columns) else content
    if (index := header_at(sheet.rows, wanted)) is None:
        return None
    header = sheet.rows[index]
    rows = [row for row in sheet.rows[index + 1 :] if row.cells != header.cells]
    if header.at(0) == _STATEMENT_SECTION:
        rows = [row for row in rows if row.cells[:3] == [_STATEMENT_SECTION, "Data", "Summary"]]
        rows += _ending_cash(sheet.rows, header)
    for row in rows:
        extra = [cell for cell in row.cells[len(header.cells) :] if cell]
        if extra and all(re.fullmatch(r"[\d.%]+", cell) for cell in extra):
            raise InvalidInputError(
                f"{sheet.source}, line {row.line}: {extra[0][:60]!r} is in a column without a "
                "name. Name the column, or quote numbers that contain the delimiter."
            )
    return Listing(sheet.source, header, rows, spelling, sheet.comma_separated)


def _ending_cash(statement: list[Row], header: Row) -> list[Row]:
    """It has a section of its own: a line per currency, beside one for their sum."""
    lines = [row for row in statement if row.cells[:3] == ["Cash Report", "Data", "Ending Cash"]]
    by_currency = [row for row in lines if row.at(3) in CURRENCIES]
    found = []
    for row in by_currency or lines[:1]:
        given = {"Symbol": "Cash", "Value": row.at(4), "Currency": row.at(3) * bool(by_currency)}
        given["Symbol"] += f" {given['Currency']}".rstrip()
        found.append(Row(row.line, [given.get(heading, "") for heading in header.cells]))
    return found
