"""Single-threaded worker processes behind a bounded queue.

Each worker has a Pebble pool of its own: in a shared one, the death of an idle worker, or of one
that holds the pool's lock, breaks them all.
"""

import asyncio
import os
import signal
import threading
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast

from pebble import ProcessExpired, ProcessPool

from service.errors import OverloadedError, SolverFailedError, stopping_error, time_limit_error
from service.runtime.fork_server import ForkServer
from service.runtime.logs import logger
from service.runtime.processes import die_with_parent
from service.runtime.settings import Settings

Task = TypeVar("Task")
Result = TypeVar("Result")
SetUp = Callable[[Settings], None]
_ABANDONED_SECONDS = 1.0  # work that no one waits for gets this long to finish by itself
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
        self._idle: asyncio.LifoQueue[_Worker | None] = asyncio.LifoQueue()
        self._busy: set[_Worker] = set()
        self._tasks: set[asyncio.Task[None]] = set()
        self._admitted = 0
        self._warmed = False
        self.waiting = 0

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
        if not self._workers and not self._warmed:
            self._idle.put_nowait(None)

    async def stop(self) -> None:
        for task in list(self._tasks):
            task.cancel()
        for reaper in [worker.kill(worker.pool.active) for worker in self._workers]:
            await asyncio.to_thread(reaper.join, 5)
        self._workers.clear()

    def require_room(self) -> None:
        if self._admitted >= self._settings.workers + self._settings.queue_size:
            raise OverloadedError("The queue is full. Retry shortly, or add workers or replicas.")

    @contextmanager
    def admission(self) -> Iterator[None]:
        """Hold one of the queue's places."""
        self.require_room()
        self._admitted += 1
        try:
            yield
        finally:
            self._admitted -= 1

    async def run(self, function: Callable[[Task], Result], task: Callable[[], Task]) -> Result:
        """Call `function` in a worker, on what `task` gives once one is free."""
        for _ in range(self._settings.workers + 1):
            worker = await self._acquire()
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

    async def _acquire(self) -> _Worker:
        self.waiting += 1
        try:
            async with asyncio.timeout(self._settings.max_time_limit_seconds):
                while (worker := await self._idle.get()) not in self._workers:
                    if worker is None:
                        self._idle.put_nowait(None)
                        raise stopping_error()
        except TimeoutError:
            raise OverloadedError("No worker came free in time. Retry shortly.") from None
        finally:
            self.waiting -= 1
        assert worker is not None
        self._busy.add(worker)
        return worker

    def _release(self, worker: _Worker) -> None:
        self._busy.discard(worker)
        self._idle.put_nowait(worker)

    def _replace(self, worker: _Worker, reason: str) -> None:
        self._busy.discard(worker)
        self._workers.discard(worker)
        worker.kill(alive=reason == "abandoned")
        self._on_restart(reason)
        logger.warning("worker replaced", extra={"reason": reason})
        self._spawn(self._add())

    async def _abandon(self, worker: _Worker, outcome: asyncio.Future[Any]) -> None:
        await asyncio.wait([outcome], timeout=_ABANDONED_SECONDS)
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
                self._idle.put_nowait(worker)
                logger.info("worker ready", extra={"pid": worker.pid})
                return

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            with suppress(OSError):  # the next start will report it
                self._context.mend()
            for worker in self._workers - self._busy:
                if not worker.pool.active:
                    self._replace(worker, "died")

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
