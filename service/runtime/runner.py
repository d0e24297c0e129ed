"""Claims jobs, runs each in a process of low priority, and renews their leases."""

import os
import signal
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.process import BaseProcess
from typing import Any

from service.errors import StorageUnavailableError
from service.runtime.fork_server import ForkServer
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


def _job_process(target: RunJob, settings: Settings, job: JobRecord, progress: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    die_with_parent()
    os.nice(_LOWEST_PRIORITY)
    configure_logging(settings.log_level)
    target(settings, job, lambda share: setattr(progress, "value", share))


class JobRunner:
    """One thread claims. Each job has a thread of its own, so a wait for one delays no other."""

    def __init__(
        self,
        settings: Settings,
        storage: Storage,
        forks: ForkServer,
        target: RunJob,
        warm: Callable[[], bool],
    ) -> None:
        """`target` does and ends a job, and reports the share done on the way. No job is claimed
        until `warm`, since its lease would lapse during a first compilation."""
        self._settings, self._storage = settings, storage
        self._forks, self._target, self._warm = forks, target, warm
        self._keepers: set[threading.Thread] = set()
        self._wake, self._stopping = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._loop, name="jobs", daemon=True)
        self._interval = min(_POLL_SECONDS, settings.job_lease_seconds / 4)
        self._purged_at = 0.0

    @property
    def running(self) -> int:
        return len(self._keepers)

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        self._wake.set()

    def stop(self) -> None:
        """Running jobs go back to the queue, for this or another replica."""
        self._stopping.set()
        self._wake.set()
        self._thread.join()
        for keeper in list(self._keepers):
            keeper.join(2 * self._settings.database_timeout_seconds)

    def _loop(self) -> None:
        reported = False
        while not self._stopping.is_set():
            self._wake.clear()
            try:
                self._claim()
                self._purge()
                reported = False
            except StorageUnavailableError:
                pass  # the database has logged why
            except Exception:
                if not reported:
                    logger.exception("jobs are paused")
                reported = True
            self._wake.wait(self._interval)

    def _claim(self) -> None:
        while (
            self.running < self._settings.job_slots
            and self._warm()
            and not self._stopping.is_set()
            and (job := self._storage.jobs.claim())
        ):
            keeper = threading.Thread(target=self._keep, args=(job,), name="job", daemon=True)
            self._keepers.add(keeper)
            keeper.start()

    def _purge(self) -> None:
        if time.monotonic() > self._purged_at + min(_PURGE_SECONDS, self._settings.job_ttl_seconds):
            self._purged_at = time.monotonic()
            self._storage.jobs.purge()
            self._storage.models.purge()

    def _keep(self, job: JobRecord) -> None:
        crashed = False
        try:
            progress = self._forks.RawValue("d", 0.0)
            arguments = (self._target, self._settings, job, progress)
            process = self._forks.Process(target=_job_process, args=arguments)
            process.start()
            self._forks.report(started=True)
            started = {"job": job.id, "attempt": job.attempts, "pid": process.pid}
            logger.info("job started", extra=started)
            crashed = self._hold_lease(job, process, progress)
        except Exception:
            logger.exception("job failed to start", extra={"job": job.id})
            self._forks.report(started=False)
            self._stopping.wait(1)
        with suppress(StorageUnavailableError):
            self._storage.jobs.release(job, blameless=not crashed)  # no effect if it has ended
        self._keepers.discard(threading.current_thread())
        self._wake.set()

    def _hold_lease(self, job: JobRecord, process: BaseProcess, progress: Any) -> bool:
        """Whether the process ended by itself. It goes on while the database is away."""
        try:
            while not self._stopping.is_set():
                process.join(self._interval)
                if not process.is_alive():
                    return True
                with suppress(StorageUnavailableError):
                    if not self._storage.jobs.renew(job, progress.value):
                        process.join(_EXIT_SECONDS)  # it may have ended its job, and be logging so
                        break
            return False
        finally:
            process.kill()
            process.join()
