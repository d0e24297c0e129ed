"""Around every request: its id, the key check, the headers, the log line and the metrics."""

import asyncio
import re
import time
import uuid

from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from service import __version__
from service.api.http.auth import Keys
from service.api.http.endpoints import OPEN_PATHS, STATIC_PATH
from service.api.http.exchange import Exchange
from service.api.http.metrics import Metrics
from service.api.messages import Reply, unexpected_error
from service.errors import MarkowitzError, stopping_error
from service.runtime.logs import logger

_UNSAFE_IN_ID = re.compile(rb"[^A-Za-z0-9._:-]")
_LONGEST_ID = 128
_CLIENT_LEFT = 499
_PROBES = ("GET /healthz", "GET /readyz", "GET /metrics")


class Gate:
    def __init__(
        self, app: ASGIApp, keys: Keys, metrics: Metrics, routes: dict[tuple[str, object], str]
    ) -> None:
        """`routes` gives the label for each method and handler."""
        self._app, self._keys, self._metrics, self._routes = app, keys, metrics, routes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        started, status = time.perf_counter(), _CLIENT_LEFT
        headers = dict(scope["headers"])
        given = _UNSAFE_IN_ID.sub(b"", headers.get(b"x-request-id", b""))[:_LONGEST_ID]
        exchange = scope["exchange"] = Exchange(given.decode() or uuid.uuid4().hex)

        async def send_stamped(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                laps = exchange.seconds | {"total": time.perf_counter() - started}
                timing = ", ".join(f"{name};dur={1e3 * lap:.2f}" for name, lap in laps.items())
                message["headers"] = [
                    *message["headers"],
                    (b"x-request-id", exchange.id.encode()),
                    (b"x-markowitz-version", __version__.encode()),
                    (b"server-timing", timing.encode()),
                    (b"x-content-type-options", b"nosniff"),
                ]
            await send(message)

        try:
            if scope["path"].startswith(f"{STATIC_PATH}/"):
                # Starlette would refuse a bad range in plain text.
                scope["headers"] = [pair for pair in scope["headers"] if pair[0] != b"range"]
            elif scope["path"] not in OPEN_PATHS:
                exchange.tenant = self._keys.tenant(headers.get(b"authorization", b""))
            await self._app(scope, receive, send_stamped)
        except ClientDisconnect:
            exchange.code = "client_left"
        except (Exception, asyncio.CancelledError) as failure:
            # Only a stop that has run out of time cancels a request.
            error = stopping_error() if isinstance(failure, asyncio.CancelledError) else failure
            if not isinstance(error, MarkowitzError):
                logger.exception("request crashed", extra={"request_id": exchange.id})
            if status != _CLIENT_LEFT:
                raise  # too late for an answer; cutting the connection shows that it is not whole
            refusal = Reply().refuse(
                error if isinstance(error, MarkowitzError) else unexpected_error()
            )
            await exchange.respond(refusal)(scope, receive, send_stamped)
        finally:
            self._record(scope, exchange, status, time.perf_counter() - started)

    def _record(self, scope: Scope, exchange: Exchange, status: int, seconds: float) -> None:
        # The route's template, never the caller's own path or method.
        route = self._routes.get((scope["method"], scope.get("endpoint")), "other")
        self._metrics.request(route, status, exchange.code, seconds)
        fields = {
            "request_id": exchange.id,
            "route": route,
            "status": status,
            "code": exchange.code,
            "tenant": exchange.tenant,
            "seconds": round(seconds, 6),
        }
        (logger.debug if route in _PROBES else logger.info)("request", extra=fields)
