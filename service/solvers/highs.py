"""Running HiGHS without touching the caller's own use of it."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from service.process_state import ignoring_warnings

Result = TypeVar("Result")


def in_own_thread(solve: Callable[[], Result]) -> Result:
    """HiGHS keeps a pool of threads for each thread that calls it. The first solve there fixes
    the pool's size, and a later one that asks for another size fails. A new thread has no pool,
    and the one that it makes ends with it."""

    def quietly() -> Result:
        with ignoring_warnings():  # CVXPY warns of a stop at the limit of nodes or of time
            return solve()

    with ThreadPoolExecutor(1, "markowitz-highs") as thread:
        return thread.submit(quietly).result()
