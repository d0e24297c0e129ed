"""A job's process: run the study, and store its result and report."""

import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from functools import partial

from api_schemas.backtest_results import JobResult
from api_schemas.backtests import Simulation
from service.api.messages import unexpected_error
from service.api.operations.catalog import BY_JOB_KIND
from service.api.operations.context import Context, Resources
from service.api.reading import memory
from service.api.writing.problems import write_problem
from service.errors import (
    MarkowitzError,
    SolverFailedError,
    StorageUnavailableError,
    out_of_memory_error,
)
from service.runtime.logs import logger
from service.runtime.quotas import cap_memory_growth
from service.runtime.settings import MIB, Settings
from service.runtime.store.database import Database
from service.runtime.store.jobs import JobRecord, JobStore

MOST_ATTEMPTS = 5
_SWEEP_PROCESS_BYTES = 512 * MIB  # a new interpreter, and its cache of risk forecasts
_MOST_REFUSALS = 600  # a second apart, which gives someone ten minutes to make room
_SMALL_RESULT_BYTES = MIB // 2


def run_job(settings: Settings, job: JobRecord, progress: Callable[[float], None]) -> bool:
    """False if the job could not be read, because the database was away."""
    from service.runtime.sweepers import open_sweeper  # the server imports this module

    context = Context(Resources(settings), job.tenant, memory_share=settings.memory_share, job=job)
    if settings.memory_share:
        cap_memory_growth(settings.memory_share)
    jobs, operation = context.storage.jobs, BY_JOB_KIND[job.kind]
    try:
        if job.attempts > MOST_ATTEMPTS:
            raise SolverFailedError(
                f"The job's process ended {MOST_ATTEMPTS} times without a result, perhaps for "
                "lack of memory. Make the job smaller."
            )
        request = context.read(operation, jobs.request(job))
        context.reserve(memory.to_run(request) - operation.memory(request))
        work = operation.function(request, context)
        result = work(partial(open_sweeper, _within_share(settings, context, request)), progress)
        parts = job_parts(result)
    except StorageUnavailableError:
        return False
    except BrokenExecutor:
        pass  # a process of its sweep died, so the job is started again as after any crash
    except Exception as failure:
        error = out_of_memory_error() if isinstance(failure, MemoryError) else failure
        if not isinstance(error, MarkowitzError):
            logger.exception("job crashed", extra={"job": job.id})
        _fail(jobs, job, error if isinstance(error, MarkowitzError) else unexpected_error())
    else:
        try:
            _end(job, "succeeded", partial(jobs.succeed, job, parts), context.storage.database)
        except StorageUnavailableError as error:
            _fail(jobs, job, error)
    return True


def job_parts(result: JobResult) -> dict[str, bytes]:
    """A small study takes less time than its report, which is therefore drawn only on request."""
    from service.reports.study import study_report  # as above

    parts = {"result": result.model_dump_json().encode()}
    if len(parts["result"]) > _SMALL_RESULT_BYTES:
        parts["report"] = study_report(result).encode()
    return parts


def _within_share(settings: Settings, context: Context, request: Simulation) -> Settings:
    """With no more sweep processes than fit beside the job's own."""
    if context.memory_share is None:
        return settings
    each = _SWEEP_PROCESS_BYTES + memory.to_run(request)
    fitting = max((context.memory_share - context.reserved) // each, 1)
    return settings.model_copy(update={"job_workers": min(settings.job_workers, fitting)})


def _fail(jobs: JobStore, job: JobRecord, error: MarkowitzError) -> None:
    _end(job, "failed", partial(jobs.fail, job, write_problem(error).model_dump_json()))


def _end(
    job: JobRecord, state: str, store: Callable[[], bool], database: Database | None = None
) -> None:
    """Hours of work are not thrown away for an outage, however long. But if the `database` answers
    and still keeps refusing the result, that is raised, so that the job frees its slot."""
    refusals = 0
    while True:
        try:
            if store():
                logger.info("job ended", extra={"job": job.id, "state": state})
            return
        except StorageUnavailableError:
            refusals += bool(database and database.answers())
            if refusals > _MOST_REFUSALS:
                raise
            time.sleep(1)
