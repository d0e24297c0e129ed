"""A table of numbers with a row per date and a column per asset, and how it was read."""

import datetime
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Self, TypeAlias

import numpy as np

from service.errors import InvalidInputError, listed
from service.model.arrays import Indices, Matrix
from service.model.notice import Notice

# What a table is to be used as. `numbers` is anything else, or not known.
Role: TypeAlias = Literal["prices", "returns", "rates", "volumes", "means", "numbers"]


@dataclass(frozen=True)
class Table:
    source: str
    dates: list[datetime.date]
    columns: list[str]
    values: Matrix  # NaN for gaps
    layout: str = "wide"
    meaning: str | None = None  # of the field that was taken, as in `headings.FIELDS`
    unit: str = "numbers as written"
    percent_signs: bool = False  # which have been taken into account
    reordered: bool = False  # the rows were not oldest first
    closes: Matrix | None = None  # as traded, where the values are adjusted
    currencies: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()  # what was taken, and what was passed over
    warnings: tuple[Notice, ...] = ()

    def noting(self, note: str) -> Self:
        return replace(self, notes=(*self.notes, note))

    def warning(self, code: str, message: str) -> Self:
        return replace(self, warnings=(*self.warnings, Notice(code, f"{self.source}: {message}")))

    def tidied(self) -> Self:
        """Oldest first, and without repeats."""
        for what, labels in (("column", self.columns), ("date", self.dates)):
            repeated = [str(label) for label, count in Counter(labels).items() if count > 1]
            if repeated:
                raise InvalidInputError(
                    f"{self.source}: the {what} {listed(repeated)} appears twice. Keep one."
                )
        table = self.rows(np.argsort(self.days, kind="stable"))
        return replace(table, reordered=table.dates != self.dates)

    def rows(self, which: Indices) -> Self:
        closes = None if self.closes is None else self.closes[which]
        dates = [self.dates[row] for row in which]
        return replace(self, dates=dates, values=self.values[which], closes=closes)

    @property
    def quoted(self) -> bool:
        """Whether it says what a share costs."""
        return self.meaning != "return" and (self.meaning != "index" or self.closes is not None)

    @property
    def days(self) -> np.ndarray:
        return np.array(self.dates, dtype="datetime64[D]")

    def aligned(self, dates: Sequence[datetime.date], assets: Sequence[str]) -> Matrix:
        """With these rows and columns, and gaps on the dates that this table lacks."""
        places = {name: place for place, name in enumerate(self.columns)}
        if missing := [name for name in assets if name not in places]:
            raise InvalidInputError(
                f"{self.source} has no column for {listed(missing)}. Add one, with the same id."
            )
        if set(self.dates).isdisjoint(dates):
            raise InvalidInputError(
                f"{self.source} has none of the dates from {dates[0]} to {dates[-1]} on which "
                "there are prices. Use the same dates."
            )
        return self.on(dates)[:, [places[name] for name in assets]]

    def as_weights(self, dates: Sequence[datetime.date], assets: Sequence[str]) -> Matrix:
        """With these rows and columns. Weights of another date apply on the next of these."""
        places = {name: place for place, name in enumerate(assets)}
        if unknown := [name for name in self.columns if name not in places]:
            raise InvalidInputError(
                f"{self.source} has weights in {listed(unknown, 20)}, without prices. Add those."
            )
        rows, columns = (
            np.full((len(dates), len(assets)), np.nan),
            [places[x] for x in self.columns],
        )
        later = np.searchsorted(np.array(dates, dtype="datetime64[D]"), self.days)
        for row, weights in zip(later, self.values, strict=True):
            if row < len(rows) and not np.isnan(weights).all():
                rows[row, columns] = weights
        return rows

    def on(self, dates: Sequence[datetime.date]) -> Matrix:
        rows = {date: row for row, date in enumerate(self.dates)}
        padded = np.vstack((self.values, np.full(len(self.columns), np.nan)))
        return padded[[rows.get(date, -1) for date in dates]]

    def __str__(self) -> str:
        count = len(self.columns)
        assets = f"{count:,} asset{'s' * (count > 1)} ({listed(self.columns, 3)})"
        dates = f"{len(self.dates):,} dates from {self.dates[0]} to {self.dates[-1]}"
        if len(self.dates) == 1:
            dates = f"on {self.dates[0]}"
        return f"{self.source}: {self.layout}; {assets}; {dates}; {self.unit}"
