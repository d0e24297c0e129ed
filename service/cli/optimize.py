"""`markowitz optimize`."""

import sys
from pathlib import Path

from service.api.operations.catalog import OPTIMIZE
from service.api.operations.context import Context, Resources
from service.api.operations.warm_up import load_kernels
from service.api.reading.document import read
from service.api.writing.problems import write_problem
from service.cli import display
from service.errors import MarkowitzError
from service.files.access import read_file
from service.runtime.settings import Settings


def optimize_file(file: Path, form: str, tenant: str, settings: Settings) -> None:
    try:
        request = read(OPTIMIZE.request, read_file(file))
        load_kernels()  # or a first run's compilation would count against the time limit
        answer = OPTIMIZE.function(request, Context(Resources(settings), tenant))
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
