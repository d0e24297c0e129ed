"""What the commands that solve share. Each form of output loads only if it is asked for."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from api_schemas.limits import Limit
from api_schemas.results import OptimizeResponse
from service.api.operations.warm_up import load_kernels
from service.api.writing.problems import write_problem
from service.cli import display
from service.errors import MarkowitzError
from service.files.access import require_writable, write_file
from service.reports.aim import Aim

if TYPE_CHECKING:
    from service.api.operations.context import Context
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


def context_for(tenant: str, settings: "Settings") -> "Context":
    from service.api.operations.context import Context, Resources

    load_kernels()  # or a first run's compilation would count against the time limit
    return Context(Resources(settings), tenant)


def present(
    answer: OptimizeResponse, limits: Sequence[Limit], aim: Aim, form: str, report: Path | None
) -> None:
    if report:
        from service.reports.portfolio import portfolio_report

        save_report(report, portfolio_report(answer, aim))
    if form == "json":
        display.write(answer.model_dump_json(indent=2) + "\n")
    elif form == "csv":
        from service.files.orders_csv import orders_csv

        display.write(orders_csv(answer))
    else:
        from service.cli.rebalance_table import show_rebalance

        show_rebalance(limits, answer, aim.has_mean)


def save_report(path: Path, page: str) -> None:
    write_file(path, page)
    display.show_lines([f"The report is in {path}."])
