"""What passes between the server and its workers."""

from dataclasses import dataclass, field

from service.api.writing.problems import write_problem
from service.errors import MarkowitzError

IN_MEMORY_BYTES = 2**20  # a larger reply reaches the server as a file


@dataclass(frozen=True)
class Body:
    """A request body as it arrived: in memory, or in a file if it is large."""

    data: bytes = b""
    path: str | None = None
    gzip: bool = False
    start: int = 0  # a batch's item is only a part of its file
    length: int = -1


@dataclass(frozen=True)
class Task:
    operation: str  # its name
    tenant: str
    body: Body
    idempotency_key: str | None = None
    database_down: bool = False
    spool: str | None = None  # where to write the reply, if it is large


@dataclass
class Reply:
    status: int = 200
    body: bytes = b""
    code: str = "ok"
    items: list[Body] = field(default_factory=list)  # the requests of a batch
    file: str | None = None  # holds the body or the items instead
    file_bytes: int = 0
    location: str | None = None
    seconds: dict[str, float] = field(default_factory=dict)
    solver: str | None = None
    fallbacks: int = 0
    cache_hits: dict[str, bool] = field(default_factory=dict)
    untried_database: bool = False  # it was needed, but known to be down
    trace: str | None = None  # of an unexpected failure
    unwritten_bytes: int | None = None  # what the database had no room for

    @property
    def size(self) -> int:
        return len(self.body) + self.file_bytes

    def refuse(self, error: MarkowitzError) -> "Reply":
        problem = write_problem(error)
        self.status, self.code = problem.status, problem.code
        self.body = problem.model_dump_json().encode()
        return self


def unexpected_error() -> MarkowitzError:
    return MarkowitzError(
        "The service failed unexpectedly. Its log has a trace under this request's id."
    )
