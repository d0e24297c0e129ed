"""Settings that belong to the whole process, changed so that any number of threads can do it.

The usual context managers save a setting on entry and restore it on exit. When two threads overlap,
the second saves what the first has changed, and so restores the wrong value for good.
"""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache
from typing import Any, cast


class _Shared:
    """The first thread to enter makes the change, and the last to leave undoes it."""

    def __init__(self, change: Callable[[], AbstractContextManager[object]]) -> None:
        self._change, self._undo = change, ExitStack()
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._change())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


@cache
def _blas_libraries() -> Any:
    """Finding them takes milliseconds. SciPy has a copy of its own, which must be loaded first."""
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


# As in a server's worker, so that every way in gives the same digits.
one_blas_thread = _Shared(lambda: _blas_libraries().limit(limits=1))

_this_thread = threading.local()


class _ByThread(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return getattr(_this_thread, "ignores_warnings", False)


class _IgnoredWarning(Warning, metaclass=_ByThread):
    """Stands for every category of warning in a thread that ignores them, and else for none."""


@contextmanager
def _filter() -> Iterator[None]:
    warnings.simplefilter("ignore", _IgnoredWarning)
    filters = warnings.filters
    try:
        yield
    finally:
        for held in (filters, warnings.filters):  # the caller may have swapped the list meanwhile
            with suppress(ValueError):
                cast(list[Any], held).remove(("ignore", None, _IgnoredWarning, None, 0))


_shared_filter = _Shared(_filter)


@contextmanager
def ignoring_warnings() -> Iterator[None]:
    """In this thread alone."""
    before = getattr(_this_thread, "ignores_warnings", False)
    with _shared_filter:
        _this_thread.ignores_warnings = True
        try:
            yield
        finally:
            _this_thread.ignores_warnings = before


@contextmanager
def keeping_start_method() -> Iterator[None]:
    """Starting a process, by any method, fixes the default method as a side effect. The caller's
    own `set_start_method` would then fail."""
    import multiprocessing

    unset = multiprocessing.get_start_method(allow_none=True) is None
    try:
        yield
    finally:
        if unset:
            multiprocessing.set_start_method(None, force=True)
