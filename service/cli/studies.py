"""`markowitz backtest`, `calibrate`, `tune` and `paper`."""

import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

from api_schemas import backtest_results as results
from service.api.operations.catalog import BY_JOB_KIND
from service.api.operations.context import Context, Resources
from service.api.reading.document import read
from service.api.reading.study.request import read_study
from service.api.writing.problems import write_notices
from service.cli import display, study_table, tables
from service.cli.answers import save_report
from service.cli.demo import demo_market, demo_request
from service.cli.paper import FLAT_HALF_SPREAD, PUBLISHED, paper_reader, paper_requests
from service.errors import MarkowitzError
from service.files.access import require_writable, write_file
from service.files.study import Reader, read_policy_file
from service.model.notice import carried
from service.reports.comparison import comparison_report
from service.reports.study import study_report
from service.reports.study_tables import cells, heads
from service.runtime.processes import prepare_children
from service.runtime.settings import Settings
from service.runtime.sweepers import open_sweeper

Runs = dict[str, results.JobResult]


def run_study(
    kind: str, document: dict[str, Any], label: str, settings: Settings
) -> results.JobResult:
    operation = BY_JOB_KIND[kind]
    request = read(operation.request, json.dumps(document).encode())
    work = operation.function(request, Context(Resources(settings)))
    prepare_children()
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(escape(display.printable(label)), total=1.0)
        return work(
            partial(open_sweeper, settings), lambda share: bar.update(task, completed=share)
        )


def run_files(
    kind: str,
    policies: Sequence[Path],
    reader: Reader,
    demo: bool,
    span: dict[str, str],
    settings: Settings,
) -> Runs:
    names = [path.stem for path in policies]
    names = names if len(set(names)) == len(names) else list(map(str, policies))
    given = dict(zip(names, map(read_policy_file, policies), strict=True))
    given = given or {"Demo": demo_request()}
    market = {"market": demo_market()} if demo else {}
    with carried(reader.warnings):
        try:
            documents = {name: reader.with_data(x | market) | span for name, x in given.items()}
        finally:
            display.show_lines(reader.lines)
        shared = _shared_span(kind, documents, settings) if len(documents) > 1 else {}
        runs = {name: run_study(kind, x | shared, name, settings) for name, x in documents.items()}
    for run in runs.values():
        run.warnings[:0] = write_notices(reader.warnings)
    return runs


def _shared_span(
    kind: str, documents: dict[str, dict[str, Any]], settings: Settings
) -> dict[str, str]:
    """The dates that every policy can run on, so that a warm-up does not tilt the comparison."""
    firsts, lasts = [], []
    for name, document in documents.items():
        try:
            request = read(BY_JOB_KIND[kind].request, json.dumps(document).encode())
            study = read_study(request, Context(Resources(settings)).risk_model).study
        except MarkowitzError:
            display.show_lines([f"In the policy {name}:"])
            raise
        firsts.append(study.market.dates[study.first])
        lasts.append(study.market.dates[study.last])
    display.show_lines([f"Every policy runs from {max(firsts)} to {min(lasts)}."])
    return {"start": str(max(firsts)), "end": str(min(lasts))}


def present(runs: Runs, report: Path, output: Path | None) -> None:
    first, *others = runs.values()
    if output:
        texts = [f"{json.dumps(name)}:{run.model_dump_json()}" for name, run in runs.items()]
        write_file(output, f"{{{','.join(texts)}}}" if others else first.model_dump_json())
    save_report(report, comparison_report(runs) if others else study_report(first))
    if others:
        study_table.show_comparison(runs)
    else:
        study_table.show_study(first)
    display.show_warnings({w.message: w for run in runs.values() for w in run.warnings}.values())


def reproduce_paper(folder: Path, tuned: bool, report: Path | None, settings: Settings) -> None:
    if report:
        require_writable(report, list(folder.glob("*.csv")))
    reader, columns, runs, rows = paper_reader(), study_table.PAPER, {}, []
    requests = list(paper_requests(folder, reader))
    display.show_lines(reader.lines)
    for name, kind, document in requests:
        if tuned or kind != "tuning":
            runs[name] = result = run_study(kind, document, name, settings)
            forms = (form for _, form in columns.values())
            rows.append((name, *cells(result.metrics, columns)))
            rows.append(("  in the paper", *map(format, PUBLISHED[name], forms)))
            display.show_warnings(w for w in result.warnings if w.code == "held_positions")
    span = f"{result.series.dates[0]} to {result.series.dates[-1]}"
    Console(width=100).print(tables.table(span, ("Policy", *heads(columns)), rows))
    flat = f"a flat half-spread of {FLAT_HALF_SPREAD}"
    print(f"Spreads: {'spreads.csv' if (folder / 'spreads.csv').exists() else flat}.")
    print("The forecasts use the future, and the stocks are survivors: compare rows, not levels.")
    if report:
        save_report(report, comparison_report(runs))
