"""A warning that travels with an answer."""

from typing import NamedTuple


class Notice(NamedTuple):
    code: str
    message: str
    pointer: str = ""
