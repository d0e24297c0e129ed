"""CSV: a date column, a header row of asset ids, and numbers."""

import codecs
import csv
import io
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from service.errors import InvalidInputError
from service.files import cells
from service.files.cells import CellError
from service.files.table import Spelling, Table

_Row = tuple[int, list[str]]  # the line number, and the cells
_Value = TypeVar("_Value")
_DELIMITERS = "\t;|,"
_DATE_HEADERS = {"date", "dates", "day", "datum", "time", "timestamp", "datetime"}
_LOOKAHEAD = 60


def read_csv(path: Path, data: bytes, spelling: Spelling) -> Table:
    text = _decode(path, data, spelling.encoding)
    delimiter, rows = _split(path, text)
    header_at, date_column = _locate(rows)
    if header_at < 0:
        raise InvalidInputError(
            f"{path}: found no header row followed by dated rows. The first column should hold "
            "dates such as 2024-01-31, and the header row the asset ids."
        )
    header = rows[header_at][1]
    dated = [_names_dates(row, date_column) for _, row in rows[: header_at + 1]]
    if any(dated) and not dated[-1]:
        raise InvalidInputError(
            f"{path}, line {rows[header_at][0]}: this looks like a second header row, such as one "
            "of units. Remove it."
        )
    body = [
        row for row in rows[header_at + 1 :] if row[1] != header and not row[1][0].startswith("#")
    ]
    columns = _columns(path, rows[header_at], body, date_column)
    texts = [row[j] for _, row in body for j in columns]

    def located(read: Callable[[], _Value], width: int, shown: list[str]) -> _Value:
        try:
            return read()
        except CellError as error:
            row, column = divmod(error.index, width)
            where = f", column {header[columns[column]]!r}" if shown is texts else ""
            place = f"{path}, line {body[row][0]}{where}"
            raise InvalidInputError(f"{place}: {shown[error.index][:60]!r} {error}.") from None

    labels = [row[date_column] for _, row in body]
    dates = located(lambda: cells.dates(labels, spelling.date_order), 1, labels)
    values = located(lambda: _numbers(texts, spelling, delimiter == ","), len(columns), texts)
    return Table(path, dates, [header[j] for j in columns], np.reshape(values, (len(body), -1)))


def _decode(path: Path, data: bytes, encoding: str | None) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InvalidInputError(f"{path} is a workbook or an archive. Save it as CSV or Parquet.")
    marked = json.detect_encoding(data)  # by a byte-order mark, or by UTF-16's zero bytes
    try:
        text = codecs.decode(data, encoding if encoding and marked == "utf-8" else marked)
    except LookupError:
        raise InvalidInputError(f"--encoding {encoding!r} is not known. Try cp1252.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InvalidInputError(
            f"{path}, line {line}: the text is not {error.encoding}. Save it as UTF-8, or name "
            "its code page, as in --encoding cp1252."
        ) from None
    return text.lstrip("\ufeff").rstrip("\x00\x1a")


def _split(path: Path, text: str) -> tuple[str, list[_Row]]:
    """By the first delimiter that gives a header with dated rows below it."""

    def rows(delimiter: str, most: int | None) -> list[_Row]:
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True
        )
        found: list[_Row] = []
        try:
            for row in reader:
                if any(cleaned := [cells.clean(cell) for cell in row]):
                    found.append((reader.line_num, cleaned))
                if len(found) == most:
                    break
        except csv.Error as error:
            if most is None:
                raise InvalidInputError(f"{path}, line {reader.line_num}: {error}.") from None
        return found

    declared = re.match(r'"?sep=(.)', text)
    options = declared[1] if declared else _DELIMITERS
    delimiter = next((d for d in options if _locate(rows(d, _LOOKAHEAD))[0] >= 0), ",")
    return delimiter, rows(delimiter, None)


def _locate(rows: list[_Row]) -> tuple[int, int]:
    """The header's index, or -1, and the date column. Titles may come before the header."""
    for index, (_, row) in enumerate(rows[:_LOOKAHEAD]):
        above = rows[index - 1][1][: len(row)] if index else []
        named = [j for j, name in enumerate(above) if name.lower() in _DATE_HEADERS]
        column = named[0] if named else next(j for j, cell in enumerate(row) if cell)
        if cells.is_date(row[column]) and any(map(_is_number, row[:column] + row[column + 1 :])):
            # Rows whose own dates are faulty must not pass for the header.
            header = index - 1
            while header >= 0 and _holds_data(rows[header][1], column):
                header -= 1
            if header >= 0 and any(rows[header][1][:column] + rows[header][1][column + 1 :]):
                return header, column
    return -1, 0


def _names_dates(row: list[str], column: int) -> bool:
    return "".join(row[column : column + 1]).lower() in _DATE_HEADERS and len(row) > 1


def _is_number(text: str) -> bool:
    return cells.number(text, ".") is not None or cells.number(text, ",") is not None


def _holds_data(row: list[str], date_column: int) -> bool:
    """Asset ids may be whole numbers, as in Tokyo, but not fractions."""
    label, others = "".join(row[date_column : date_column + 1]), row[date_column + 1 :]
    dated = sum(map(str.isdigit, label)) >= 4
    return all(map(_is_number, others)) and (
        dated or any(re.search(r"\d[.,]\d", c) for c in others)
    )


def _columns(path: Path, header: _Row, body: list[_Row], date_column: int) -> list[int]:
    """The named columns. An unnamed one must be empty, or row numbers before the dates."""
    line, names = header
    columns = [j for j, name in enumerate(names) if name and j != date_column]
    named = {*columns, date_column}
    for number, row in body:
        if len(row) <= max(named):
            raise InvalidInputError(
                f"{path}, line {number}: there are {len(row)} cells, but the header on line {line} "
                f"has {max(named) + 1}. Leave a cell empty for a gap, and remove any footnote."
            )
        for j in range(date_column, len(row)):
            if row[j] and j not in named:
                raise InvalidInputError(
                    f"{path}, line {number}: {row[j][:60]!r} is in a column without a name on "
                    f"line {line}. Name the column, or quote numbers that contain the delimiter."
                )
    return columns


def _numbers(texts: list[str], spelling: Spelling, comma_separated: bool) -> list[float]:
    mark = spelling.decimal or cells.decimal_mark(texts, comma_separated)
    values = []
    for index, text in enumerate(texts):
        if (value := cells.number(text, mark)) is None:
            raise CellError(
                index,
                f"is not a number with {mark!r} as its decimal mark. Correct it or leave it "
                "empty; remove any column of text",
            )
        values.append(value)
    return values
