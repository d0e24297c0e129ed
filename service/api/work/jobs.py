"""A job's process: run the study, and store its result and report."""

import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from functools import partial

from service.api.messages import unexpected_error
from service.api.operations.catalog import BY_JOB_KIND
from service.api.operations.context import Context, Resources
from service.api.reading.document import read
from service.api.writing.problems import write_problem
from service.errors import MarkowitzError, SolverFailedError, StorageUnavailableError
from service.reports.page import render_report
from service.runtime.logs import logger
from service.runtime.settings import Settings
from service.runtime.store.jobs import JobRecord

MOST_ATTEMPTS = 5
_STORAGE_PATIENCE_SECONDS = 600


def run_job(settings: Settings, job: JobRecord, progress: Callable[[float], None]) -> None:
    from service.runtime.sweepers import open_sweeper  # the server imports this module

    context = Context(Resources(settings), job.tenant)
    jobs, operation = context.storage.jobs, BY_JOB_KIND[job.kind]
    try:
        if job.attempts > MOST_ATTEMPTS:
            raise SolverFailedError(
                f"The job's process ended {MOST_ATTEMPTS} times without a result, perhaps for "
                "lack of memory. Make the job smaller."
            )
        work = operation.function(read(operation.request, jobs.request(job)), context)
        result = work(partial(open_sweeper, settings), progress)
        parts = {
            "result": result.model_dump_json().encode(),
            "report": render_report(result).encode(),
        }
    except (StorageUnavailableError, BrokenExecutor):
        return  # not the job's fault, so it goes back to the queue
    except Exception as error:
        if not isinstance(error, MarkowitzError):
            logger.exception("job crashed", extra={"job": job.id})
        problem = write_problem(error if isinstance(error, MarkowitzError) else unexpected_error())
        _end(job, "failed", partial(jobs.fail, job, problem.model_dump_json()))
    else:
        _end(job, "succeeded", partial(jobs.succeed, job, parts))


def _end(job: JobRecord, state: str, store: Callable[[], bool]) -> None:
    """Hours of work are not thrown away for a short outage."""
    for _ in range(_STORAGE_PATIENCE_SECONDS):
        try:
            if store():
                logger.info("job ended", extra={"job": job.id, "state": state})
            return
        except StorageUnavailableError:
            time.sleep(1)
