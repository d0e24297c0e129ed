"""`markowitz optimize`. It goes past the catalog and the settings, which are slow to import."""

from functools import cache
from pathlib import Path

from api_schemas.optimize import OptimizeRequest
from service.api.operations.optimize import run_optimize
from service.api.operations.warm_up import load_kernels
from service.api.reading.document import parse, validate
from service.cli import display, options
from service.cli.answers import GRAVE, answering, context_for, present
from service.deadline import Deadline
from service.files.access import read_file
from service.reports.aim import Aim


def optimize_file(file: Path, form: str, report: Path | None, tenant: str) -> None:
    context = cache(lambda: context_for(tenant, options.settings()))  # for stored models
    with answering(form, report, [file]):
        request = validate(OptimizeRequest, document := parse(read_file(file)))
        request.options.attribution |= report is not None
        load_kernels()
        deadline = Deadline.after(request.options.time_limit_seconds)
        answer = run_optimize(request, lambda model: context().risk_model(model), deadline)
    present(answer, request.limits, Aim.of(document), form, report)
    shown = [w for w in answer.warnings if form != "json" or w.code in GRAVE]
    display.show_warnings(shown)
