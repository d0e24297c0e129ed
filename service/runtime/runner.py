"""Claims jobs, runs each in a process of low priority, and renews their leases."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf
from multiprocessing.process import BaseProcess
from typing import Any

from service.errors import StorageUnavailableError
from service.runtime.fork_server import ForkServer
from service.runtime.logs import configure_logging, logger
from service.runtime.processes import die_with_parent
from service.runtime.settings import Settings
from service.runtime.store.jobs import JobRecord
from service.runtime.store.storage import Storage

# Given the share done on the way. False if the database was away, which is not the job's fault.
RunJob = Callable[[Settings, JobRecord, Callable[[float], None]], bool]
_POLL_SECONDS = 0.5
_EXIT_SECONDS = 0.5
_RETRY_SECONDS = 1.0
_PURGE_SECONDS = 60.0
_LOWEST_PRIORITY = 19
_OUTAGE_EXIT_CODE = 75  # EX_TEMPFAIL
_OUTAGE_FAILURES = 2  # one alone may only mean that this process was stalled


def _job_process(target: RunJob, settings: Settings, job: JobRecord, progress: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    die_with_parent()
    os.nice(_LOWEST_PRIORITY)
    configure_logging(settings.log_level)
    if not target(settings, job, lambda share: setattr(progress, "value", share)):
        sys.exit(_OUTAGE_EXIT_CODE)


@dataclass(eq=False)
class _Slot:
    job: JobRecord
    keeper: threading.Thread = field(init=False)
    leaving: bool = False  # the job is to stop, and go back to the queue
    failed_renewals: int = 0  # since the last that succeeded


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
        """`target` does and ends a job. No job is claimed until `warm`, since its lease would
        lapse during a first compilation."""
        self._settings, self._storage = settings, storage
        self._forks, self._target, self._warm = forks, target, warm
        self._slots: list[_Slot] = []
        self._wake, self._stopping = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._loop, name="jobs", daemon=True)
        self._interval = min(_POLL_SECONDS, settings.job_lease_seconds / 4)
        self._purged_at, self._outage_at = 0.0, -inf

    @property
    def running(self) -> int:
        return len(self._slots)

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        self._wake.set()

    def stop(self) -> None:
        """Running jobs go back to the queue, for this or another replica."""
        self._stopping.set()
        self._wake.set()
        self._thread.join()
        for slot in list(self._slots):
            slot.keeper.join(2 * self._settings.database_timeout_seconds)

    def _loop(self) -> None:
        reported = False
        while not self._stopping.is_set():
            self._wake.clear()
            try:
                self._claim()
                self._share_slots()
                self._purge()
                reported = False
            except StorageUnavailableError:
                self._outage_at = time.monotonic()  # the database has logged why
            except Exception:
                if not reported:
                    logger.exception("jobs are paused")
                reported = True
            self._wake.wait(self._interval)

    def _claim(self) -> None:
        # No lease can be renewed during an outage, so afterwards their holders get time to do it.
        lapsed = time.monotonic() > self._outage_at + self._settings.job_lease_seconds
        while (
            self.running < self._settings.job_slots
            and self._warm()
            and not self._stopping.is_set()
            and (job := self._storage.jobs.claim(lapsed, [x.job.id for x in list(self._slots)]))
        ):
            self._start(job)

    def _share_slots(self) -> None:
        """Takes a slot from a tenant that has more than its share, for another's waiting job."""
        slots = {slot.job.id: slot for slot in list(self._slots) if not slot.leaving}
        if not slots or self.running != self._settings.job_slots or self._stopping.is_set():
            return
        if swap := self._storage.jobs.claim_from_a_hog(slots):
            job, displaced = swap
            slots[displaced].leaving = True
            logger.info("job displaced", extra={"job": displaced, "by": job.id})
            # Its process goes first, since memory is set aside for only so many.
            slots[displaced].keeper.join(2 * self._interval)
            self._start(job)

    def _start(self, job: JobRecord) -> None:
        slot = _Slot(job)
        slot.keeper = threading.Thread(target=self._keep, args=(slot,), name="job", daemon=True)
        self._slots.append(slot)
        slot.keeper.start()

    def _purge(self) -> None:
        if time.monotonic() > self._purged_at + min(_PURGE_SECONDS, self._settings.job_ttl_seconds):
            self._purged_at = time.monotonic()
            self._storage.jobs.purge()
            self._storage.models.purge()

    def _keep(self, slot: _Slot) -> None:
        job, exit_code = slot.job, None
        try:
            progress = self._forks.RawValue("d", 0.0)
            arguments = (self._target, self._settings, job, progress)
            process = self._forks.Process(target=_job_process, args=arguments)
            process.start()
            self._forks.report(started=True)
            started = {"job": job.id, "attempt": job.attempts, "pid": process.pid}
            logger.info("job started", extra=started)
            exit_code = self._hold_lease(slot, process, progress)
        except Exception:
            logger.exception("job failed to start", extra={"job": job.id})
            self._forks.report(started=False)
            self._stopping.wait(_RETRY_SECONDS)
        if exit_code == _OUTAGE_EXIT_CODE:
            self._stopping.wait(_RETRY_SECONDS)
        self._give_back(slot, blameless=exit_code in (None, _OUTAGE_EXIT_CODE))
        self._slots.remove(slot)
        self._wake.set()

    def _hold_lease(self, slot: _Slot, process: BaseProcess, progress: Any) -> int | None:
        """The process's exit code, if it ended by itself. It goes on while the database is away."""
        try:
            while not self._stopping.is_set() and not slot.leaving:
                process.join(self._interval)
                if not process.is_alive():
                    return process.exitcode
                try:
                    if not self._storage.jobs.renew(slot.job, progress.value):
                        process.join(_EXIT_SECONDS)  # it may have ended its job, and be logging so
                        break
                    slot.failed_renewals = 0
                except StorageUnavailableError:
                    slot.failed_renewals += 1
            return None
        finally:
            process.kill()
            process.join()

    def _give_back(self, slot: _Slot, blameless: bool) -> None:
        """This has no effect on a job that has ended. It outwaits an outage, because a lease that
        is left to lapse counts as a crash."""
        jobs = self._storage.jobs
        while True:
            try:
                held = jobs.release(slot.job, blameless)
                if not held and slot.failed_renewals >= _OUTAGE_FAILURES:
                    jobs.pardon(slot.job)
                return
            except StorageUnavailableError:
                slot.failed_renewals += 1
                if self._stopping.wait(self._interval):
                    return
