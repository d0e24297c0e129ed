"""`markowitz backtest`, `calibrate`, `tune` and `paper`."""

import json
from functools import partial
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import Progress

from api_schemas import backtest_results as results
from service.api.operations.catalog import BY_JOB_KIND
from service.api.operations.context import Context, Resources
from service.api.reading.document import read
from service.cli import display
from service.cli.paper import FLAT_HALF_SPREAD, PUBLISHED, paper_requests
from service.files.access import write_file
from service.reports.page import render_report
from service.runtime.settings import Settings
from service.runtime.sweepers import open_sweeper


def run_study(
    kind: str, document: dict[str, Any], label: str, settings: Settings
) -> results.JobResult:
    operation = BY_JOB_KIND[kind]
    request = read(operation.request, json.dumps(document).encode())
    work = operation.function(request, Context(Resources(settings)))
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(label, total=1.0)
        return work(
            partial(open_sweeper, settings), lambda share: bar.update(task, completed=share)
        )


def present(result: results.JobResult, report: Path, output: Path | None) -> None:
    if output:
        write_file(output, result.model_dump_json())
    write_file(report, render_report(result))
    display.show_study(result)
    display.show_warnings(result.warnings)
    Console(stderr=True).print(display.plain(f"The report is in {report}."), soft_wrap=True)


def reproduce_paper(folder: Path, tuned: bool, settings: Settings) -> None:
    rows = []
    for name, kind, document in paper_requests(folder):
        if tuned or kind != "tuning":
            result = run_study(kind, document, name, settings)
            ours = display.metric_cells(display.headline(result.metrics))
            rows += [(name, *ours), ("  in the paper", *display.metric_cells(PUBLISHED[name]))]
            display.show_warnings(w for w in result.warnings if w.code == "held_positions")
    span = f"{result.series.dates[0]} to {result.series.dates[-1]}"
    Console(width=100).print(display.table(span, ("Policy", *display.METRIC_HEADS), rows))
    flat = f"a flat half-spread of {FLAT_HALF_SPREAD}"
    print(f"Spreads: {'spreads.csv' if (folder / 'spreads.csv').exists() else flat}.")
    print("The forecasts use the future, and the stocks are survivors: compare rows, not levels.")
