"""The routes, run in this process."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import cache, partial
from typing import Any

from pydantic import BaseModel

from api_schemas.jobs import JobResult
from api_schemas.results import BatchItem, BatchResponse, OptimizeResponse
from markowitz._progress import progress_bar
from markowitz._routes import Routes
from service import errors
from service.api.operations.context import Context, Resources
from service.api.operations.records import Batch, Computation, Lookup, Posted, Submission
from service.api.reading.document import read, validate
from service.api.writing.problems import write_problem
from service.lazy import cached_property
from service.process_state import fork_safe_lock, in_forked_children, one_blas_thread
from service.runtime.settings import Settings

_LOADING = fork_safe_lock()


@cache
def _load_kernels() -> None:
    from service.api.operations.warm_up import load_kernels

    load_kernels()


def _solving() -> AbstractContextManager[None]:
    """Loads the kernels first, so that their compilation does not count against a time limit."""
    with _LOADING:
        _load_kernels()
    return one_blas_thread()


class Local(Routes):
    def __reduce__(self) -> str:
        """So that the package's functions pickle by name, as ordinary functions do."""
        return "LOCAL"

    def _leave_parents_connections(self) -> None:
        """In a forked child. Two processes on one connection would read each other's rows."""
        if resources := vars(self).get("_resources"):
            resources.abandon_connections()

    @cached_property
    def _resources(self) -> Resources:
        settings = Settings()
        if "job_workers" not in settings.model_fields_set:
            # More processes would each run the caller's script again, unless it guards itself.
            settings = settings.model_copy(update={"job_workers": 1})
        return Resources(settings)

    def _send(self, operation: Posted[Any], body: bytes) -> BaseModel:
        if isinstance(operation, Submission):
            return self._stored_job(operation, body)
        assert isinstance(operation, Computation)
        request, context = read(operation.request, body), Context(self._resources)
        if "options" not in operation.request.model_fields:
            return operation.function(request, context)  # type: ignore[no-any-return]
        with _solving():
            return operation.function(request, context)  # type: ignore[no-any-return]

    def _send_batch(self, operation: Batch[Any], bodies: list[bytes]) -> BatchResponse:
        def item(body: bytes) -> BatchItem:
            try:
                answer = self._send(operation.each, body)
            except errors.MarkowitzError as error:
                return BatchItem(error=write_problem(error))
            assert isinstance(answer, OptimizeResponse)
            return BatchItem(result=answer)

        return BatchResponse(results=list(map(item, bodies)))

    def _run(self, operation: Submission[Any], body: bytes) -> JobResult:
        from service.runtime.sweepers import open_sweeper

        work = operation.function(read(operation.request, body), Context(self._resources))
        with _solving(), progress_bar(operation.kind.capitalize()) as progress:
            return work(partial(open_sweeper, self._resources.settings), progress)

    def _stored_job(self, operation: Submission[Any], body: bytes) -> BaseModel:
        """No runner is at hand, so the job has ended by the time that it is returned."""
        from service.api.work.jobs import job_parts
        from service.api.writing.records import write_job

        context, parts = Context(self._resources), job_parts(self._run(operation, body))
        return write_job(context.storage.jobs.keep(context.tenant, operation.kind, parts))

    def _look_up(self, operation: Lookup[Any], parameters: dict[str, Any]) -> Any:
        given = validate(operation.parameters, parameters)
        answer = operation.function(given, context := Context(self._resources))
        if answer is None and operation.otherwise:
            return operation.otherwise(given, context)
        return b"".join(answer) if isinstance(answer, Iterator) else answer


LOCAL = Local()
in_forked_children(LOCAL._leave_parents_connections)
