"""`markowitz optimize` and `frontier`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from rich.console import Console

from api_schemas.limits import Limit
from api_schemas.results import OptimizeResponse
from service.api.operations.catalog import FRONTIER, OPTIMIZE
from service.api.operations.context import Context, Resources
from service.api.operations.warm_up import load_kernels
from service.api.reading.document import parse, read, validate
from service.api.writing.problems import write_problem
from service.cli import display
from service.cli.rebalance_table import show_rebalance
from service.errors import MarkowitzError
from service.files.access import read_file, require_writable, write_file
from service.files.orders_csv import orders_csv
from service.reports.aim import Aim
from service.reports.blocks import show
from service.reports.limit_rows import measured_as
from service.reports.portfolio import portfolio_report
from service.runtime.settings import Settings

GRAVE = ("orders_breach", "limits_relaxed")  # shown even beside JSON, which has them


@contextmanager
def answering(form: str, report: Path | None, inputs: list[Path]) -> Iterator[None]:
    """A program that asked for JSON gets an error as JSON too."""
    try:
        if report:
            require_writable(report, inputs)
        yield
    except MarkowitzError as error:
        if form == "json":
            display.write(write_problem(error).model_dump_json(indent=2) + "\n")
        raise


def context_for(tenant: str, settings: Settings) -> Context:
    load_kernels()  # or a first run's compilation would count against the time limit
    return Context(Resources(settings), tenant)


def optimize_file(
    file: Path, form: str, report: Path | None, tenant: str, settings: Settings
) -> None:
    with answering(form, report, [file]):
        request = validate(OPTIMIZE.request, document := parse(read_file(file)))
        request.options.attribution |= report is not None
        answer = OPTIMIZE.function(request, context_for(tenant, settings))
    present(answer, request.limits, Aim.of(document), form, report)
    shown = [w for w in answer.warnings if form != "json" or w.code in GRAVE]
    display.show_warnings(shown)


def present(
    answer: OptimizeResponse, limits: Sequence[Limit], aim: Aim, form: str, report: Path | None
) -> None:
    if report:
        save_report(report, portfolio_report(answer, aim))
    if form == "json":
        display.write(answer.model_dump_json(indent=2) + "\n")
    elif form == "csv":
        display.write(orders_csv(answer))
    else:
        show_rebalance(limits, answer, aim.has_mean)


def save_report(path: Path, page: str) -> None:
    write_file(path, page)
    display.show_lines([f"The report is in {path}."])


def frontier_file(
    file: Path, form: str, report: Path | None, tenant: str, settings: Settings
) -> None:
    with answering(form, report, [file]):
        request = read(FRONTIER.request, read_file(file))
        answer = FRONTIER.function(request, context_for(tenant, settings))
    if report:
        from service.reports.frontier import frontier_report  # matplotlib is slow to import

        save_report(report, frontier_report(answer, request.objective.active))
    if form == "json":
        display.write(answer.model_dump_json(indent=2) + "\n")
        return
    columns = {"risk": "Risk", "expected_return": "Return"}
    if request.benchmark is not None:
        columns |= {"active_risk": "Tracking error", "active_return": "Active return"}
    years = [point.summary.annualized for point in answer.points]
    rows = [
        (str(number), *(show(getattr(year, x), ".2%") for x in columns), show(year.sharpe, ".2f"))
        for number, year in enumerate(years, 1)
    ]
    heads = ["Point", *columns.values(), "Sharpe"]
    if answer.measure:
        heads.append(measured_as(answer.measure, answer.points[0].summary))
        values = (getattr(point.summary.scenarios, answer.measure) for point in answer.points)
        rows = [(*row, show(value, ".2%")) for row, value in zip(rows, values, strict=True)]
    Console().print(display.table("A year", heads, rows))
    display.show_warnings(answer.warnings)
