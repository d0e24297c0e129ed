"""One or several files, as the table that an option asks for."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path

import numpy as np

from service.api.reading.plausibility.units import median
from service.errors import InvalidInputError, listed
from service.files.currencies import major_unit
from service.files.formats.loading import load
from service.files.headings import FIELDS
from service.files.histories import units
from service.files.histories.grid import locate
from service.files.histories.layouts import own_name, read_layout
from service.files.histories.table import Role, Table
from service.files.histories.transposed import dates_across
from service.files.histories.wide import side_by_side
from service.files.sheet import Content, Sheet, Spelling

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".parquet", ".pq", ".gz", ".zip")


@dataclass(frozen=True)
class Stated(Spelling):
    """With the units of files that do not make theirs evident."""

    return_unit: units.ReturnUnit | None = None
    rate_unit: units.RateUnit | None = None


def holds_history(sheet: Sheet) -> bool:
    return locate(sheet.rows) is not None or dates_across(sheet.rows) is not None


def read_history(paths: Sequence[Path], role: Role, stated: Stated) -> Table:
    """Several files, or the files of a folder, are put side by side."""
    files = [file for path in paths for file in files_in(path)]
    tables = [history_of(load(file, stated, holds_history), role, stated) for file in files]
    if len(tables) == 1:
        return tables[0]
    source = str(paths[0]) + f" and {len(paths) - 1} more" * (len(paths) > 1)
    return _with_one_currency(_combined(source, [_named_apart(table) for table in tables]))


def files_in(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    visible = (file for file in sorted(path.iterdir()) if not file.name.startswith((".", "~$")))
    if files := [file for file in visible if file.suffix.lower() in _TABLE_SUFFIXES]:
        return files
    raise InvalidInputError(f"The folder {path} has no CSV, .xlsx or Parquet file.")


def history_of(content: Content, role: Role, stated: Stated) -> Table:
    table = read_layout(content, role, stated)
    given = np.asarray(~np.isnan(table.values).all(axis=1))
    if not given.any():
        raise InvalidInputError(f"{table.source} has no numbers.")
    if role == "returns":
        given[max(int(given.argmax()) - 1, 0)] = True  # the date that the first return is from
    if not given.all():
        empty = [str(table.dates[row]) for row in np.flatnonzero(~given)]
        table = table.rows(np.flatnonzero(given)).noting(f"Rows without a value: {listed(empty)}.")
    match role:
        case "prices":
            return checked_prices(table)
        case "returns":
            return _with_one_currency(units.as_returns(table, stated.return_unit))
        case "rates":
            return units.as_rates(table, stated.rate_unit)
    return table


def checked_prices(table: Table) -> Table:
    table = _with_one_currency(_unlike_bars(units.as_prices(table)))
    if minor := {code for code in table.currencies.values() if major_unit(code)[1] != 1}:
        message = (
            f"prices in {' and '.join(sorted(minor))} are in hundredths of their currency. Divide "
            "them by 100 before using them with cash or values."
        )
        return table.warning("minor_units", message)
    return table


def in_major_units(table: Table) -> Table:
    """With pence as pounds, and the like, as the amounts of an account are."""
    found = {name: major_unit(code) for name, code in table.currencies.items() if code}
    scales = np.array([found.get(name, ("", 1.0))[1] for name in table.columns])
    currencies = {name: code for name, (code, _) in found.items()}
    if (scales == 1).all():
        return replace(table, currencies=currencies)
    first = table.columns[int(scales.argmin())]
    message = (
        f"figures in {table.currencies[first]} are divided by 100, so cash, values and orders are "
        f"in {currencies[first]}."
    )
    divisors = np.round(1 / scales)  # which is exact, as 0.01 is not
    return replace(
        table,
        values=table.values / divisors,
        closes=None if table.closes is None else table.closes / divisors,
        currencies=currencies,
        warnings=tuple(warning for warning in table.warnings if warning.code != "minor_units"),
    ).warning("minor_units", message)


def levels_of(returns: Table) -> Table:
    """What 100 grows to. An asset starts on the date before its first return."""
    dates, values = returns.dates, returns.values
    if not np.isnan(values[0]).all():
        dates = [_date_before(dates), *dates]
        values = np.vstack((np.full(values.shape[1], np.nan), values))
    known = ~np.isnan(values)
    starts = np.flatnonzero(known.any(axis=0))
    known[known.argmax(axis=0)[starts] - 1, starts] = True
    # A price cannot be 0, so a total loss leaves a trace.
    levels = 100 * np.cumprod(np.maximum(1 + np.nan_to_num(values), 1e-10), axis=0)
    return replace(returns, dates=dates, values=np.where(known, levels, np.nan), closes=None)


def _date_before(dates: list[datetime.date]) -> datetime.date:
    first = dates[0]
    days = int(median(np.diff([date.toordinal() for date in dates[:30]]).astype(float))) or 1
    if days < 5 and all(date.weekday() < 5 for date in dates[:30]):
        return first - datetime.timedelta(3 if first.weekday() == 0 else 1)
    if days < 28:
        return first - datetime.timedelta(1 if days < 5 else days)
    month = np.datetime64(first, "M") - round(days / 30.44)
    start, end = (m.astype("datetime64[D]").item() for m in (month, month + 1))
    last: datetime.date = end - datetime.timedelta(1)
    return last if first.day > 25 else start.replace(day=first.day)


def _named_apart(table: Table) -> Table:
    """Among several files, a lone column such as `Close` is named after its file."""
    if len(table.columns) == 1 and table.layout == "wide" and FIELDS.meaning(table.columns[0]):
        return replace(table, columns=[own_name(table.source)])
    return table


def _combined(source: str, tables: list[Table]) -> Table:
    owners: dict[str, str] = {}
    for table in tables:
        for name in table.columns:
            if name in owners:
                raise InvalidInputError(
                    f"{name!r} is in both {owners[name]} and {table.source}. Keep it in one."
                )
            owners[name] = table.source
    closes = [t if t.closes is None else replace(t, values=t.closes) for t in tables]
    meanings = {table.meaning for table in tables}
    levels = any(table.meaning == "index" and table.closes is None for table in tables)
    return replace(
        side_by_side(tables),
        source=source,
        layout=" and ".join(dict.fromkeys(table.layout for table in tables)),
        meaning="index" if levels else meanings.pop() if len(meanings) == 1 else None,
        unit=" and ".join(dict.fromkeys(table.unit for table in tables)),
        closes=None if levels else side_by_side(closes).values,
        currencies={name: code for table in tables for name, code in table.currencies.items()},
        notes=tuple(dict.fromkeys(note for table in tables for note in table.notes)),
        warnings=tuple(warning for table in tables for warning in table.warnings),
    )


def _with_one_currency(table: Table) -> Table:
    examples = {major_unit(table.currencies.get(x, ""))[0]: x for x in reversed(table.columns)}
    said = [f"{name!r} is in {code}" for code, name in reversed(examples.items()) if code]
    if len(said) < 2:
        return table
    message = f"{', '.join(said[:5])}. Nothing is converted, so exchange rates are left out."
    return table.warning("mixed_currencies", message)


def _unlike_bars(table: Table) -> Table:
    """Open, high, low and close give themselves away under headings in any language."""
    values = table.values[~np.isnan(table.values).any(axis=1)]
    if table.layout != "wide" or not 4 <= values.shape[1] <= 12 or len(values) < 10:
        return table
    above = np.asarray((values[:, :, None] >= values[:, None, :]).all(axis=0))
    move = median(np.abs(np.diff(np.log(values), axis=0)))
    for pair in combinations(range(values.shape[1]), 2):
        for high, low in (pair, pair[::-1]):
            between = above[high] & above[:, low]
            if between.sum() >= 4 and median(np.log(values[:, high] / values[:, low])) < 4 * move:
                names = [table.columns[j] for j in np.flatnonzero(between)]
                raise InvalidInputError(
                    f"{table.source}: {listed(names)} move as one asset's open, high, low and "
                    "close do. Keep only the dates and the close, under the asset's id."
                )
    return table
