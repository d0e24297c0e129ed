"""Every failure that the service explains to its caller, under one root."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple, TypeAlias


class Fault(NamedTuple):
    """What is wrong at one place of the input, given as a JSON pointer."""

    pointer: str
    detail: str


class Change(NamedTuple):
    """What to write into the request, and where."""

    pointer: str
    value: float


NoticeFields: TypeAlias = tuple[str, str, str, tuple[Change, ...]]  # those of a `model.Notice`


class Alternative(NamedTuple):
    """A change to one limit that ends a conflict by itself."""

    name: str
    changes: tuple[Change, ...]


class Relaxation(NamedTuple):
    """How far to move a limit's bounds outwards, and for which assets if it is per asset."""

    name: str
    amount: float
    assets: tuple[str, ...]
    changes: tuple[Change, ...]
    groups: tuple[str, ...] = ()


def pointer_to(base: str, *keys: str | int) -> str:
    """Extend a JSON pointer, escaping keys as RFC 6901 asks (tickers such as BRK/B need it)."""
    return base + "".join("/" + str(key).replace("~", "~0").replace("/", "~1") for key in keys)


def listed(names: Sequence[str], most: int = 5) -> str:
    """Quote a few names for a message."""
    shown = ", ".join(repr(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


class MarkowitzError(Exception):
    """The root. `code` is stable; the message is for people."""

    code: ClassVar[str] = "internal_error"
    notices: Sequence[NoticeFields] = ()  # the warnings so far, which may explain it


class InvalidInputError(MarkowitzError):
    code = "invalid_input"

    def __init__(self, detail: str, pointer: str = "", more: Sequence[Fault] = ()) -> None:
        super().__init__(detail)
        self.faults = [Fault(pointer, detail), *more]


class TooLargeError(InvalidInputError):
    code = "too_large"


def out_of_memory_error() -> TooLargeError:
    return TooLargeError(
        "This needs more memory than a worker or a job has. Make it smaller, or give the server "
        "more memory or fewer workers."
    )


class MalformedJsonError(MarkowitzError):
    code = "malformed_json"


class MalformedRequestError(MarkowitzError):
    code = "malformed_request"


class InfeasibleError(MarkowitzError):
    code = "infeasible"

    def __init__(
        self,
        detail: str,
        conflicts: Sequence[str] = (),
        relaxations: Sequence[Relaxation] = (),
        alternatives: Sequence[Alternative] = (),
    ) -> None:
        super().__init__(detail)
        self.conflicts = list(conflicts)
        self.relaxations = list(relaxations)
        self.alternatives = list(alternatives)
        self.groups: dict[str, list[str]] = {}  # by limit, those that take part in the conflict
        self.periods: dict[str, list[int]] = {}  # likewise, in a plan


class UnboundedError(MarkowitzError):
    code = "unbounded"


class NoSolutionFoundError(MarkowitzError):
    code = "no_solution_found"


class SolverFailedError(MarkowitzError):
    code = "solver_failed"


class TimeLimitError(MarkowitzError):
    code = "time_limit"


def time_limit_error() -> TimeLimitError:
    return TimeLimitError(
        "The time limit passed before a checked answer was found. Raise "
        "options.time_limit_seconds, or make the problem smaller."
    )


class UnauthorizedError(MarkowitzError):
    code = "unauthorized"


class NotFoundError(MarkowitzError):
    code = "not_found"


class MethodNotAllowedError(MarkowitzError):
    code = "method_not_allowed"


class NoResultError(MarkowitzError):
    """The job exists, but has not succeeded."""

    code = "no_result"


class RequestTimeoutError(MarkowitzError):
    code = "request_timeout"


class UnsupportedEncodingError(MarkowitzError):
    code = "unsupported_encoding"


class OverloadedError(MarkowitzError):
    code = "overloaded"


def stopping_error() -> OverloadedError:
    return OverloadedError("The server is stopping, and could not finish this. Send it again.")


class StorageUnavailableError(MarkowitzError):
    code = "storage_unavailable"
    cause = ""  # for whoever runs the service; it may name hosts and users
    unwritten_bytes: int | None = None  # if the database answered, but had no room for these
