"""A table of numbers with a row per date and a column per asset."""

import datetime
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from service.errors import InvalidInputError, listed
from service.files.cells import DateOrder, DecimalMark
from service.model.arrays import Matrix


@dataclass(frozen=True)
class Spelling:
    """What the user says of a file that does not say it itself."""

    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    encoding: str | None = None


@dataclass(frozen=True)
class Table:
    path: Path
    dates: list[datetime.date]
    columns: list[str]
    values: Matrix  # NaN for gaps

    def tidied(self) -> "Table":
        """Oldest first, and without repeats."""
        for what, labels in (("column", self.columns), ("date", self.dates)):
            repeated = [str(label) for label, count in Counter(labels).items() if count > 1]
            if repeated:
                raise InvalidInputError(
                    f"{self.path}: the {what} {listed(repeated)} appears twice. Keep one."
                )
        order = sorted(range(len(self.dates)), key=self.dates.__getitem__)
        return Table(self.path, sorted(self.dates), self.columns, self.values[order])

    def aligned(self, other: "Table") -> Matrix:
        """With the rows and columns of `other`, and gaps on the dates that this table lacks."""
        places = {name: place for place, name in enumerate(self.columns)}
        if missing := [name for name in other.columns if name not in places]:
            raise InvalidInputError(
                f"{self.path} has no column for {listed(missing)} of {other.path}."
            )
        return self.on(other.dates)[:, [places[name] for name in other.columns]]

    def on(self, dates: list[datetime.date]) -> Matrix:
        rows = {date: row for row, date in enumerate(self.dates)}
        padded = np.vstack((self.values, np.full(len(self.columns), np.nan)))
        return padded[[rows.get(date, -1) for date in dates]]
