"""The sheets of an .xlsx workbook."""

import datetime
import io
import re
import zipfile
from collections.abc import Callable, Iterator
from itertools import islice
from math import isfinite
from typing import Any

from openpyxl import load_workbook
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.utils.datetime import MAC_EPOCH

from api_schemas import sizes
from service.errors import InvalidInputError, MarkowitzError, TooLargeError, listed
from service.files import cells
from service.files.dates import month_end
from service.files.sheet import LOOKAHEAD, From1904, Row, Sheet, Typed, Uncached
from service.lazy import cached_property
from service.process_state import ignoring_warnings

_LITERAL = re.compile(r'"[^"]*"|\\.|\[[^\]]*\]')  # in a number format: shown, and never obeyed


def read_workbook(
    source: str, data: bytes, title: str | None, holds_table: Callable[[Sheet], bool]
) -> Sheet:
    """The sheet with this title, or else the only one that holds a table."""
    try:
        with ignoring_warnings():  # of styles that it passes over
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            pages = {page.title: page for page in book.worksheets}
            title = title or _only_table(source, pages, holds_table)
            if title not in pages:
                raise InvalidInputError(
                    f"{source} has no sheet {title!r}. Choose one of {listed(list(pages), 20)}."
                )
            named = source if len(pages) == 1 else f"{source}#{title}"
            return Sheet(named, list(_rows(pages[title], _Formulas(data, title))))
    except MarkowitzError:
        raise
    except Exception as error:  # the library lets through whatever its parsers raise
        raise InvalidInputError(
            f"{source} is not a readable workbook ({error}). Save it again as .xlsx or CSV."
        ) from None


def _only_table(source: str, pages: dict[str, Any], holds_table: Callable[[Sheet], bool]) -> str:
    found = [
        title
        for title, page in pages.items()
        if holds_table(Sheet(source, list(islice(_rows(page), LOOKAHEAD))))
    ]
    if len(found) > 1:
        raise InvalidInputError(
            f"{source} has a table on each of the sheets {listed(found, 20)}. Name one after the "
            f"file, as in '{source}#{found[0]}'."
        )
    return (found or list(pages))[0]


class _Formulas:
    """Finds the formulas that were never calculated, as programs that write workbooks leave them.
    That takes a second pass over the sheet, which is made only once a cell is in doubt."""

    def __init__(self, data: bytes, title: str) -> None:
        self._data, self._title = data, title

    def is_uncached(self, cell: Any) -> bool:
        if not isinstance(cell, ReadOnlyCell) or cell.data_type != "n":
            return False
        doubtful = cell.value is None or (cell.value == 0 and self._awaits_calculation)
        return doubtful and cell.coordinate in self._cells

    @cached_property
    def _awaits_calculation(self) -> bool:
        """Then a stored 0 is only a placeholder. A spreadsheet clears the flag when it saves."""
        with zipfile.ZipFile(io.BytesIO(self._data)) as archive:
            parts = [name for name in archive.namelist() if name.endswith("workbook.xml")]
            flag = re.compile(rb'fullCalcOnLoad="(1|true)"')
            return any(flag.search(archive.read(name)) for name in parts)

    @cached_property
    def _cells(self) -> set[str]:
        page: Any = load_workbook(io.BytesIO(self._data), read_only=True)[self._title]
        return {cell.coordinate for row in _cells(page) for cell in row if cell.data_type == "f"}


def _cells(page: Any) -> Iterator[Any]:
    page.reset_dimensions()  # some writers state them wrongly
    width = count = 0
    for row in page.iter_rows():
        width = max(width, len(row), 1)
        count += width
        if count > sizes.MATRIX_ENTRIES:
            raise TooLargeError(f"A sheet has at most {sizes.MATRIX_ENTRIES:,} cells.")
        yield row


def _rows(page: Any, formulas: _Formulas | None = None) -> Iterator[Row]:
    width, number = 0, From1904 if page.parent.epoch == MAC_EPOCH else Typed
    for line, row in enumerate(_cells(page), 1):
        texts = [
            Uncached(f"#FORMULA in {cell.coordinate}")
            if formulas and formulas.is_uncached(cell)
            else _text(cell, number)
            for cell in row
        ]
        if any(texts):
            # A workbook stores no empty cells at the end of a row.
            width = max(width, len(texts))
            yield Row(line, texts + [""] * (width - len(texts)))


def _text(cell: Any, number: type[Typed]) -> str:
    """What the cell would be in a CSV file, but without rounding."""
    value = cell.value
    if isinstance(value, datetime.date):
        shown = _LITERAL.sub("", cell.number_format).lower()
        if value.day == 1 and "y" in shown and "m" in shown and "d" not in shown:
            value = month_end(value.year, value.month)  # a month, which is stored as its first day
        return str(value.isoformat().removesuffix("T00:00:00"))
    if isinstance(value, int | float) and not isinstance(value, bool):
        if "%" not in (style := cell.number_format or "") or not isfinite(value):
            return number.of(value)
        scaled = "%" in _LITERAL.sub("", style)
        return Typed.in_percent(value) if scaled else Typed(f"{Typed.of(value)}%")
    return "" if value is None else cells.clean(str(value))
