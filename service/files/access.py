"""Reading and writing the user's files."""

import os
import sys
from pathlib import Path

from service.errors import InvalidInputError, TooLargeError

MOST_BYTES = 2**30


def read_file(path: Path) -> bytes:
    """`-` is standard input."""
    try:
        if str(path) != "-" and path.stat().st_size > MOST_BYTES:
            raise TooLargeError(f"{path} is larger than the limit of {MOST_BYTES:,} bytes.")
        return sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
    except OSError as error:
        raise InvalidInputError(f"Cannot read {path}: {error.strerror}.") from None


def split_sheet(path: Path) -> tuple[Path, str | None]:
    """`book.xlsx#Prices` is a workbook, and the title of one of its sheets."""
    file, _, title = str(path).rpartition("#")
    return (Path(file), title) if file and not os.path.lexists(path) else (path, None)


def require_writable(path: Path, inputs: list[Path]) -> None:
    """Checked before a long run, whose result would otherwise be lost."""
    inputs = [split_sheet(other)[0] for other in inputs]
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise InvalidInputError(f"{path} is one of the inputs. Choose another name for the output.")
    target = path if path.exists() else path.parent
    if path.is_dir() or not path.parent.is_dir() or not os.access(target, os.W_OK):
        raise InvalidInputError(
            f"Cannot write {path}. Choose a file in a folder that you can write to."
        )


def write_file(path: Path, text: str) -> None:
    try:
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InvalidInputError(f"Cannot write {path}: {error.strerror}.") from None
