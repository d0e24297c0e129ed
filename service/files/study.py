"""A policy file and data files, as the request that the HTTP API would take."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from api_schemas.backtests import Policy
from service.api.reading.document import parse
from service.errors import InvalidInputError, MalformedJsonError
from service.files.access import read_file
from service.files.benchmark import benchmark_fields
from service.files.groups import Classified, read_classifications, with_groups
from service.files.histories.reading import (
    Stated,
    files_in,
    in_major_units,
    levels_of,
    read_history,
)
from service.files.histories.table import Role, Table
from service.files.inspection import read_benchmark
from service.files.packing import packed
from service.files.positions.holdings import Positions
from service.files.rates import rates_on
from service.lazy import cached_property
from service.model.arrays import with_nulls
from service.model.notice import Notice


@dataclass(frozen=True)
class DataFiles:
    prices: Sequence[Path] = ()
    returns: Sequence[Path] = ()
    means: Sequence[Path] = ()
    half_spreads: Path | None = None
    volumes: Path | None = None
    cash_rates: Path | None = None
    benchmark: Path | None = None
    groups: Path | None = None

    @property
    def paths(self) -> list[Path]:
        singles = (self.half_spreads, self.volumes, self.cash_rates, self.benchmark, self.groups)
        given = (*self.prices, *self.returns, *self.means, *filter(None, singles))
        return [file for path in given for file in files_in(path)]


@dataclass
class Reader:
    """Reads each file once, and keeps what there is to say about them."""

    files: DataFiles
    stated: Stated = field(default_factory=Stated)
    lines: list[str] = field(default_factory=list)  # one per file
    warnings: list[Notice] = field(default_factory=list)
    classified: list[Classified] = field(default_factory=list)  # what positions files have

    def record(self, read: Table | Positions) -> None:
        self.lines.append(f"Read {read}.")
        self.warnings += read.warnings
        if isinstance(read, Positions) and read.groups:
            self.classified.append(Classified(read.source, read.groups))

    def history(self, paths: Sequence[Path], role: Role) -> Table:
        table = read_history(paths, role, self.stated)
        if role == "prices" or table.meaning == "traded value":
            table = in_major_units(table)
        self.record(table)
        return table

    @cached_property
    def prices(self) -> Table:
        files = self.files
        if bool(files.prices) == bool(files.returns):
            raise InvalidInputError("Give the history with either --prices or --returns.")
        if files.returns:
            return levels_of(self.history(files.returns, "returns"))
        return self.history(files.prices, "prices")

    @cached_property
    def market(self) -> dict[str, Any]:
        prices, files = self.prices, self.files
        market = market_of(prices)
        realised: dict[str, tuple[Path | None, Role]] = {
            "half_spread": (files.half_spreads, "numbers"),
            "volume": (files.volumes, "volumes"),
        }
        for name, (path, role) in realised.items():
            if path:
                market[name] = self.beside_prices(self.history([path], role))
        if files.cash_rates:
            rates, stale = rates_on(self.history([files.cash_rates], "rates"), prices.dates)
            market["cash_rate"] = with_nulls(rates)
            self.warnings += stale
        return market

    @cached_property
    def means(self) -> list[dict[str, Any]]:
        return [self.beside_prices(self.history([path], "means")) for path in self.files.means]

    @cached_property
    def benchmark(self) -> dict[str, Any]:
        if self.files.benchmark is None:
            return {}
        self.record(
            read := read_benchmark(self.files.benchmark, self.stated, set(self.prices.columns))
        )
        fields, notices = benchmark_fields(read, self.prices)
        self.warnings += notices
        return fields

    @cached_property
    def groups(self) -> list[Classified]:
        if self.files.groups is None:
            return []
        self.lines.append(f"Read {(read := read_classifications(self.files.groups, self.stated))}.")
        return [read]

    def add_groups(self, document: dict[str, Any], assets: Sequence[str]) -> None:
        """From --groups, and else from the benchmark's or the holdings' file."""
        found = with_groups(document, assets, [*self.groups, *self.classified])
        self.warnings += [notice for notice in found if notice not in self.warnings]

    def beside_prices(self, table: Table) -> dict[str, Any]:
        return packed(table.aligned(self.prices.dates, self.prices.columns))

    def with_data(self, document: dict[str, Any]) -> dict[str, Any]:
        if not self.files.paths and "prices" in section(document, "market"):
            return document
        if not (self.files.prices or self.files.returns):
            raise InvalidInputError("Give the history with --prices or --returns, or try --demo.")
        section(document, "market").update(self.market)
        if not self.prices.quoted:
            for name in ("whole_shares", "lot_size", "initial_shares"):
                if document.get(name):
                    raise InvalidInputError(
                        f"{name} needs the prices of shares, which {self.prices.source} does not "
                        "have. Give --prices, or remove it.",
                        f"/{name}",
                    )
        if means := self.means:
            forecast = section(section(document, "policy"), "forecast")
            forecast |= {"mean": means[0]} if len(means) == 1 else {"means": means}
        if self.benchmark:
            document = {k: v for k, v in document.items() if not k.startswith("benchmark")}
        document |= self.benchmark
        self.add_groups(document, self.prices.columns)
        return document


def market_of(prices: Table) -> dict[str, Any]:
    dates = [str(date) for date in prices.dates]
    return {"assets": prices.columns, "dates": dates, "prices": packed(prices.values)}


def last_prices(prices: Table, date: datetime.date) -> dict[str, float]:
    """As traded, by `date`. An asset without any has a stand-in, as it cannot be ordered."""
    quotes = (prices.values if prices.closes is None else prices.closes)[prices.days <= date]
    return {
        name: float(known[-1]) if (known := column[~np.isnan(column)]).size else 1.0
        for name, column in zip(prices.columns, quotes.T, strict=True)
    }


def read_policy_file(path: Path) -> dict[str, Any]:
    """A request without its data, or only its `policy`."""
    try:
        document = parse(read_file(path))
    except MalformedJsonError as error:
        reason = str(error).replace("The body", f"The policy file {path}", 1)
        hint = " For several price files, repeat --prices or name their folder."
        raise MalformedJsonError(reason + hint * (path.suffix.lower() == ".csv")) from None
    if not isinstance(document, dict):
        raise InvalidInputError(f"{path} must hold a JSON object.")
    if "policy" in document or not document.keys() & Policy.model_fields:
        return document
    beside = {"tax": document.pop("tax")} if "tax" in document else {}
    return {"policy": document} | beside


def section(document: dict[str, Any], name: str) -> dict[str, Any]:
    part = document.setdefault(name, {})
    if not isinstance(part, dict):
        raise InvalidInputError(f"In the policy file, {name} must be a JSON object.")
    return part
