"""Claims jobs, runs each in a process of low priority, and renews their leases."""

import os
import signal
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.context import ForkServerContext
from multiprocessing.process import BaseProcess
from typing import Any, NamedTuple

from service.errors import StorageUnavailableError
from service.runtime.logs import configure_logging, logger
from service.runtime.processes import die_with_parent
from service.runtime.settings import Settings
from service.runtime.store.jobs import JobRecord
from service.runtime.store.storage import Storage

RunJob = Callable[[Settings, JobRecord, Callable[[float], None]], None]
_POLL_SECONDS = 0.5
_EXIT_SECONDS = 0.5
_PURGE_SECONDS = 60.0
_LOWEST_PRIORITY = 19


class _Running(NamedTuple):
    job: JobRecord
    process: BaseProcess
    progress: Any  # a double in shared memory


def _job_process(target: RunJob, settings: Settings, job: JobRecord, progress: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    die_with_parent()
    os.nice(_LOWEST_PRIORITY)
    configure_logging(settings.log_level)
    target(settings, job, lambda share: setattr(progress, "value", share))


class JobRunner:
    def __init__(
        self, settings: Settings, storage: Storage, context: ForkServerContext, target: RunJob
    ) -> None:
        """`target` does and ends a job, and reports the share done on the way."""
        self._settings, self._storage = settings, storage
        self._context, self._target = context, target
        self._running: list[_Running] = []
        self._wake, self._stopping = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._loop, name="jobs", daemon=True)
        self._purged_at = 0.0
        self.database_up = False

    @property
    def running(self) -> int:
        return len(self._running)

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        self._wake.set()

    def stop(self) -> None:
        """Running jobs go back to the queue, for this or another replica."""
        self._stopping.set()
        self._wake.set()
        self._thread.join()
        for running in self._running:
            _kill(running.process)
            with suppress(StorageUnavailableError):
                self._storage.jobs.release(running.job, blameless=True)

    def _loop(self) -> None:
        reported = False
        while not self._stopping.is_set():
            self._wake.clear()
            try:
                self._step()
                self.database_up, reported = True, False
            except Exception as error:
                self.database_up = False
                if not reported and isinstance(error, StorageUnavailableError):
                    logger.error("jobs are paused", extra={"cause": str(error)})
                elif not reported:
                    logger.exception("jobs are paused")
                reported = True
            self._wake.wait(min(_POLL_SECONDS, self._settings.job_lease_seconds / 4))

    def _step(self) -> None:
        jobs = self._storage.jobs
        for running in list(self._running):
            if not running.process.is_alive():
                jobs.release(running.job, blameless=False)  # no effect if it ended its job
            elif jobs.renew(running.job, running.progress.value):
                continue
            running.process.join(_EXIT_SECONDS)  # it may have just ended its job, and be logging so
            _kill(running.process)
            self._running.remove(running)
        if time.monotonic() > self._purged_at + min(_PURGE_SECONDS, self._settings.job_ttl_seconds):
            jobs.purge()
            self._storage.models.purge()
            self._purged_at = time.monotonic()
        while len(self._running) < self._settings.job_slots and (job := jobs.claim()):
            progress = self._context.RawValue("d", 0.0)
            arguments = (self._target, self._settings, job, progress)
            process = self._context.Process(target=_job_process, args=arguments)
            process.start()
            self._running.append(_Running(job, process, progress))
            logger.info(
                "job started", extra={"job": job.id, "attempt": job.attempts, "pid": process.pid}
            )


def _kill(process: BaseProcess) -> None:
    process.kill()
    process.join()
