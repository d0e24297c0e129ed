"""The routes that have a body, which a worker reads and answers."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import replace
from typing import Any

from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response

from api_schemas import sizes
from service.api.http.exchange import Exchange
from service.api.http.intake import Intake
from service.api.http.metrics import Metrics
from service.api.messages import Body, Reply, Task
from service.api.operations.records import Batch, Operation, Submission
from service.api.work.handlers import handle
from service.errors import InvalidInputError, MarkowitzError
from service.runtime.database_watch import DatabaseWatch
from service.runtime.logs import logger
from service.runtime.pool import WorkerPool
from service.runtime.runner import JobRunner
from service.runtime.settings import Settings


class Dispatcher:
    def __init__(
        self,
        settings: Settings,
        pool: WorkerPool,
        runner: JobRunner,
        database: DatabaseWatch,
        metrics: Metrics,
    ) -> None:
        self._settings, self._pool, self._runner, self._metrics = settings, pool, runner, metrics
        self._database, self._intake = database, Intake(settings)

    def route(self, operation: Operation) -> Callable[[Request], Awaitable[Response]]:
        async def endpoint(request: Request) -> Response:
            exchange = Exchange.of(request.scope)
            key = _idempotency_key(request) if isinstance(operation, Submission) else None
            self._pool.require_room()
            # The place in the queue is taken only now, so that slow senders cannot hold one.
            async with self._intake.body(request) as body:
                task = Task(operation.name, exchange.tenant, body, key)
                reply = await _while_connected(request, self.answer(operation, exchange, task))
            if reply.status == 202:
                self._runner.wake()
            return exchange.respond(reply)

        return endpoint

    async def answer(self, operation: Operation, exchange: Exchange, task: Task) -> Reply:
        started = time.perf_counter()
        with self._pool.admission():
            reply = await self._run(exchange, task)
            if reply.code == "ok" and isinstance(operation, Batch):
                return await self._batch(operation.each, exchange, reply.items)
        # The worker did not try the database. Waiting for it here holds no worker and no place.
        if reply.untried_database and await self._database.usable():
            with self._pool.admission():
                reply = await self._run(exchange, task)
        if reply.code == "ok":
            exchange.seconds["queue"] = time.perf_counter() - started - sum(reply.seconds.values())
        return reply

    async def _run(self, exchange: Exchange, task: Task) -> Reply:
        try:
            reply = await self._pool.run(
                handle, lambda: replace(task, database_down=self._database.down)
            )
        except MarkowitzError as error:
            return Reply().refuse(error)
        self._metrics.reply(reply)
        if reply.trace:
            logger.error("request crashed", extra={"request_id": exchange.id, "trace": reply.trace})
        return reply

    async def _batch(self, each: Operation, exchange: Exchange, items: list[bytes]) -> Reply:
        """Each item queues anew, so other callers get their turns in between."""
        waiting = iter(enumerate(items))

        async def lane() -> None:
            for index, item in waiting:
                reply = await self._run(exchange, Task(each.name, exchange.tenant, Body(item)))
                items[index] = b'{"%s":%s}' % (
                    b"result" if reply.code == "ok" else b"error",
                    reply.body,
                )

        await asyncio.gather(*(lane() for _ in range(self._settings.workers)))
        return Reply(body=b'{"results":[%s]}' % b",".join(items))


def _idempotency_key(request: Request) -> str | None:
    key = request.headers.get("idempotency-key")
    if key is not None and not 0 < len(key) <= sizes.IDEMPOTENCY_KEY_LENGTH:
        most = sizes.IDEMPOTENCY_KEY_LENGTH
        raise InvalidInputError(f"An Idempotency-Key has 1 to {most} characters. Send a UUID.")
    return key


async def _while_connected(request: Request, work: Coroutine[Any, Any, Reply]) -> Reply:
    """Once the body is read, the only message left to receive is the client's leaving."""
    task, leaving = asyncio.ensure_future(work), asyncio.ensure_future(request.receive())
    try:
        await asyncio.wait((task, leaving), return_when=asyncio.FIRST_COMPLETED)
        if not task.done():
            raise ClientDisconnect
        return task.result()
    finally:
        task.cancel()
        leaving.cancel()
