"""Settings that belong to the whole process, changed so that any number of threads can do it.

The usual context managers save a setting on entry and restore it on exit. When two threads overlap,
the second saves what the first has changed, and so restores the wrong value for good.
"""

import os
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache
from typing import Any, cast


def in_forked_children(function: Callable[[], None]) -> None:
    if hasattr(os, "register_at_fork"):  # Windows has no fork
        os.register_at_fork(after_in_child=function)


def fork_safe_lock() -> "threading.RLock":
    """A fork waits for it. Otherwise a child could inherit it from a thread that it does not have,
    and would wait for ever."""
    lock = threading.RLock()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )
    return lock


class _Shared:
    """The first thread to enter makes the change, and the last to leave undoes it."""

    def __init__(self, change: Callable[[], AbstractContextManager[object]]) -> None:
        self._change, self._undo, self._lock = change, ExitStack(), fork_safe_lock()
        self._users: list[int] = []  # a thread's id, for each time that it has entered
        in_forked_children(self._forget_other_threads)

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._change())
            self._users.append(threading.get_ident())

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users.remove(threading.get_ident())
            if not self._users:
                self._undo.close()

    def _forget_other_threads(self) -> None:
        self._users = [user for user in self._users if user == threading.get_ident()]
        if not self._users:
            self._undo.close()


def _set_threads(library: Any, count: int) -> None:
    library.set_num_threads(count)
    # From 3.8, threadpoolctl ignores all threads but the first to set a limit, until it lets go.
    if let_go := getattr(library, "clear_controlling_thread", None):
        let_go()


@contextmanager
def _on_one_thread(libraries: list[Any]) -> Iterator[None]:
    changed = [(library, count) for library in libraries if (count := library.num_threads) > 1]
    for library, _ in changed:
        _set_threads(library, 1)
    try:
        yield
    finally:
        for library, count in changed:
            _set_threads(library, count)


def _is_limited_by_thread(library: Any) -> bool:
    """Whether a limit holds only in the thread that sets it, as under OpenMP. That depends on the
    library's build and on threadpoolctl's version, so it is tried."""
    with _on_one_thread([library]), ThreadPoolExecutor(1) as other:
        return bool(other.submit(lambda: library.num_threads).result() != library.num_threads)


@cache
def _blas_libraries() -> tuple[list[Any], list[Any]]:
    """Those whose limit holds for the whole process, and those whose limit holds by thread."""
    import scipy.linalg  # noqa: F401  SciPy has a BLAS of its own, which must be loaded first
    from threadpoolctl import ThreadpoolController

    found = ThreadpoolController().select(user_api="blas").lib_controllers
    by_thread = list(filter(_is_limited_by_thread, found))
    return [library for library in found if library not in by_thread], by_thread


_shared_blas = _Shared(lambda: _on_one_thread(_blas_libraries()[0]))


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """As in a server's worker, so that every way in gives the same digits."""
    with _shared_blas, _on_one_thread(_blas_libraries()[1]):
        yield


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
