"""`markowitz optimize`."""

import sys
from pathlib import Path

from service.api.operations.catalog import OPTIMIZE
from service.api.operations.context import Context, Resources
from service.api.operations.warm_up import load_kernels
from service.api.reading.document import read
from service.api.writing.problems import write_problem
from service.cli import display
from service.cli.rebalance_table import show_rebalance
from service.errors import MarkowitzError
from service.files.access import read_file
from service.files.orders_csv import orders_csv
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
    warnings = answer.warnings
    if form == "json":
        _write(answer.model_dump_json(indent=2) + "\n")
        warnings = [warning for warning in warnings if warning.code == "orders_breach"]
    elif form == "csv":
        _write(orders_csv(answer))
    else:
        show_rebalance(request, answer)
    display.show_warnings(warnings)


def _write(text: str) -> None:
    """As UTF-8, whatever the locale."""
    sys.stdout.buffer.write(text.encode())
    sys.stdout.buffer.flush()
