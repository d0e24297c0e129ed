"""`markowitz optimize`."""

import sys
from pathlib import Path

from api_schemas.optimize import OptimizeRequest
from service.api.operations.optimize import run_optimize
from service.api.operations.warm_up import load_kernels
from service.api.reading.document import read
from service.api.writing.problems import write_problem
from service.cli import display
from service.errors import MarkowitzError
from service.files.access import read_file
from service.model.risk import NamedRiskModel
from service.runtime.model_cache import ModelCache
from service.runtime.settings import Settings
from service.runtime.store.storage import Storage
from service.solvers.solution import Deadline


def optimize_file(file: Path, form: str, tenant: str, settings: Settings) -> None:
    def lookup(model_id: str) -> NamedRiskModel:
        return ModelCache(Storage(settings).models, 1).get(tenant, model_id)[0]

    try:
        request = read(OptimizeRequest, read_file(file))
        load_kernels()  # or a first run's compilation would count against the time limit
        seconds = request.options.time_limit_seconds
        answer = run_optimize(request, lookup, Deadline.after(seconds) if seconds else Deadline())
    except MarkowitzError as error:
        if form == "json":
            _write(write_problem(error).model_dump_json(indent=2) + "\n")
        raise
    if form == "json":
        _write(answer.model_dump_json(indent=2) + "\n")
        return
    if form == "csv":
        _write(display.optimum_csv(answer))
    else:
        display.show_optimum(answer)
    display.show_warnings(answer.warnings)


def _write(text: str) -> None:
    """As UTF-8, whatever the locale."""
    sys.stdout.buffer.write(text.encode())
    sys.stdout.buffer.flush()
