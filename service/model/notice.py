"""A warning that travels with an answer, or with an error."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from service.errors import MarkowitzError


class Notice(NamedTuple):
    code: str
    message: str
    pointer: str = ""


@contextmanager
def carried(notices: list[Notice]) -> Iterator[list[Notice]]:
    """An error that is raised within takes along the warnings in the list by then."""
    try:
        yield notices
    except MarkowitzError as error:
        error.notices = list(dict.fromkeys((*notices, *error.notices)))
        raise
