"""`markowitz plan`."""

from pathlib import Path

from rich.console import Console

from api_schemas.plans import PlanResponse
from api_schemas.results import OptimizeResponse
from service.api.operations.catalog import PLAN
from service.api.reading.document import read
from service.cli import display, tables
from service.cli.answers import GRAVE, answering, context_for
from service.cli.rebalance_table import show_rebalance
from service.files.access import read_file
from service.files.orders_csv import orders_csv
from service.runtime.settings import Settings


def plan_file(file: Path, form: str, tenant: str, settings: Settings) -> None:
    with answering(form, None, [file]):
        request = read(PLAN.request, read_file(file))
        answer = PLAN.function(request, context_for(tenant, settings))
    first = OptimizeResponse.model_construct(**(vars(answer) | vars(answer.periods[0])))
    if form == "json":
        display.write(answer.model_dump_json(indent=2) + "\n")
    elif form == "csv":
        display.write(orders_csv(first))
    else:
        _show_periods(answer)
        own = request.periods[0].limits
        has_mean = any(period.summary.expected_return for period in answer.periods)
        show_rebalance(request.limits if own is None else own, first, has_mean)
    display.show_warnings([w for w in answer.warnings if form != "json" or w.code in GRAVE])


def _show_periods(answer: PlanResponse) -> None:
    rows = [
        (
            str(number),
            *(f"{x:z.2%}" for x in (period.summary.turnover, period.cash)),
            f"{period.summary.annualized.risk:.2%}",
            f"{1e4 * period.summary.trading_cost:.2f}",
        )
        for number, period in enumerate(answer.periods, 1)
    ]
    heads = ("Period", "Turnover", "Cash", "Risk a year", "Cost in bp")
    Console().print(tables.table("The plan. Its first period follows", heads, rows))
