"""The commands and their options. Each imports what it needs, so that `--help` is quick."""

import io
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from pydantic import ValidationError
from typer import Argument, Option

from service import __version__
from service.errors import InvalidInputError, MarkowitzError
from service.runtime.processes import reap_if_init, use_one_thread
from service.runtime.settings import DEFAULT_TENANT, Settings

# Tracebacks with local variables would show holdings.
app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _print_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def markowitz(
    version: Annotated[
        bool, Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Markowitz++ portfolio construction. Settings are MARKOWITZ_* environment variables."""


def _settings(**given: Any) -> Settings:
    try:
        return Settings(**{name: value for name, value in given.items() if value is not None})
    except ValidationError as error:
        faults = [f"MARKOWITZ_{str(e['loc'][0]).upper()}: {e['msg']}." for e in error.errors()]
        raise InvalidInputError(" ".join(faults)) from None


@app.command()
def serve(
    host: Annotated[str | None, Option(help="The address; 127.0.0.1 by default.")] = None,
    port: Annotated[int | None, Option(help="The port; 8000 by default.")] = None,
    workers: Annotated[
        int | None, Option(help="Solver processes; one per core by default.")
    ] = None,
) -> None:
    """Run the HTTP service."""
    reap_if_init()
    from service.api.http import server

    server.serve(_settings(host=host, port=port, workers=workers))


@app.command()
def optimize(
    file: Annotated[Path, Argument(help="A JSON request as for POST /optimize; - for stdin.")],
    form: Annotated[
        Literal["table", "json", "csv"] | None,
        Option("--format", help="A table on a terminal, and else JSON, by default."),
    ] = None,
    tenant: Annotated[str, Option(help="Whose stored risk models to use.")] = DEFAULT_TENANT,
) -> None:
    """Solve one request, without a server."""
    from service.cli.optimize import optimize_file

    optimize_file(file, form or ("table" if sys.stdout.isatty() else "json"), tenant, _settings())


@app.command()
def openapi(
    java: Annotated[bool, Option("--java", help="In a form for OpenAPI Generator's Java.")] = False,
) -> None:
    """Print the OpenAPI document."""
    from service.api.http.java import java_document
    from service.api.http.openapi import openapi_document

    print(json.dumps(java_document() if java else openapi_document(), indent=2))


@app.command()
def warm() -> None:
    """Compile the solver's kernels into the cache, so that the next start is quick."""
    from service.api.operations.warm_up import warm_up

    warm_up()


@app.command()
def ready() -> None:
    """Exit with 0 if the server on this machine is ready, as a container's health check."""
    from service.cli.probe import is_ready

    raise typer.Exit(0 if is_ready(_settings()) else 1)


def _study_command(kind: str) -> Callable[..., None]:
    def command(
        policy: Annotated[
            Path | None, Argument(help="JSON: a request without its data, or only its policy.")
        ] = None,
        prices: Annotated[Path | None, Option(help="CSV or Parquet: dates by assets.")] = None,
        means: Annotated[list[Path] | None, Option(help="Mean forecasts; may be repeated.")] = None,
        half_spreads: Annotated[Path | None, Option(help="Realised, as fractions.")] = None,
        volumes: Annotated[Path | None, Option(help="Value traded, in currency.")] = None,
        cash_rates: Annotated[Path | None, Option(help="One column of annual rates.")] = None,
        demo: Annotated[bool, Option("--demo", help="Use generated data.")] = False,
        start: Annotated[str | None, Option(help="The first trading date, as 2024-01-31.")] = None,
        end: Annotated[str | None, Option(help="The last date.")] = None,
        report: Annotated[Path, Option(help="Where the HTML report goes.")] = Path("report.html"),
        output: Annotated[Path | None, Option(help="Where the JSON result goes.")] = None,
        date_order: Annotated[
            Literal["dmy", "mdy", "ymd"] | None, Option(help="For dates such as 01/02/2024.")
        ] = None,
        decimal: Annotated[
            Literal[".", ","] | None, Option(help="For numbers such as 1,234.")
        ] = None,
        encoding: Annotated[str | None, Option(help="For CSV in a code page, as cp1252.")] = None,
    ) -> None:
        from service.cli import studies
        from service.cli.demo import demo_market, demo_request
        from service.files import study as study_files
        from service.files.access import require_writable
        from service.files.table import Spelling

        files = study_files.DataFiles(prices, tuple(means or ()), half_spreads, volumes, cash_rates)
        if (policy is None and not demo) or (demo and files.paths):
            raise InvalidInputError(
                "Give a policy file and --prices; or --demo, without data files."
            )
        for path in filter(None, (report, output)):
            require_writable(path, [*files.paths, *filter(None, [policy])])
        document = study_files.read_policy_file(policy) if policy else demo_request()
        if demo:
            document["market"] = demo_market()
        document = study_files.with_data(document, files, Spelling(date_order, decimal, encoding))
        document |= {name: date for name, date in (("start", start), ("end", end)) if date}
        studies.present(
            studies.run_study(kind, document, kind.capitalize(), _settings()), report, output
        )

    return command


app.command("backtest", help="Simulate a policy on history.")(_study_command("backtest"))
app.command("calibrate", help="Find priorities from hard limits' duals.")(
    _study_command("calibration")
)
app.command("tune", help="Search for better parameters.")(_study_command("tuning"))


@app.command()
def paper(
    folder: Annotated[Path, Argument(help="With prices.csv, rf.csv and perhaps spreads.csv.")],
    tuned: Annotated[bool, Option(help="Include the tuned row, which takes minutes.")] = True,
) -> None:
    """Run the paper's back-tests on its authors' data, beside its figures."""
    from service.cli.studies import reproduce_paper

    reproduce_paper(folder, tuned, _settings())


def main() -> None:
    use_one_thread()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name must not fail in any locale
    try:
        app(prog_name="markowitz")
    except MarkowitzError as error:
        from service.cli.display import show_error

        show_error(error)
        sys.exit(1)
