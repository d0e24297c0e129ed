"""A worker's side of a request: bytes in, bytes out."""

import time
from dataclasses import replace
from functools import cache

from pydantic import BaseModel

from api_schemas.results import OptimizeResponse
from service.api.messages import Reply, Task, unexpected_error
from service.api.operations.catalog import BY_NAME
from service.api.operations.context import Context, Resources
from service.api.operations.records import Batch, Computation, Lookup, Operation, Submission
from service.api.reading import memory
from service.api.reading.body import load, split_batch
from service.api.reading.document import read
from service.api.work.spooling import spool_answer, spool_items
from service.api.writing.records import write_job
from service.deadline import Deadline
from service.errors import (
    InvalidInputError,
    MarkowitzError,
    StorageUnavailableError,
    out_of_memory_error,
)
from service.runtime.logs import configure_logging, safe_trace
from service.runtime.pool import end_process_after
from service.runtime.quotas import cap_memory_growth
from service.runtime.settings import Settings

_GRACE_SECONDS = 0.3  # for code that watches the deadline to stop by itself
# A step that cannot be interrupted, such as a compilation by CVXPY, may straddle the deadline. Once
# a solve has passed the check, a late answer is better than none.
_GRACE_WITH_A_RESULT_SECONDS = 10.0
_resources: Resources


def set_up(settings: Settings) -> None:
    global _resources
    configure_logging(settings.log_level)
    _resources = Resources(settings)
    if settings.memory_share:
        cap_memory_growth(settings.memory_share)


def handle(task: Task) -> Reply:
    call, settings = _Call(task), _resources.settings
    _resources.storage.database.known_down = task.database_down
    end_process_after(max(settings.time_limit_seconds, settings.max_time_limit_seconds))
    try:
        call.run(BY_NAME[task.operation])
    except MarkowitzError as error:
        call.reply.refuse(error)
        if isinstance(error, StorageUnavailableError):
            call.reply.untried_database = task.database_down
            call.reply.unwritten_bytes = error.unwritten_bytes
    except MemoryError:
        call.reply.refuse(out_of_memory_error())
    except Exception as error:
        call.reply.refuse(unexpected_error()).trace = safe_trace(error)
    finally:
        end_process_after(0)
    return call.reply


def _deadline(asked: float | None) -> Deadline:
    settings = _resources.settings
    if asked and asked > settings.max_time_limit_seconds:
        detail = f"This server allows at most {settings.max_time_limit_seconds:g} seconds."
        raise InvalidInputError(detail, "/options/time_limit_seconds")
    seconds = asked or settings.time_limit_seconds
    deadline = Deadline.after(seconds)
    end_process_after(seconds + _GRACE_SECONDS)

    @cache
    def reprieve() -> None:
        end_process_after(max(deadline.remaining, 0.0) + _GRACE_WITH_A_RESULT_SECONDS)

    return replace(deadline, on_result=reprieve)


class _Call:
    def __init__(self, task: Task) -> None:
        self.reply = Reply()
        self._context = Context(
            _resources,
            task.tenant,
            _deadline,
            self.reply.cache_hits,
            _resources.settings.memory_share,
        )
        self._task, self._clock = task, time.perf_counter()

    def run(self, operation: Operation) -> None:
        context = self._context
        match operation:
            case Batch():
                data = self._bytes()
                context.reserve(memory.to_parse(data))
                spool_items(self.reply, split_batch(data), self._task.spool)
            case Submission():
                data, jobs = self._bytes(), context.storage.jobs
                submission = (context.tenant, operation.kind, data, self._task.idempotency_key)
                if (job := jobs.repeated(*submission)) is None:
                    operation.function(context.read(operation, data), context)
                    job = jobs.submit(*submission, context.models_used)
                self._answer(operation, write_job(job), "/jobs")
            case Lookup(otherwise=make) if make:
                self.reply.body = make(read(operation.parameters, self._bytes()), context)
            case Computation():
                request = context.read(operation, self._bytes())
                self._lap("parse")
                self._answer(operation, operation.function(request, context), operation.path)

    def _answer(self, operation: Operation, answer: BaseModel, collection: str) -> None:
        """What is created gets its place in `collection`."""
        end_process_after(_resources.settings.max_time_limit_seconds)
        self._lap("solve")
        reply = self.reply
        if created := vars(answer).get("id"):
            reply.location = f"{collection}/{created}"
        if isinstance(answer, OptimizeResponse):
            reply.solver, reply.fallbacks = answer.solver.name, answer.solver.fallbacks
            if answer.solver.name != "structured":
                reply.cache_hits["compiled_problem"] = answer.solver.cached
        reply.status, reply.body = operation.status, answer.__pydantic_serializer__.to_json(answer)
        spool_answer(reply, self._task.spool)
        self._lap("write")

    def _bytes(self) -> bytes:
        return load(self._task.body, _resources.settings.max_body_bytes)

    def _lap(self, name: str) -> None:
        now = time.perf_counter()
        self.reply.seconds[name], self._clock = now - self._clock, now
