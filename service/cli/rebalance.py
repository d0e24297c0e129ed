"""`markowitz rebalance`."""

import json
from pathlib import Path

from service.api.operations.catalog import REBALANCE
from service.api.reading.document import read
from service.api.reading.study.rebalance import policy_of
from service.api.writing.problems import write_notices
from service.cli import display
from service.cli.answers import answering, context_for, present
from service.files.rebalance import Book, rebalance_request
from service.files.study import Reader, read_policy_file
from service.model.notice import carried
from service.reports.aim import Aim
from service.runtime.settings import Settings


def rebalance_files(
    policy: Path | None,
    reader: Reader,
    book: Book,
    form: str,
    report: Path | None,
    tenant: str,
    settings: Settings,
) -> None:
    inputs = [*reader.files.paths, *filter(None, (policy, book.holdings))]
    with answering(form, report, inputs), carried(reader.warnings):
        try:
            document = rebalance_request(read_policy_file(policy) if policy else {}, reader, book)
        finally:
            display.show_lines(reader.lines)
        request = read(REBALANCE.request, json.dumps(document).encode())
        request.options.attribution |= report is not None
        answer = REBALANCE.function(request, context_for(tenant, settings))
    answer.warnings[:0] = write_notices(reader.warnings)
    present(answer, policy_of(request).limits, Aim.of(document), form, report)
    if answer.orders is None and reader.prices.quoted:
        display.show_lines(["For orders, give --cash, --value, or --holdings in shares."])
    display.show_warnings(answer.warnings)
