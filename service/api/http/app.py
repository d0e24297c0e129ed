"""The FastAPI application."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from itertools import chain
from typing import Any

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Match

from service.api.http.auth import Keys
from service.api.http.dispatch import Dispatcher
from service.api.http.endpoints import ENDPOINTS, STATIC_PATH
from service.api.http.exchange import Exchange
from service.api.http.gate import Gate
from service.api.http.lookups import lookup_route, probe_route, to_the_docs
from service.api.http.metrics import Metrics
from service.api.http.openapi import TITLE, openapi_document
from service.api.http.probes import Probe, Replica
from service.api.messages import Reply
from service.api.operations.context import Resources
from service.api.operations.records import Lookup
from service.api.work.handlers import set_up
from service.api.work.jobs import run_job
from service.errors import MethodNotAllowedError, NotFoundError
from service.runtime.database_watch import DatabaseWatch
from service.runtime.fork_server import ForkServer
from service.runtime.pool import WorkerPool
from service.runtime.runner import JobRunner
from service.runtime.settings import Settings


def create_app(settings: Settings) -> FastAPI:
    metrics, resources = Metrics(), Resources(settings)
    storage = resources.storage
    forks, database = ForkServer("service.api.work.warm"), DatabaseWatch(storage.database)
    pool = WorkerPool(settings, forks, set_up, metrics.restart)
    runner = JobRunner(settings, storage, forks, run_job, lambda: pool.size > 0)
    metrics.gauge("queue_depth", "Requests waiting for a worker.", lambda: pool.waiting)
    metrics.gauge("workers_busy", "Workers on a request.", lambda: pool.busy)
    metrics.gauge("workers_ready", "Workers that are warm.", lambda: pool.size)
    metrics.gauge("jobs_running", "Jobs on this replica.", lambda: runner.running)
    metrics.gauge("database_up", "1 if the database answers and has room.", lambda: database.up)

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        pool.start()
        runner.start()
        watching = asyncio.create_task(database.run())
        try:
            yield
        finally:
            watching.cancel()
            await pool.stop()
            await asyncio.to_thread(runner.stop)
            forks.close()
            storage.database.close()

    app: FastAPI = FastAPIOffline(
        title=TITLE,
        lifespan=lifespan,
        static_url=STATIC_PATH,
        redoc_url=None,
        redirect_slashes=False,
        # Its telemetry would record exception messages, which may quote a caller's data.
        telemetry={"tracing": False, "metrics": False, "logs": False, "operation_spans": False},
        swagger_ui_parameters={"validatorUrl": None, "tryItOutEnabled": True},
    )
    app.openapi = openapi_document  # type: ignore[method-assign]
    dispatcher = Dispatcher(settings, pool, runner, database, metrics)
    routes: dict[tuple[str, object], str] = {}
    for endpoint in chain(*ENDPOINTS.values()):
        handler: Callable[[Request], Any]
        match endpoint:
            case Probe():
                handler = probe_route(endpoint, Replica(pool, forks, metrics))
            case Lookup():
                handler = lookup_route(endpoint, resources, database, dispatcher)
            case _:
                handler = dispatcher.route(endpoint)
        routes[endpoint.method, handler] = endpoint.route
        # Plain routes: workers validate, so FastAPI's own machinery would only cost time.
        app.add_route(endpoint.path, handler, methods=[endpoint.method], name=endpoint.name)
    app.add_route("/", to_the_docs, methods=["GET"])
    app.state.pool = pool
    app.add_exception_handler(HTTPException, _no_such_route)
    keys = Keys(settings.api_keys.get_secret_value())
    app.add_middleware(Gate, keys=keys, metrics=metrics, routes=routes)
    return app


async def _no_such_route(request: Request, error: Exception) -> Response:
    exchange = Exchange.of(request.scope)
    if not isinstance(error, HTTPException) or error.status_code != 405:
        return exchange.respond(Reply().refuse(NotFoundError("There is no such route. See /docs.")))
    routes = [
        route for route in request.app.routes if route.matches(request.scope)[0] != Match.NONE
    ]
    methods = ", ".join(sorted({m for route in routes for m in getattr(route, "methods", ["GET"])}))
    response = exchange.respond(
        Reply().refuse(MethodNotAllowedError(f"This route takes {methods}."))
    )
    response.headers["Allow"] = methods
    return response
