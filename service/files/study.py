"""A policy file and data files, as the request that the HTTP API would take."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pybase64

from api_schemas.backtests import Policy
from service.api.reading.document import parse
from service.errors import InvalidInputError
from service.files.access import read_file
from service.files.csv_file import read_csv
from service.files.table import Spelling, Table
from service.model.arrays import Matrix, Vector


@dataclass(frozen=True)
class DataFiles:
    prices: Path | None = None
    means: tuple[Path, ...] = ()
    half_spreads: Path | None = None
    volumes: Path | None = None
    cash_rates: Path | None = None

    @property
    def paths(self) -> list[Path]:
        singles = (self.prices, self.half_spreads, self.volumes, self.cash_rates)
        return [path for path in (*singles, *self.means) if path]


def read_table(path: Path, spelling: Spelling) -> Table:
    data = read_file(path)
    if data.startswith(b"PAR1"):
        from service.files.parquet_file import read_parquet  # pyarrow is slow to import

        return read_parquet(path, data, spelling).tidied()
    return read_csv(path, data, spelling).tidied()


def packed(matrix: Matrix) -> dict[str, Any]:
    data = np.ascontiguousarray(matrix, "<f8").tobytes()
    return {"shape": list(matrix.shape), "base64": pybase64.b64encode_as_string(data)}


def market_of(prices: Table) -> dict[str, Any]:
    dates = [str(date) for date in prices.dates]
    return {"assets": prices.columns, "dates": dates, "prices": packed(prices.values)}


def rates_on(rates: Table, prices: Table) -> Vector:
    """A rate holds until the next one, as it does in a central bank's series."""
    known = ~np.isnan(rates.values[:, 0])
    dates = np.array(rates.dates, dtype="datetime64[D]")[known]
    rows = np.searchsorted(dates, np.array(prices.dates, dtype="datetime64[D]"), side="right") - 1
    if len(rates.columns) != 1 or rows[0] < 0:
        raise InvalidInputError(
            f"{rates.path} needs one column of rates, from {prices.dates[0]} or before."
        )
    return np.take(rates.values[known, 0], rows)


def read_policy_file(path: Path) -> dict[str, Any]:
    """A request without its data, or only its `policy`."""
    document = parse(read_file(path))
    if not isinstance(document, dict):
        raise InvalidInputError(f"{path} must hold a JSON object.")
    return (
        {"policy": document}
        if "policy" not in document and document.keys() & Policy.model_fields
        else document
    )


def with_data(document: dict[str, Any], files: DataFiles, spelling: Spelling) -> dict[str, Any]:
    if files.prices is None:
        if files.paths or "prices" not in _section(document, "market"):
            raise InvalidInputError("Give the prices with --prices, or try --demo.")
        return document
    prices = read_table(files.prices, spelling)
    market = _section(document, "market")
    market |= market_of(prices)
    for field, path in (("half_spread", files.half_spreads), ("volume", files.volumes)):
        if path:
            market[field] = packed(read_table(path, spelling).aligned(prices))
    if files.cash_rates:
        market["cash_rate"] = rates_on(read_table(files.cash_rates, spelling), prices).tolist()
    if means := [packed(read_table(path, spelling).aligned(prices)) for path in files.means]:
        forecast = _section(_section(document, "policy"), "forecast")
        forecast |= {"mean": means[0]} if len(means) == 1 else {"means": means}
    return document


def _section(document: dict[str, Any], name: str) -> dict[str, Any]:
    section = document.setdefault(name, {})
    if not isinstance(section, dict):
        raise InvalidInputError(f"In the policy file, {name} must be a JSON object.")
    return section
