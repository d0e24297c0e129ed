"""Tables, warnings and errors for a terminal."""

import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from api_schemas.common import Notice
from service.api.writing.problems import write_notices
from service.errors import InvalidInputError, MarkowitzError, StorageUnavailableError


def plain(text: str) -> Text:
    """Users' text, with neither markup nor terminal control codes in force."""
    return Text(
        "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
    )


def table(title: str, heads: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    grid = Table(title=title, title_justify="left", title_style="bold", box=box.SIMPLE_HEAD)
    for index, head in enumerate(heads):
        grid.add_column(plain(head), justify="right" if index else "left", overflow="fold")
    for row in rows:
        grid.add_row(*map(plain, row))
    return grid


def show_warnings(warnings: Iterable[Notice]) -> None:
    for warning in warnings:
        Console(stderr=True).print(
            plain(f"Warning: {warning.message}"), style="yellow", soft_wrap=True
        )


def show_lines(lines: Iterable[str]) -> None:
    """Beside the output, which may be meant for a program."""
    for line in lines:
        Console(stderr=True).print(plain(line), soft_wrap=True)


def write(text: str) -> None:
    """As UTF-8, whatever the locale."""
    sys.stdout.buffer.write(text.encode())
    sys.stdout.buffer.flush()


def show_error(error: MarkowitzError) -> None:
    faults = error.faults if isinstance(error, InvalidInputError) else [("", str(error))]
    for pointer, detail in faults:
        line = f"Error at {pointer}: {detail}" if pointer else f"Error: {detail}"
        Console(stderr=True).print(plain(line), style="red", soft_wrap=True)
    if isinstance(error, StorageUnavailableError) and error.cause:
        Console(stderr=True).print(plain(f"Cause: {error.cause}"), style="red", soft_wrap=True)
    show_warnings(write_notices(error.notices))
