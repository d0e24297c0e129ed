"""The sheets of an .xlsx workbook."""

import datetime
import io
import warnings
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

from openpyxl import load_workbook

from api_schemas import sizes
from service.errors import InvalidInputError, MarkowitzError, TooLargeError, listed
from service.files import cells
from service.files.sheet import LOOKAHEAD, Row, Sheet, Typed


def read_workbook(
    source: str, data: bytes, title: str | None, holds_table: Callable[[Sheet], bool]
) -> Sheet:
    """The sheet with this title, or else the only one that holds a table."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it passes over
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            pages = {page.title: page for page in book.worksheets}
            title = title or _only_table(source, pages, holds_table)
            if title not in pages:
                raise InvalidInputError(
                    f"{source} has no sheet {title!r}. Choose one of {listed(list(pages), 20)}."
                )
            named = source if len(pages) == 1 else f"{source}#{title}"
            return Sheet(named, list(_rows(pages[title])))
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


def _rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # some writers state them wrongly
    width = count = 0
    for line, row in enumerate(page.iter_rows(), 1):
        texts = [_text(cell) for cell in row]
        if any(texts):
            # A workbook stores no empty cells at the end of a row.
            width = max(width, len(texts))
            yield Row(line, texts + [""] * (width - len(texts)))
        count += max(width, len(texts), 1)
        if count > sizes.MATRIX_ENTRIES:
            raise TooLargeError(f"A sheet has at most {sizes.MATRIX_ENTRIES:,} cells.")


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Typed.of(value)
    return "" if value is None else cells.clean(str(value))
