"""Files as pandas objects, read as the command line reads them.

Options are those of the command line: `date_order`, `decimal`, `encoding`, `timezone`,
`return_unit` and `rate_unit`. A frame's `attrs["read"]` says how its file was taken.
"""

from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from markowitz._boundary import public_call
from markowitz._frames import advice_for_python, in_pythons_words
from markowitz.errors import warn_of
from service.api.writing.problems import write_notices
from service.files.histories.table import Role
from service.files.positions import holdings
from service.model.notice import Notice

File = str | PathLike[str]


class Positions(NamedTuple):
    """Each is None if the file does not have it."""

    shares: "pd.Series[float] | None"
    values: "pd.Series[float] | None"
    weights: "pd.Series[float] | None"
    cash: float | None
    groups: pd.DataFrame  # its other columns, such as a sector
    tax_lots: pd.DataFrame | None


def read_prices(*files: File, **options: Any) -> pd.DataFrame:
    """From one file, several, or a folder: oldest first, with a column per asset."""
    return _history(files, "prices", options)


def read_returns(*files: File, **options: Any) -> pd.DataFrame:
    """As simple returns, in fractions."""
    return _history(files, "returns", options)


def read_rates(file: File, **options: Any) -> "pd.Series[float]":
    """As annual fractions, for `market.cash_rate`."""
    return _history([file], "rates", options).iloc[:, 0]


def read_positions(file: File, **options: Any) -> Positions:
    """With the accounts of the file, if it has several, added together."""
    return _in_pandas(_read(file, options))


def read_accounts(file: File, **options: Any) -> dict[str, Positions]:
    """Each account of a positions file, by its number or name. Empty if the file names none."""
    return {
        name: _in_pandas(own) for name, own in _read(file, options, apart=True).accounts.items()
    }


def _read(file: File, options: dict[str, Any], apart: bool = False) -> holdings.Positions:
    from service.files.histories.reading import Stated
    from service.files.positions import reading

    with public_call(), advice_for_python():
        held = reading.read_positions(Path(file), Stated(**options))
    joined = ("accounts are taken as one.",) * apart
    _warn(warning for warning in held.warnings if not warning.message.endswith(joined))
    return replace(held, warnings=())


def _in_pandas(held: holdings.Positions) -> Positions:
    from service.files.inspection import lots_or_doubt

    lots, held = lots_or_doubt(held)
    _warn(held.warnings)
    vectors = (held.shares, held.values, held.shares_of_all())
    shares, values, weights = (None if x is None else pd.Series(x, held.assets) for x in vectors)
    groups = pd.DataFrame(held.groups)
    return Positions(
        shares, values, weights, held.cash, groups, pd.DataFrame(lots) if lots else None
    )


def _history(files: Iterable[File], role: Role, options: dict[str, Any]) -> pd.DataFrame:
    from service.files.histories.reading import Stated, read_history
    from service.files.inspection import with_suspect_prices

    if not (paths := list(map(Path, files))):
        raise TypeError("Name at least one file.")
    with public_call(), advice_for_python():
        table = read_history(paths, role, Stated(**options))
    _warn(with_suspect_prices(table).warnings)
    frame = pd.DataFrame(table.values, pd.DatetimeIndex(table.dates, name="date"), table.columns)
    frame.attrs["read"] = " ".join((f"{table}.", *table.notes))
    return frame


def _warn(notices: Iterable[Notice]) -> None:
    warn_of(write_notices(n._replace(message=in_pythons_words(n.message)) for n in notices))
