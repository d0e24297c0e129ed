"""The commands that take data files. Each imports what it needs, so that `--help` is quick."""

from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from service.cli import options
from service.errors import InvalidInputError
from service.runtime import DEFAULT_TENANT


def rebalance(
    policy: Annotated[
        Path | None, Argument(help="As for backtest. By default, long-only minimum variance.")
    ] = None,
    prices: options.Prices = None,
    returns: options.Returns = None,
    holdings: Annotated[Path | None, Option(help="Positions: shares, values or weights.")] = None,
    cash: Annotated[float | None, Option(help="In currency; replaces the file's.")] = None,
    value: Annotated[float | None, Option(help="In currency, for orders from weights.")] = None,
    means: options.Means = None,
    benchmark: options.Benchmark = None,
    groups: options.Groups = None,
    half_spreads: options.HalfSpreads = None,
    volumes: options.Volumes = None,
    cash_rates: options.CashRates = None,
    date: Annotated[
        datetime | None, Option(formats=["%Y-%m-%d"], help="Decide then, not on the last date.")
    ] = None,
    form: options.Format = None,
    report: options.Report = None,
    tenant: options.Tenant = DEFAULT_TENANT,
    date_order: options.DateOrder = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    timezone: options.Timezone = None,
    return_unit: options.ReturnUnit = None,
    rate_unit: options.RateUnit = None,
) -> None:
    """Turn prices and holdings into orders, by a back-test's policy."""
    from service.cli.rebalance import rebalance_files
    from service.files.histories.reading import Stated
    from service.files.rebalance import Book
    from service.files.study import DataFiles, Reader

    files = DataFiles(
        prices or (),
        returns or (),
        means or (),
        half_spreads,
        volumes,
        cash_rates,
        benchmark,
        groups,
    )
    reader = Reader(files, Stated(date_order, decimal, encoding, timezone, return_unit, rate_unit))
    book = Book(holdings, cash, value, date.date() if date else None)
    rebalance_files(policy, reader, book, options.chosen(form), report, tenant, options.settings())


def inspect(
    file: Annotated[Path, Argument(help="A history or positions; or a folder of prices.")],
    form: Annotated[Literal["table", "json"], Option("--format")] = "table",
    role: Annotated[
        Literal["prices", "returns", "rates"] | None,
        Option("--as", help="Read it as that option would. By default, as what it looks like."),
    ] = None,
    date_order: options.DateOrder = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    timezone: options.Timezone = None,
    return_unit: options.ReturnUnit = None,
    rate_unit: options.RateUnit = None,
) -> None:
    """Show how a file is read."""
    from service.cli.inspection import inspect_file
    from service.files.histories.reading import Stated

    stated = Stated(date_order, decimal, encoding, timezone, return_unit, rate_unit)
    inspect_file(file, role, stated, form)


def study_command(kind: str) -> Callable[..., None]:
    def command(
        policies: Annotated[
            list[Path] | None,
            Argument(help="JSON: a request without its data, or its policy. Several are compared."),
        ] = None,
        prices: options.Prices = None,
        returns: options.Returns = None,
        means: options.Means = None,
        benchmark: options.Benchmark = None,
        groups: options.Groups = None,
        half_spreads: options.HalfSpreads = None,
        volumes: options.Volumes = None,
        cash_rates: options.CashRates = None,
        demo: Annotated[bool, Option("--demo", help="Use generated data.")] = False,
        start: Annotated[str | None, Option(help="The first trading date, as 2024-01-31.")] = None,
        end: Annotated[str | None, Option(help="The last date.")] = None,
        report: Annotated[Path, Option(help="Where the HTML report goes.")] = Path("report.html"),
        output: Annotated[Path | None, Option(help="Where the JSON result goes.")] = None,
        date_order: options.DateOrder = None,
        decimal: options.Decimal = None,
        encoding: options.Encoding = None,
        timezone: options.Timezone = None,
        return_unit: options.ReturnUnit = None,
        rate_unit: options.RateUnit = None,
    ) -> None:
        from service.cli import studies
        from service.files.access import require_writable
        from service.files.histories.reading import Stated
        from service.files.study import DataFiles, Reader

        files = DataFiles(
            prices or (),
            returns or (),
            means or (),
            half_spreads,
            volumes,
            cash_rates,
            benchmark,
            groups,
        )
        if (not policies and not demo) or (demo and files.paths):
            raise InvalidInputError(
                "Give a policy file and --prices; or --demo, without data files."
            )
        for path in filter(None, (report, output)):
            require_writable(path, [*files.paths, *(policies or ())])
        stated = Stated(date_order, decimal, encoding, timezone, return_unit, rate_unit)
        span = {name: date for name, date in (("start", start), ("end", end)) if date}
        runs = studies.run_files(
            kind, policies or [], Reader(files, stated), demo, span, options.settings()
        )
        studies.present(runs, report, output)

    return command
