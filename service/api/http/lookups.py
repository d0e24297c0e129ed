"""The routes without a body. Those that use the database are not async, so they get a thread."""

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import BaseModel
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse

from api_schemas.health import Health
from service import __version__
from service.api.http.exchange import Exchange
from service.api.http.metrics import Metrics
from service.api.writing.records import write_job, write_model
from service.errors import NoResultError, OverloadedError
from service.runtime.pool import WorkerPool
from service.runtime.runner import JobRunner
from service.runtime.store.storage import Storage

_REPORT_POLICY = {
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
}


class Lookups:
    """A method per operation, named as in the table of endpoints."""

    def __init__(
        self, storage: Storage, pool: WorkerPool, runner: JobRunner, metrics: Metrics
    ) -> None:
        self._storage, self._pool, self._runner, self._metrics = storage, pool, runner, metrics

    async def health(self, request: Request) -> Response:
        return _json(Health(status="ok", version=__version__))

    async def readiness(self, request: Request) -> Response:
        if not self._pool.ready:
            raise OverloadedError(
                "The workers are warming up. A first start compiles for a minute."
            )
        return await self.health(request)

    async def metrics(self, request: Request) -> Response:
        return Response(generate_latest(self._metrics.registry), media_type=CONTENT_TYPE_LATEST)

    def get_risk_model(self, request: Request) -> Response:
        record = self._storage.models.find(*_key(request))
        header = self._storage.models.header(record)
        return _json(write_model(record, header["assets"], header["factors"]))

    def delete_risk_model(self, request: Request) -> Response:
        self._storage.models.delete(*_key(request))
        return Response(status_code=204)

    def get_job(self, request: Request) -> Response:
        return _json(write_job(self._storage.jobs.find(*_key(request))))

    def delete_job(self, request: Request) -> Response:
        job = self._storage.jobs.cancel_or_delete(*_key(request))
        self._runner.wake()
        return _json(write_job(job))

    def get_job_result(self, request: Request) -> Response:
        return self._output(request, "result", "application/json", {})

    def get_job_report(self, request: Request) -> Response:
        return self._output(request, "report", "text/html", _REPORT_POLICY)

    def _output(
        self, request: Request, part: str, media_type: str, headers: dict[str, str]
    ) -> Response:
        job = self._storage.jobs.find(*_key(request))
        if job.state != "succeeded":
            raise NoResultError(f"The job is {job.state}, so it has no {part}. See /jobs/{job.id}.")
        return StreamingResponse(self._storage.jobs.stream(job, part), 200, headers, media_type)


def _key(request: Request) -> tuple[str, str]:
    return Exchange.of(request.scope).tenant, request.path_params["id"]


def _json(answer: BaseModel) -> Response:
    return Response(answer.model_dump_json(), media_type="application/json")
