"""Single-threaded worker processes behind a bounded, fair queue.

Each worker has a Pebble pool of its own: in a shared one, the death of an idle worker, or of one
that holds the pool's lock, breaks them all.
"""

import asyncio
import os
import signal
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures.process import BrokenProcessPool
from contextlib import AbstractContextManager, suppress
from typing import Any, TypeVar, cast

from pebble import ProcessExpired, ProcessPool

from service.errors import OverloadedError, SolverFailedError, stopping_error, time_limit_error
from service.runtime.allowance import Allowance
from service.runtime.fair_queue import FairQueue, Flow
from service.runtime.fork_server import ForkServer
from service.runtime.logs import logger
from service.runtime.processes import die_with_parent
from service.runtime.settings import Settings

Task = TypeVar("Task")
Result = TypeVar("Result")
SetUp = Callable[[Settings], None]
ABANDONED_SECONDS = 1.0  # work that no one waits for gets this long to finish by itself
_WATCH_SECONDS = 0.25


def end_process_after(seconds: float) -> None:
    """Called in a worker. The kernel ends it on time, whatever code it is stuck in; 0 disarms."""
    signal.setitimer(signal.ITIMER_REAL, seconds)


def _start_worker(set_up: SetUp, settings: Settings) -> int:
    # A signal to the whole process group must let the server drain first.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    die_with_parent()
    set_up(settings)
    return os.getpid()


class _Worker:
    def __init__(self, context: ForkServer, set_up: SetUp, settings: Settings) -> None:
        self.pool = ProcessPool(max_workers=1, context=cast(Any, context))
        try:
            self.pid: int = self.pool.schedule(_start_worker, args=(set_up, settings)).result()
        except Exception:
            self.kill(alive=False)
            raise

    def kill(self, alive: bool) -> threading.Thread:
        self.pool.stop()
        if alive:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)
        reaper = threading.Thread(target=self.pool.join, daemon=True)
        reaper.start()
        return reaper


class WorkerPool:
    def __init__(
        self,
        settings: Settings,
        context: ForkServer,
        set_up: SetUp,
        on_restart: Callable[[str], None],
    ) -> None:
        """Each new worker calls `set_up` first."""
        self._set_up = set_up
        self._settings, self._context, self._on_restart = settings, context, on_restart
        self._workers: set[_Worker] = set()
        # Last in, first out keeps one worker's caches hot at low load.
        self._idle: list[_Worker] = []
        self._busy: dict[_Worker, Flow] = {}
        self._queue: FairQueue[asyncio.Future[_Worker]] = FairQueue()
        self._places = Allowance(
            settings.workers + settings.queue_size,
            settings.workers,
            settings.tenants,
            "The queue, or your share of it, is full. Retry shortly, or add workers or replicas.",
        )
        self._tasks: set[asyncio.Task[None]] = set()
        self._warmed = self._turning_away = False

    @property
    def waiting(self) -> int:
        return len(self._queue)

    @property
    def ready(self) -> bool:
        self._warmed = self._warmed or len(self._workers) == self._settings.workers
        return self._warmed and bool(self._workers)

    @property
    def size(self) -> int:
        return len(self._workers)

    @property
    def busy(self) -> int:
        return len(self._busy)

    def start(self) -> None:
        for _ in range(self._settings.workers):
            self._spawn(self._add())
        self._spawn(self._watch())

    def turn_away_if_cold(self) -> None:
        """On a stop, requests are not kept waiting for a first compilation to end."""
        self._turning_away = not self._workers and not self._warmed
        self._hand_out()

    async def stop(self) -> None:
        for task in list(self._tasks):
            task.cancel()
        for reaper in [worker.kill(worker.pool.active) for worker in self._workers]:
            await asyncio.to_thread(reaper.join, 5)
        self._workers.clear()

    def require_room(self, tenant: str) -> None:
        """A tenant with nothing under way always has a place, however the others fill the queue."""
        if self._places.holds(tenant):
            self._places.require(tenant)

    def admission(self, tenant: str) -> AbstractContextManager[None]:
        """Hold one of the queue's places."""
        self.require_room(tenant)
        return self._places.holding(tenant)

    async def run(
        self, flow: Flow, function: Callable[[Task], Result], task: Callable[[], Task]
    ) -> Result:
        """Call `function` in a worker, on what `task` gives once it is the `flow`'s turn."""
        for _ in range(self._settings.workers + 1):
            worker = await self._acquire(flow)
            try:
                future = worker.pool.schedule(function, args=(task(),))
            except RuntimeError:
                self._replace(worker, "died")
                continue
            outcome = asyncio.wrap_future(future)
            try:
                result: Result = await asyncio.shield(outcome)
            except asyncio.CancelledError:
                self._spawn(self._abandon(worker, outcome))
                raise
            except BrokenProcessPool:
                self._replace(worker, "died")  # before it took the task, so another may
            except Exception as error:
                timed_out = isinstance(error, ProcessExpired) and error.exitcode == -signal.SIGALRM
                self._replace(worker, "deadline" if timed_out else "died")
                if timed_out:
                    raise time_limit_error() from None
                break
            else:
                self._release(worker)
                return result
        raise SolverFailedError(
            "The worker process ended during this request, perhaps for lack of memory. It was "
            "replaced, and the request may be sent again."
        )

    async def _acquire(self, flow: Flow) -> _Worker:
        turn: asyncio.Future[_Worker] = asyncio.get_running_loop().create_future()
        self._queue.add(flow, turn)
        self._hand_out()
        if turn.done():
            return turn.result()
        try:
            async with asyncio.timeout(self._settings.max_time_limit_seconds):
                return await turn
        except (TimeoutError, asyncio.CancelledError) as error:
            if turn.cancelled():
                self._queue.withdraw(flow, turn)
            elif not turn.exception():  # it was given a worker in the same instant
                self._release(turn.result())
            if isinstance(error, TimeoutError):
                raise OverloadedError("No worker came free in time. Retry shortly.") from None
            raise

    def _hand_out(self) -> None:
        while self._queue and (self._idle or self._turning_away):
            flow, turn = self._queue.take()
            if self._idle and not turn.cancelled():
                worker = self._idle.pop()
                self._busy[worker] = flow
                turn.set_result(worker)
                continue
            self._queue.finish(flow)
            if not turn.cancelled():
                turn.set_exception(stopping_error())

    def _release(self, worker: _Worker) -> None:
        self._end_turn(worker)
        self._idle.append(worker)
        self._hand_out()

    def _end_turn(self, worker: _Worker) -> None:
        if flow := self._busy.pop(worker, None):
            self._queue.finish(flow)

    def _replace(self, worker: _Worker, reason: str) -> None:
        self._end_turn(worker)
        if worker in self._idle:
            self._idle.remove(worker)
        self._workers.discard(worker)
        worker.kill(alive=reason == "abandoned")
        self._on_restart(reason)
        logger.warning("worker replaced", extra={"reason": reason})
        self._spawn(self._add())

    async def _abandon(self, worker: _Worker, outcome: asyncio.Future[Any]) -> None:
        await asyncio.wait([outcome], timeout=ABANDONED_SECONDS)
        if not outcome.done():
            outcome.add_done_callback(lambda done: done.cancelled() or done.exception())
            self._replace(worker, "abandoned")
        elif outcome.exception():
            self._replace(worker, "died")
        else:
            self._release(worker)

    async def _add(self) -> None:
        while True:
            try:
                worker = await asyncio.to_thread(
                    _Worker, self._context, self._set_up, self._settings
                )
            except Exception:
                logger.exception("worker failed to start")
                self._context.report(started=False)
                await asyncio.sleep(1)
            else:
                self._context.report(started=True)
                self._workers.add(worker)
                self._release(worker)
                logger.info("worker ready", extra={"pid": worker.pid})
                return

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            with suppress(OSError):  # the next start will report it
                self._context.mend()
            for worker in list(self._idle):
                if not worker.pool.active:
                    self._replace(worker, "died")

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
