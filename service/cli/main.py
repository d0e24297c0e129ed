"""The commands and their options. Each imports what it needs, so that `--help` is quick."""

import atexit
import gc
import io
import json
import os
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from service import __version__
from service.cli import data_commands, options
from service.errors import InvalidInputError, MarkowitzError
from service.runtime import DEFAULT_TENANT
from service.runtime.processes import reap_if_init, use_one_thread

_OBJECTS_PER_COLLECTION = 200_000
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


@app.command()
def serve(
    host: Annotated[str | None, Option(help="The address; 127.0.0.1 by default.")] = None,
    port: Annotated[int | None, Option(help="The port; 8000 by default.")] = None,
    workers: Annotated[
        int | None, Option(help="Solver processes; one per core by default.")
    ] = None,
) -> None:
    """Run the HTTP service."""
    if not hasattr(os, "fork"):
        raise InvalidInputError(
            "The server needs Linux or macOS. On Windows, run it in WSL or in the container; the "
            "other commands and the Python package need no server."
        )
    reap_if_init()
    from service.api.http import server

    server.serve(options.settings(host=host, port=port, workers=workers))


@app.command()
def optimize(
    file: Annotated[Path, Argument(help="A JSON request as for POST /optimize; - for stdin.")],
    form: options.Format = None,
    report: options.Report = None,
    tenant: options.Tenant = DEFAULT_TENANT,
) -> None:
    """Solve one request, without a server."""
    from service.cli.optimize import optimize_file

    optimize_file(file, options.chosen(form), report, tenant)


@app.command()
def plan(
    file: Annotated[Path, Argument(help="A JSON request as for POST /optimize/plan; - for stdin.")],
    form: options.Format = None,
    tenant: options.Tenant = DEFAULT_TENANT,
) -> None:
    """Plan trades over several periods, without a server."""
    from service.cli.plan import plan_file

    plan_file(file, options.chosen(form), tenant, options.settings())


@app.command()
def frontier(
    file: Annotated[Path, Argument(help="A JSON request as for POST /frontier; - for stdin.")],
    form: options.TableOrJson = None,
    report: options.Report = None,
    tenant: options.Tenant = DEFAULT_TENANT,
) -> None:
    """Trace risk against return, without a server."""
    from service.cli.frontier import frontier_file

    frontier_file(file, options.chosen(form), report, tenant, options.settings())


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

    raise typer.Exit(0 if is_ready(options.settings()) else 1)


app.command()(data_commands.rebalance)
app.command()(data_commands.inspect)
app.command("backtest", help="Simulate a policy on history.")(
    data_commands.study_command("backtest")
)
app.command("calibrate", help="Find priorities from hard limits' duals.")(
    data_commands.study_command("calibration")
)
app.command("tune", help="Search for better parameters.")(data_commands.study_command("tuning"))


@app.command()
def paper(
    folder: Annotated[Path, Argument(help="With prices.csv, rf.csv and perhaps spreads.csv.")],
    tuned: Annotated[bool, Option(help="Include the tuned row, which takes minutes.")] = True,
    report: options.Report = None,
) -> None:
    """Run the paper's back-tests on its authors' data, beside its figures."""
    from service.cli.studies import reproduce_paper

    reproduce_paper(folder, tuned, report, options.settings())


def main() -> None:
    use_one_thread()
    # Imports make many objects and no garbage, and the end needs no collection either.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name must not fail in any locale
    try:
        app(prog_name="markowitz")
    except MarkowitzError as error:
        from service.cli.display import show_error

        show_error(error)
        sys.exit(1)
