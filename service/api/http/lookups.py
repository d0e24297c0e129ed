"""The routes without a body, which the server answers itself."""

from collections.abc import Awaitable, Callable
from typing import Any

from pydantic import BaseModel
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response, StreamingResponse

from service.api.http.dispatch import Dispatcher
from service.api.http.exchange import Exchange
from service.api.http.probes import Probe, Replica
from service.api.messages import Body, Task
from service.api.operations.context import Context, Resources
from service.api.operations.records import Lookup
from service.api.reading.document import validate
from service.errors import InvalidInputError, pointer_to
from service.runtime.database_watch import DatabaseWatch
from service.runtime.store.database import unavailable

Route = Callable[[Request], Awaitable[Response]]
_PAGE_POLICY = {
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
}


async def to_the_docs(request: Request) -> Response:
    return RedirectResponse("/docs")


def probe_route(probe: Probe, replica: Replica) -> Route:
    async def endpoint(request: Request) -> Response:
        return probe.function(replica)

    return endpoint


def lookup_route(
    lookup: Lookup[Any], resources: Resources, database: DatabaseWatch, dispatcher: Dispatcher
) -> Route:
    async def endpoint(request: Request) -> Response:
        parameters = validate(lookup.parameters, request.path_params or _query(request))
        if not await database.usable():
            raise unavailable()
        exchange = Exchange.of(request.scope)
        context = Context(resources, exchange.tenant)
        answer = await run_in_threadpool(lookup.function, parameters, context)
        if answer is None and lookup.otherwise:
            task = Task(lookup.name, exchange.tenant, Body(parameters.model_dump_json().encode()))
            if (reply := await dispatcher.answer(exchange, task)).code != "ok":
                return exchange.respond(reply)
            answer = iter([reply.body])
        if answer is None:
            return Response(status_code=lookup.status)
        if isinstance(answer, BaseModel):
            return Response(answer.model_dump_json(), media_type="application/json")
        if lookup.response == "text/html":
            return StreamingResponse(answer, headers=_PAGE_POLICY, media_type="text/html")
        return StreamingResponse(answer, media_type="application/json")

    return endpoint


def _query(request: Request) -> dict[str, str]:
    query: dict[str, str] = {}
    for name, value in request.query_params.multi_items():
        if query.setdefault(name, value) != value:
            raise InvalidInputError("It has two values. Give one.", pointer_to("", name))
    return query
