"""Errors, as RFC 9457 problem details."""

from api_schemas.common import Response, omitted


class Fault(Response):
    """What is wrong at one place of the input."""

    pointer: str
    """The place, as a JSON pointer."""
    detail: str
    """The cause and the remedy."""


class Relaxation(Response):
    """A widening of one limit."""

    name: str
    """The limit's name."""
    amount: float
    """How far to lower its `min` or raise its `max`, in the limit's unit per period."""
    assets: list[str] | None = omitted()
    """For a per-asset limit, the assets whose bounds need to move."""


class Problem(Response):
    """Why there is no answer."""

    type: str
    """Always about:blank; `code` tells problems apart."""
    title: str
    """The HTTP status phrase."""
    status: int
    """The HTTP status code."""
    code: str
    """A stable identifier, such as invalid_input, infeasible or unbounded."""
    detail: str
    """The cause and the remedy, for people."""
    errors: list[Fault] | None = omitted()
    """For bad input, each place at fault."""
    conflicts: list[str] | None = omitted()
    """When infeasible, a minimal set of hard limits that cannot hold together."""
    relaxations: list[Relaxation] | None = omitted()
    """When infeasible, a smallest widening that makes the request solvable."""
    version: str
    """The version of the service that answered."""
