"""One tree of exceptions, and one kind of warning, whether the work is done here or on a server."""

import os
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from api_schemas.common import Change, Notice
from api_schemas.problems import Problem

_PACKAGE = str(Path(__file__).parent) + os.sep


class MarkowitzError(Exception):
    """Has the fields of the HTTP API's problem. A list that does not apply is empty."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.problem = problem
        self.code, self.status, self.detail = problem.code, problem.status, problem.detail
        self.errors, self.warnings = problem.errors or [], problem.warnings
        self.conflicts, self.relaxations = problem.conflicts or [], problem.relaxations or []
        self.alternatives = problem.alternatives or []
        self.conflicting_groups = problem.conflicting_groups or {}
        self.conflicting_periods = problem.conflicting_periods or {}

    def __str__(self) -> str:
        more = (f"{fault.pointer}: {fault.detail}" for fault in self.errors[1:])
        return "\n".join((self.detail, *more, *(f"Warning: {w.message}" for w in self.warnings)))


class InvalidInputError(MarkowitzError, ValueError):
    """`errors` has each place at fault."""


class TooLargeError(InvalidInputError):
    """Past a size limit, a quota, or the memory that there is."""


class InfeasibleError(MarkowitzError):
    """`conflicts` cannot hold together; `relaxations` and `alternatives` say what to change."""


class UnboundedError(MarkowitzError):
    """Nothing limits the objective."""


class NoSolutionFoundError(MarkowitzError):
    """None was found, and none was proven impossible."""


class SolverFailedError(MarkowitzError):
    """No answer passed the check."""


class TimeLimitError(MarkowitzError):
    """The time ran out."""


class UnauthorizedError(MarkowitzError):
    """The server wants a valid key."""


class NotFoundError(MarkowitzError):
    """There is no such risk model or job."""


class NoResultError(MarkowitzError):
    """The job has not succeeded."""


class UnavailableError(MarkowitzError):
    """The server or its database is overloaded or out of reach. The call is safe to repeat,
    unless it is a deletion whose message says that it may have taken effect."""


_BY_CODE: dict[str, type[MarkowitzError]] = {
    "invalid_input": InvalidInputError,
    "malformed_json": InvalidInputError,
    "too_large": TooLargeError,
    "infeasible": InfeasibleError,
    "unbounded": UnboundedError,
    "no_solution_found": NoSolutionFoundError,
    "solver_failed": SolverFailedError,
    "time_limit": TimeLimitError,
    "unauthorized": UnauthorizedError,
    "not_found": NotFoundError,
    "no_result": NoResultError,
    "overloaded": UnavailableError,
    "storage_unavailable": UnavailableError,
    "unreachable": UnavailableError,
}


def error_for(problem: Problem) -> MarkowitzError:
    return _BY_CODE.get(problem.code, MarkowitzError)(problem)


class MarkowitzWarning(UserWarning):
    """One of an answer's `warnings`."""

    def __init__(
        self, message: str, code: str = "", pointer: str = "", changes: Iterable[Change] = ()
    ) -> None:
        super().__init__(message)
        self.code, self.pointer, self.changes = code, pointer, list(changes)


def warn_of(notices: Iterable[Notice]) -> None:
    """At the caller's line."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for notice in notices:
        changes = notice.changes or ()
        warning = MarkowitzWarning(notice.message, notice.code, notice.pointer, changes)
        warnings.warn(warning, stacklevel=level)
