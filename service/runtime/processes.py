"""How child processes start, and how they end when their parent does."""

import multiprocessing
import os
import threading
from multiprocessing.context import ForkServerContext

_THREAD_SETTINGS = ("OPENBLAS", "OMP", "MKL", "NUMBA", "RAYON")


def use_one_thread() -> None:
    """For this process, if NumPy is not loaded yet, and for its children."""
    os.environ.update({f"{library}_NUM_THREADS": "1" for library in _THREAD_SETTINGS})
    os.environ["VECLIB_MAXIMUM_THREADS"] = "1"


def warm_context(preload: str) -> ForkServerContext:
    """Children fork from one process that has imported `preload`, so they start at once."""
    use_one_thread()
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([preload])
    return context


def die_with_parent() -> None:
    """Leave no orphan, even when the parent is killed outright."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
