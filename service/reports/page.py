"""Blocks as one self-contained HTML page."""

from collections.abc import Iterable, Sequence
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from service import __version__
from service.reports.blocks import Block


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader("service.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html", globals={"kind_of": lambda x: type(x).__name__})


def page(title: str, facts: Sequence[str], warnings: Iterable[str], blocks: Iterable[Block]) -> str:
    facts = [*facts, f"markowitz-service {__version__}"]
    return _template().render(title=title, facts=facts, warnings=warnings, blocks=blocks)
