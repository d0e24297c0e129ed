"""The routes that have a body, which a worker reads and answers.

Workers are shared first among tenants, then between a tenant's requests and its batches, and then
among those batches. `runtime/fair_queue.py` has the rule.
"""

import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, closing
from dataclasses import replace
from itertools import count
from typing import Any

from starlette.requests import Request
from starlette.responses import Response

from api_schemas import sizes
from service.api.http.batches import Backlog, BatchRun
from service.api.http.exchange import Exchange
from service.api.http.intake import Intake
from service.api.http.metrics import Metrics
from service.api.http.spool import Spool
from service.api.http.streaming import Streamed, chained, first_bytes, while_connected
from service.api.messages import IN_MEMORY_BYTES, Body, Reply, Task
from service.api.operations.records import Batch, Operation, Submission
from service.api.work.handlers import handle
from service.errors import InvalidInputError, MarkowitzError
from service.runtime.database_watch import DatabaseWatch
from service.runtime.fair_queue import Flow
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
        self._pool, self._runner, self._metrics = pool, runner, metrics
        self._database, self._intake = database, Intake(settings)
        # One more than the workers, so that a batch has an item waiting whenever one comes free.
        self._lanes = settings.workers + 1
        self._backlog, self._batch_numbers = Backlog(), count()

    def route(self, operation: Operation) -> Callable[[Request], Awaitable[Response]]:
        async def endpoint(request: Request) -> Response:
            async with AsyncExitStack() as held:
                if isinstance(operation, Batch):
                    return await self._batch(operation, request, held)
                return await self._single(operation, request, held)

        return endpoint

    async def answer(self, exchange: Exchange, task: Task, spool: Spool | None = None) -> Reply:
        started, flow = time.perf_counter(), (task.tenant, "requests")
        with self._pool.admission(task.tenant):
            reply = await self._run(exchange, flow, task, spool)
        # The worker did not try the database. Waiting for it here holds no worker and no place.
        if reply.untried_database and await self._database.usable():
            with self._pool.admission(task.tenant):
                reply = await self._run(exchange, flow, task, spool)
        if reply.code == "ok":
            exchange.seconds["queue"] = time.perf_counter() - started - sum(reply.seconds.values())
        return reply

    async def _single(
        self, operation: Operation, request: Request, held: AsyncExitStack
    ) -> Response:
        exchange, spool = Exchange.of(request.scope), held.enter_context(closing(Spool()))
        key = _idempotency_key(request) if isinstance(operation, Submission) else None
        self._pool.require_room(exchange.tenant)
        # The place in the queue is taken only now, so that slow senders cannot hold one.
        async with self._intake.body(request, exchange.tenant) as body:
            task = Task(operation.name, exchange.tenant, body, key)
            reply = await while_connected(request.receive, self.answer(exchange, task, spool))
        if reply.status == 202:
            self._runner.wake()
        response = exchange.respond(reply)
        if reply.file is None:
            return response
        headers = {**response.headers, "content-length": str(reply.size)}
        return Streamed(chained(spool.pieces(reply)), held.pop_all(), reply.status, headers)

    async def _batch(self, batch: Batch[Any], request: Request, held: AsyncExitStack) -> Response:
        """It holds one place in the queue until its last item is sent."""
        exchange, spool = Exchange.of(request.scope), held.enter_context(closing(Spool()))
        tenant = exchange.tenant
        flow = (tenant, "batches", next(self._batch_numbers))
        self._pool.require_room(tenant)
        async with self._intake.body(request, tenant) as body:
            held.enter_context(self._pool.admission(tenant))
            splitting = self._run(exchange, flow, Task(batch.name, tenant, body), spool)
            split = await while_connected(request.receive, splitting)
        if split.code != "ok":
            return exchange.respond(split)
        held.enter_context(self._intake.keeping(tenant, split.size))

        async def answer(item: Body) -> Reply:
            return await self._run(exchange, flow, Task(batch.each.name, tenant, item), spool)

        run = held.enter_context(closing(BatchRun(split.items, answer, self._lanes, self._backlog)))
        pieces = run.pieces(spool)
        head = await while_connected(request.receive, first_bytes(pieces, IN_MEMORY_BYTES))
        if len(head) <= IN_MEMORY_BYTES:
            return exchange.respond(Reply(body=head))
        return Streamed(chained([head], pieces), held.pop_all(), batch.status, {})

    async def _run(self, exchange: Exchange, flow: Flow, task: Task, spool: Spool | None) -> Reply:
        path = spool.new_path() if spool else None
        try:
            reply = await self._pool.run(
                flow, handle, lambda: replace(task, database_down=self._database.down, spool=path)
            )
        except MarkowitzError as error:
            return Reply().refuse(error)
        if spool and path and reply.file is None:
            spool.forget(path)
        self._database.hear_of(reply.unwritten_bytes)
        self._metrics.reply(reply)
        if reply.trace:
            logger.error("request crashed", extra={"request_id": exchange.id, "trace": reply.trace})
        return reply


def _idempotency_key(request: Request) -> str | None:
    key = request.headers.get("idempotency-key")
    if key is not None and not 0 < len(key) <= sizes.IDEMPOTENCY_KEY_LENGTH:
        most = sizes.IDEMPOTENCY_KEY_LENGTH
        raise InvalidInputError(f"An Idempotency-Key has 1 to {most} characters. Send a UUID.")
    return key
