"""GET and DELETE of stored risk models and jobs."""

from collections.abc import Iterator

from api_schemas.jobs import Job
from api_schemas.risk_models import StoredRiskModel
from service.api.operations.context import Context
from service.api.writing.records import write_job, write_model
from service.errors import NoResultError


def get_risk_model(model_id: str, context: Context) -> StoredRiskModel:
    record = context.storage.models.find(context.tenant, model_id)
    header = context.storage.models.header(record)
    return write_model(record, header["assets"], header["factors"])


def delete_risk_model(model_id: str, context: Context) -> None:
    context.storage.models.delete(context.tenant, model_id)


def get_job(job_id: str, context: Context) -> Job:
    return write_job(context.storage.jobs.find(context.tenant, job_id))


def delete_job(job_id: str, context: Context) -> Job:
    return write_job(context.storage.jobs.cancel_or_delete(context.tenant, job_id))


def get_job_result(job_id: str, context: Context) -> Iterator[bytes]:
    return _output(job_id, context, "result")


def get_job_report(job_id: str, context: Context) -> Iterator[bytes]:
    return _output(job_id, context, "report")


def _output(job_id: str, context: Context, part: str) -> Iterator[bytes]:
    job = context.storage.jobs.find(context.tenant, job_id)
    if job.state != "succeeded":
        raise NoResultError(f"The job is {job.state}, so it has no {part}. See /jobs/{job.id}.")
    return context.storage.jobs.stream(job, part)
