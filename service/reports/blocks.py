"""What a page is made of. All text in them is plain, and is escaped when the page is written."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

MOST_ROWS = 100


@dataclass(frozen=True)
class Tiles:
    figures: Sequence[tuple[str, str, str]]  # a label, the figure, and a remark


@dataclass(frozen=True)
class Chart:
    title: str
    source: str  # a data URI


@dataclass(frozen=True)
class Charts:
    charts: Sequence[Chart]


@dataclass(frozen=True)
class Grid:
    title: str
    heads: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    words: int = 1  # how many columns, from the left, are not figures
    shades: dict[tuple[int, int], str] = field(default_factory=dict)  # colours, by row and column


@dataclass(frozen=True)
class Code:
    title: str
    text: str


@dataclass(frozen=True)
class Folded:
    """Shown only when it is opened."""

    title: str
    blocks: Sequence["Block"]


@dataclass(frozen=True)
class Beside:
    """Side by side, where there is room."""

    blocks: Sequence["Block"]


Block: TypeAlias = Tiles | Charts | Grid | Code | Folded | Beside


def show(value: float | None, form: str) -> str:
    """Never as a negative zero."""
    sign = "+" if form.startswith("+") and value else ""
    return "n/a" if value is None else format(value, f"{sign}z{form.removeprefix('+')}")


def first_of(count: int, what: str) -> str:
    return f"The {what} {MOST_ROWS} of {count:,}; the answer has them all." * (count > MOST_ROWS)
