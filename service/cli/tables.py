"""Tables for a terminal."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.table import Table
from rich.text import Text

from service.cli.display import printable


def plain(text: str) -> Text:
    """Users' text, with neither markup nor terminal control codes in force."""
    return Text(printable(text))


def table(title: str, heads: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    grid = Table(title=title, title_justify="left", title_style="bold", box=box.SIMPLE_HEAD)
    for index, head in enumerate(heads):
        grid.add_column(plain(head), justify="right" if index else "left", overflow="fold")
    for row in rows:
        grid.add_row(*map(plain, row))
    return grid
