"""The process that workers and jobs fork from. It has loaded the solvers, so they start at once.

The standard library offers no way to stop or replace it, so this uses three of its attributes.
"""

import os
import signal
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import forkserver, util
from multiprocessing.context import ForkServerContext, ForkServerProcess
from pathlib import Path
from typing import Any

from service.runtime.logs import logger
from service.runtime.processes import prepare_children

_STUCK_SECONDS = 15.0  # of starts that fail
_HUNG_SECONDS = 600.0  # of one start; a first compilation is far shorter
_server: Any = vars(forkserver)["_forkserver"]


class _Process(ForkServerProcess):
    def start(self) -> None:
        _current.start(super().start)


class ForkServer(ForkServerContext):
    """One per process, since the standard library's is."""

    Process = _Process

    def __init__(self, preload: str) -> None:
        global _current
        _current = self
        prepare_children()
        self.set_forkserver_preload([preload])
        self._lock, self._closed = threading.Lock(), False
        self._failures: list[float] = []  # the first and the latest of a run
        self._starting: dict[int, float] = {}  # since when, by thread

    @property
    def stuck(self) -> bool:
        """Whether new processes are needed, and have long failed to start."""
        now = time.monotonic()
        first, latest = self._failures or (now, now)
        failing = latest > first + _STUCK_SECONDS and now < latest + _STUCK_SECONDS
        return failing or any(
            now > since + _HUNG_SECONDS for since in list(self._starting.values())
        )

    def start(self, launch: Callable[[], None]) -> None:
        self._starting[threading.get_ident()] = time.monotonic()
        try:
            self.mend()
            launch()
        finally:
            del self._starting[threading.get_ident()]

    def report(self, started: bool) -> None:
        """Say whether a worker or a job got as far as running."""
        now = time.monotonic()
        first, latest = self._failures or (now, now)
        self._failures = [] if started else [first if now < latest + _STUCK_SECONDS else now, now]

    def mend(self) -> None:
        """Replace it if it has died, or if a cleaner of temporary files has taken its socket."""
        with self._lock:
            if self._closed:
                raise OSError("The service is stopping.")
            folder = Path(util.get_temp_dir())
            folder.mkdir(0o700, parents=True, exist_ok=True)
            if folder.stat().st_uid != os.geteuid():
                raise PermissionError("Another user has taken the temporary folder.")
            address = _server._forkserver_address
            if address and not address.startswith("\0") and not Path(address).exists():
                logger.warning("fork server replaced", extra={"reason": "its socket was removed"})
                # The old one goes on reporting on its children, and ends when they have.
                pid, _server._forkserver_pid = _server._forkserver_pid, None
                os.close(_server._forkserver_alive_fd)
                _server._forkserver_address = None
                threading.Thread(target=os.waitpid, args=(pid, 0), daemon=True).start()
            forkserver.ensure_running()

    def close(self) -> None:
        """Starts that wait for a first compilation then fail at once."""
        with self._lock, suppress(OSError):
            self._closed = True
            Path(util.get_temp_dir()).mkdir(0o700, parents=True, exist_ok=True)  # removed at exit
            if self._starting and _server._forkserver_pid:
                os.kill(_server._forkserver_pid, signal.SIGKILL)


_current: ForkServer
