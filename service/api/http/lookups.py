"""The routes without a body, which the server answers itself."""

from collections.abc import Awaitable, Callable

from pydantic import BaseModel
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse

from service.api.http.exchange import Exchange
from service.api.http.probes import Probe, Replica
from service.api.operations.context import Context, Resources
from service.api.operations.records import Lookup
from service.runtime.runner import JobRunner

_PAGE_POLICY = {
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
}


def probe_route(probe: Probe, replica: Replica) -> Callable[[Request], Awaitable[Response]]:
    async def endpoint(request: Request) -> Response:
        return probe.function(replica)

    return endpoint


def lookup_route(
    lookup: Lookup, resources: Resources, runner: JobRunner
) -> Callable[[Request], Response]:
    """Not async, so that it waits for the database in a thread."""

    def endpoint(request: Request) -> Response:
        context = Context(resources, Exchange.of(request.scope).tenant)
        answer = lookup.function(request.path_params["id"], context)
        if lookup.method == "DELETE":
            runner.wake()  # a cancelled job's process should end now
        if answer is None:
            return Response(status_code=lookup.status)
        if isinstance(answer, BaseModel):
            return Response(answer.model_dump_json(), media_type="application/json")
        if lookup.response == "text/html":
            return StreamingResponse(answer, headers=_PAGE_POLICY, media_type="text/html")
        return StreamingResponse(answer, media_type="application/json")

    return endpoint
