"""Output, warnings and errors for a terminal."""

import sys
from collections.abc import Iterable

from api_schemas.common import Notice
from service.api.writing.problems import write_notices
from service.errors import InvalidInputError, MarkowitzError, StorageUnavailableError


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def show_warnings(warnings: Iterable[Notice]) -> None:
    show_lines((f"Warning: {warning.message}" for warning in warnings), "yellow")


def show_lines(lines: Iterable[str], style: str | None = None) -> None:
    """Beside the output, which may be meant for a program."""
    for line in lines:
        from rich.console import Console  # slow to import, and most answers have no line

        Console(stderr=True).out(printable(line), style=style, highlight=False)


def write(text: str) -> None:
    """As UTF-8, whatever the locale. A file or a pipe gets names exactly as they are; a terminal
    would obey the control codes in them, so it gets those as escapes."""
    if sys.stdout.isatty():
        lines = text.removeprefix("\ufeff").replace("\r\n", "\n").split("\n")
        text = "\n".join(map(printable, lines))
    sys.stdout.buffer.write(text.encode())
    sys.stdout.buffer.flush()


def show_error(error: MarkowitzError) -> None:
    faults = error.faults if isinstance(error, InvalidInputError) else [("", str(error))]
    lines = [f"Error at {at}: {detail}" if at else f"Error: {detail}" for at, detail in faults]
    if isinstance(error, StorageUnavailableError) and error.cause:
        lines.append(f"Cause: {error.cause}")
    show_lines(lines, "red")
    show_warnings(write_notices(error.notices))
