"""Where in a sheet the dated rows are, and reading their cells with errors that say where."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from service.errors import InvalidInputError
from service.files import cells
from service.files.cells import CellError, is_number
from service.files.dates import is_date, read_dates
from service.files.headings import LABELS
from service.files.sheet import (
    LOOKAHEAD,
    BulkTexts,
    Coded,
    Column,
    Columns,
    Content,
    DecimalMark,
    LargeCsv,
    Row,
    Spelling,
    coded,
    sheet_of,
    texts_of,
)
from service.lazy import cached_property
from service.model.arrays import Matrix, Vector

_CORPORATE_ACTION = re.compile(r"[\d.:/]+ (Dividend|Stock Splits?)")  # among Yahoo's prices
_REMARKS = (["# "], [" Dividend", " Stock Split"])  # in the first column, and after the date
_NO_TABLE = (
    "found no header row followed by dated rows. A column should hold dates such as 2024-01-31, "
    "and the header row the asset ids."
)


@dataclass(frozen=True)
class Grid:
    source: str
    above: list[Row]  # titles and header rows; the last is next to the data
    lines: Sequence[int]  # of each row of data
    columns: list[Column]
    date_column: int
    spelling: Spelling
    comma_separated: bool = False
    passed_over: Sequence[Row] = ()
    _coded: dict[int, Coded] = field(default_factory=dict, init=False, compare=False)

    @cached_property
    def headings(self) -> list[str]:
        return self.padded(self.above[-1])

    def padded(self, row: Row) -> list[str]:
        return [row.at(j) for j in range(len(self.columns))]

    def texts(self, column: int) -> Sequence[str]:
        return texts_of(self.columns[column])

    def coded(self, column: int) -> Coded:
        if column not in self._coded:
            self._coded[column] = coded(self.columns[column])
        return self._coded[column]

    def sample(self, column: int) -> list[str]:
        """Its first cells that are no gaps."""
        first = texts_of(self.columns[column][:LOOKAHEAD])
        return [text for text in first if not cells.is_gap(text)]

    def is_empty(self, column: int) -> bool:
        values = self.columns[column]
        if isinstance(values, np.ndarray):
            return bool(np.isnan(values).all())
        return not self.sample(column) and not any(values)

    def dates(self, column: int, rows: Sequence[int] | None = None) -> list[datetime.date]:
        rows, texts = range(len(self.lines)) if rows is None else rows, list(self.texts(column))
        try:
            return read_dates([texts[row] for row in rows], self.spelling)
        except CellError as error:
            raise self.fault(rows[error.index], column, None, str(error)) from None

    def distinct_dates(self, column: int) -> list[datetime.date]:
        """One for each label of the coded column."""
        labels, codes = self.coded(column)
        try:
            return read_dates(labels, self.spelling)
        except CellError as error:
            row = int((codes == error.index).argmax())
            raise self.fault(row, column, None, str(error)) from None

    def numbers(self, columns: Sequence[int], names: Sequence[str]) -> Matrix:
        """They share one decimal mark."""
        values = np.empty((len(self.lines), len(columns)))
        written, mark = [], self._bulk_mark(columns)
        for place, j in enumerate(columns):
            if (read_whole := _without_splitting(self.columns[j], mark)) is not None:
                values[:, place] = read_whole
            else:
                written.append(place)
        texts = [text for place in written for text in self.texts(columns[place])]
        try:
            read = cells.numbers(texts, mark, self.comma_separated)
        except CellError as error:
            place, row = divmod(error.index, len(self.lines))
            place = written[place]
            raise self.fault(row, columns[place], names[place], str(error)) from None
        values[:, written] = np.reshape(read, (len(written), len(self.lines))).T
        try:
            return cells.in_range(values.ravel()).reshape(values.shape)
        except CellError as error:
            row, place = divmod(error.index, len(columns))
            raise self.fault(row, columns[place], names[place], str(error)) from None

    def _bulk_mark(self, columns: Sequence[int]) -> DecimalMark | None:
        """The decimal mark of a large file, if its first cells settle it."""
        bulk = [x for j in columns if isinstance(x := self.columns[j], BulkTexts)]
        if self.spelling.decimal or not bulk:
            return self.spelling.decimal
        if mark := cells.evident_mark(text for column in bulk for text in column[:LOOKAHEAD]):
            return mark
        in_doubt = "," if self.comma_separated else ",."
        return None if any(column.contains(*in_doubt) for column in bulk) else "."

    def has_percent_signs(self, columns: Sequence[int]) -> bool:
        return any(
            column.contains("%") if isinstance(column, BulkTexts) else "%" in "".join(column)
            for j in columns
            if not isinstance(column := self.columns[j], np.ndarray)
        )

    def fault(self, row: int, column: int, name: str | None, reason: str) -> InvalidInputError:
        where = f"line {self.lines[row]}" + ("" if name is None else f", column {name!r}")
        text = str(self.texts(column)[row][:60])
        return InvalidInputError(f"{self.source}, {where}: {text!r} {reason}.")


def _without_splitting(column: Column, mark: DecimalMark | None) -> Vector | None:
    if isinstance(column, np.ndarray):
        return column
    return column.plain_numbers(mark) if mark and isinstance(column, BulkTexts) else None


def locate(rows: list[Row]) -> tuple[int, int] | None:
    """The first row of data, which has a header above it, and the column of dates."""
    for index, row in enumerate(rows[:LOOKAHEAD]):
        column = _date_column(rows[:index], row)
        others = row.cells[:column] + row.cells[column + 1 :]
        if is_date(row.at(column)) and any(cell and is_number(cell) for cell in others):
            # Rows whose own cells are faulty must not pass for the header.
            while index > 0 and _holds_data(rows[index - 1], column):
                index -= 1
            return (index, column) if index > 0 and _has_header(rows[:index], column) else None
    return None


def _date_column(above: list[Row], row: Row) -> int:
    for header in above[:-4:-1]:
        named = [j for j in LABELS.all(header.cells, "date") if is_date(row.at(j))]
        if named and len(header.cells) > 1:
            return named[0]
    spelt = (j for j, cell in enumerate(row.cells[:4]) if not is_number(cell) and is_date(cell))
    return next(spelt, next((j for j, cell in enumerate(row.cells) if cell), 0))


def _has_header(above: list[Row], date_column: int) -> bool:
    return any(cell for row in above[-3:] for j, cell in enumerate(row.cells) if j != date_column)


def _holds_data(row: Row, date_column: int) -> bool:
    """Asset ids may be whole numbers, as in Tokyo, but not fractions."""
    label, others = row.at(date_column), row.cells[date_column + 1 :]
    if not all(is_number(cell) or cell.startswith(("#", "$$ER")) for cell in others):
        return is_date(label) and not is_number(label)
    dated = sum(map(str.isdigit, label)) >= 4 and bool(others)
    return dated or any(re.search(r"\d[.,]\d", cell) for cell in others)


def grid_of(content: Content, spelling: Spelling) -> Grid:
    if isinstance(content, Columns):
        return _grid_of_columns(content, spelling)
    if isinstance(content, LargeCsv) and (grid := _regular_grid(content, spelling)):
        return grid
    content = sheet_of(content)
    source, rows = content.source, content.rows
    if (found := locate(rows)) is None:
        raise InvalidInputError(f"{source}: {_NO_TABLE}")
    first, date_column = found
    above = rows[:first]
    repeats = [row.cells for row in above[-3:]]
    body = [r for r in rows[first:] if r.cells not in repeats and not r.cells[0].startswith("# ")]
    body = [row for row in body if not _CORPORATE_ACTION.fullmatch(row.at(date_column + 1))]
    end = len(body)
    while end > 1 and len(body[end - 1].filled) == 1 and not body[end - 1].filled[0][0].isdigit():
        end -= 1  # a footnote
    _require_whole_rows(source, above[-1], body[:end])
    width = max(len(row.cells) for row in (above[-1], *body[:end]))
    padded = (row.cells + [""] * (width - len(row.cells)) for row in body[:end])
    columns: list[Column] = list(zip(*padded, strict=True))
    lines = [row.line for row in body[:end]]
    return Grid(
        source, above, lines, columns, date_column, spelling, content.comma_separated, body[end:]
    )


def _require_whole_rows(source: str, header: Row, body: list[Row]) -> None:
    needed = max(j + 1 for j, name in enumerate(header.cells) if name)
    for row in body:
        if len(row.cells) < needed:
            raise InvalidInputError(
                f"{source}, line {row.line}: there are {len(row.cells)} cells, but the header on "
                f"line {header.line} has {needed}. Leave a cell empty for a gap."
            )


def _regular_grid(content: LargeCsv, spelling: Spelling) -> Grid | None:
    """None if any line is not a whole row of data, and so needs to be looked at by itself."""
    rows = content.head.rows
    if (found := locate(rows)) is None:
        return None
    first, date_column = found
    if len(rows[first].cells) != len(rows[first - 1].cells):
        return None
    if (body := content.body_from(rows[first])) is None:
        return None
    columns, notes = body
    lines = range(rows[first].line, rows[first].line + len(columns[0]))
    commas = content.head.comma_separated
    grid = Grid(content.source, rows[:first], lines, columns, date_column, spelling, commas, notes)
    if not all(map(is_date, grid.coded(date_column).labels)):
        return None
    # Remarks and Yahoo's dividends may be padded to the width of the rows.
    marks = zip((columns[0], *columns[date_column + 1 :][:1]), _REMARKS, strict=False)
    return (
        None if any(isinstance(x, BulkTexts) and x.contains(*mark) for x, mark in marks) else grid
    )


def _grid_of_columns(content: Columns, spelling: Spelling) -> Grid:
    columns, above = content.columns, [Row(0, row) for row in content.headings]
    if not columns or not len(columns[0]):
        raise InvalidInputError(f"{content.source} is empty.")
    written = [j for j, column in enumerate(columns) if not isinstance(column, np.ndarray)]
    candidates = [*LABELS.all(above[-1].cells, "date"), *written]
    dated = [j for j in candidates if is_date(texts_of(columns[j][:1])[0])]
    if not dated:
        raise InvalidInputError(f"{content.source} has no column of dates. Add one, named date.")
    return Grid(content.source, above, range(1, len(columns[0]) + 1), columns, dated[0], spelling)
