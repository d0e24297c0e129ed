"""GET and DELETE of stored risk models and jobs."""

from collections.abc import Iterator
from functools import cache
from itertools import chain

from pydantic import TypeAdapter

from api_schemas.jobs import Job, JobResult
from api_schemas.lookups import ById, JobPage, JobPaging, ListedRiskModel, Paging, RiskModelPage
from api_schemas.risk_models import StoredRiskModel
from service import __version__
from service.api.operations.context import Context
from service.api.reading import memory
from service.api.writing.records import write_job, write_model
from service.errors import NoResultError


def list_risk_models(paging: Paging, context: Context) -> RiskModelPage:
    found, cursor = context.storage.models.listed(context.tenant, paging.limit, paging.after)
    models = [
        ListedRiskModel.model_validate(vars(record) | {"kind": "factor" if factors else "dense"})
        for record, factors in found
    ]
    return RiskModelPage(risk_models=models, next=cursor, version=__version__)


def get_risk_model(target: ById, context: Context) -> StoredRiskModel:
    record = context.storage.models.find(context.tenant, target.id)
    header = context.storage.models.header(record)
    scenarios = header["shapes"].get("returns", [None])[0]
    return write_model(record, header["assets"], header["factors"], scenarios)


def delete_risk_model(target: ById, context: Context) -> None:
    context.storage.models.delete(context.tenant, target.id)


def list_jobs(paging: JobPaging, context: Context) -> JobPage:
    found, cursor = context.storage.jobs.listed(
        context.tenant, paging.state, paging.limit, paging.after
    )
    return JobPage(jobs=[write_job(job) for job in found], next=cursor, version=__version__)


def get_job(target: ById, context: Context) -> Job:
    return write_job(context.storage.jobs.find(context.tenant, target.id))


def delete_job(target: ById, context: Context) -> Job:
    return write_job(context.storage.jobs.cancel_or_delete(context.tenant, target.id))


def get_job_result(target: ById, context: Context) -> Iterator[bytes]:
    return _output(target.id, context, "result")


def get_job_report(target: ById, context: Context) -> Iterator[bytes] | None:
    """None if it was not stored."""
    pieces = _output(target.id, context, "report")
    return None if (first := next(pieces, None)) is None else chain([first], pieces)


def draw_job_report(target: ById, context: Context) -> bytes:
    from service.reports.study import study_report  # never in the server

    result = b"".join(get_job_result(target, context))
    context.reserve(memory.to_draw_report(result))
    return study_report(_results().validate_json(result)).encode()


@cache
def _results() -> TypeAdapter[JobResult]:
    return TypeAdapter(JobResult)


def _output(job_id: str, context: Context, part: str) -> Iterator[bytes]:
    job = context.storage.jobs.find(context.tenant, job_id)
    if job.state != "succeeded":
        raise NoResultError(f"The job is {job.state}, so it has no {part}. See /jobs/{job.id}.")
    return context.storage.jobs.stream(job, part)
