"""How child processes start, and how they end when their parent does."""

import multiprocessing
import os
import signal
import sys
import threading
from pathlib import Path

_THREAD_SETTINGS = ("OPENBLAS", "OMP", "MKL", "NUMBA", "RAYON")


def use_one_thread() -> None:
    """For this process, if NumPy is not loaded yet, and for its children."""
    os.environ.update({f"{library}_NUM_THREADS": "1" for library in _THREAD_SETTINGS})
    os.environ["VECLIB_MAXIMUM_THREADS"] = "1"


def prepare_children() -> None:
    """A new interpreter would import from the current folder first. Let children import from
    where this process does, and from nowhere else. This changes the environment for good, so it
    is only for the server and the commands, and never for a program that imports the package."""
    use_one_thread()
    os.environ["PYTHONSAFEPATH"] = "1"
    os.environ["PYTHONPATH"] = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)


def reap_if_init() -> None:
    """As a container's first process, stay behind to pass on signals and to reap orphans. Only
    the child that is to do the work returns."""
    if os.getpid() != 1:
        return
    passed_on = {signal.SIGTERM, signal.SIGINT, signal.SIGHUP}
    signal.pthread_sigmask(signal.SIG_BLOCK, passed_on)
    child = os.fork()
    for number in passed_on if child else ():
        signal.signal(number, lambda number, _: os.kill(child, number))
    signal.pthread_sigmask(signal.SIG_UNBLOCK, passed_on)
    while child:
        pid, status = os.wait()
        if pid == child:
            code = os.waitstatus_to_exitcode(status)
            os._exit(code if code >= 0 else 128 - code)


def die_with_parent() -> None:
    """Leave no orphan, even when the parent is killed outright."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
