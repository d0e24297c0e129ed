"""A file's cells, before anything is known of their meaning."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from service.model.arrays import Vector

Column: TypeAlias = Sequence[str] | Vector
DateOrder: TypeAlias = Literal["dmy", "mdy", "ymd"]
DecimalMark: TypeAlias = Literal[".", ","]
LOOKAHEAD = 60  # rows, within which a table must begin


@dataclass(frozen=True)
class Spelling:
    """What the user says of a file that does not say it itself."""

    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    encoding: str | None = None
    timezone: str | None = None


class Typed(str):
    """A number that its file stores as one, so that its decimal mark is in no doubt."""

    __slots__ = ()

    @classmethod
    def of(cls, value: float) -> "Typed":
        return cls(repr(value).removesuffix(".0") if value == value else "")


class Row(NamedTuple):
    line: int
    cells: list[str]

    def at(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


@dataclass(frozen=True)
class Sheet:
    """Rows of text, as CSV and workbooks have."""

    source: str  # for messages
    rows: list[Row]  # without the empty ones
    comma_separated: bool = False


@dataclass(frozen=True)
class Columns:
    """Typed columns under their headings, as Parquet and data frames have."""

    source: str
    headings: list[list[str]]  # a row per level
    columns: list[Column]

    def as_sheet(self) -> Sheet:
        rows = [*self.headings[-1:], *zip(*map(texts_of, self.columns), strict=True)]
        return Sheet(self.source, [Row(line, list(row)) for line, row in enumerate(rows)])


def texts_of(column: Column) -> Sequence[str]:
    return list(map(Typed.of, column.tolist())) if isinstance(column, np.ndarray) else column
