"""`markowitz frontier`."""

from pathlib import Path

from rich.console import Console

from service.api.operations.catalog import FRONTIER
from service.api.reading.document import read
from service.cli import display, tables
from service.cli.answers import answering, context_for, save_report
from service.files.access import read_file
from service.reports.blocks import show
from service.reports.limit_rows import measured_as
from service.runtime.settings import Settings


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
    Console().print(tables.table("A year", heads, rows))
    display.show_warnings(answer.warnings)
