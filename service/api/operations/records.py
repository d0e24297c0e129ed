"""The kinds of operation. They differ in where their function runs, and in what it is given."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from pydantic import BaseModel

from api_schemas.jobs import Job, JobKind
from service.api.operations.context import Context

if TYPE_CHECKING:
    from service.api.operations.studies import Work

Request = TypeVar("Request", bound=BaseModel)
Response = TypeVar("Response", bound=BaseModel)


@dataclass(frozen=True)
class Operation:
    route: str  # the method and the path
    name: str
    summary: str
    response: Any = field(default=None, kw_only=True)  # a schema, or a media type
    status: int = field(default=200, kw_only=True)

    @property
    def method(self) -> str:
        return self.route.split()[0]

    @property
    def path(self) -> str:
        return self.route.split()[1]


@dataclass(frozen=True, kw_only=True)
class Posted(Operation, Generic[Request]):
    """It has a body, which only workers read."""

    request: type[Request]


@dataclass(frozen=True, kw_only=True)
class Parsed(Posted[Request]):
    """One worker holds the whole request, so it must say how much memory that will take."""

    memory: Callable[[Request], int]  # the bytes to answer it, beside those to parse it


@dataclass(frozen=True, kw_only=True)
class Computation(Parsed[Request], Generic[Request, Response]):
    """Answered by a worker."""

    response: type[Response] = field()
    function: Callable[[Request, Context], Response]


@dataclass(frozen=True, kw_only=True)
class Batch(Posted[Request]):
    """A list of requests, each of which is answered or refused alone."""

    each: Computation[Any, Any]


@dataclass(frozen=True, kw_only=True)
class Submission(Parsed[Request]):
    """`function` validates the request in full, and returns the work that a job will do."""

    kind: JobKind
    function: Callable[[Request, Context], "Work"]
    response: type[Job] = Job
    status: int = 202


@dataclass(frozen=True, kw_only=True)
class Lookup(Operation, Generic[Request]):
    """Reads or deletes what is stored, in a thread of the server."""

    parameters: type[Request]  # those of its path, or else of its query
    function: Callable[[Request, Context], BaseModel | Iterator[bytes] | None]
    # For a worker to make the answer, if `function` finds none. It reserves its own memory.
    otherwise: Callable[[Request, Context], bytes] | None = None
