"""Where a sweep's back-tests run: here, on local processes, or on a Dask cluster."""

import multiprocessing
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from math import inf

from service.backtest.study import Study
from service.backtest.sweep import Item, Outcome, SerialSweeper, Sweeper
from service.errors import OverloadedError
from service.process_state import keeping_start_method, one_blas_thread
from service.runtime.processes import die_with_parent
from service.runtime.settings import Settings

_MOST_ON_WINDOWS = 61  # processes in one ProcessPoolExecutor
_studies: list[Study] = []  # in a sweep's process, the one that it works on


@contextmanager
def open_sweeper(settings: Settings, study: Study) -> Iterator[Sweeper]:
    if settings.dask_scheduler:
        try:
            from service.runtime.dask_sweeper import DaskSweeper
        except ImportError:
            detail = "MARKOWITZ_DASK_SCHEDULER is set, but the dask extra is not installed."
            raise OverloadedError(detail) from None
        sweeper = DaskSweeper(settings.dask_scheduler, settings.dask_timeout_seconds, study)
        with closing(sweeper):
            yield sweeper
    elif settings.job_workers == 1:
        yield SerialSweeper(study)
    else:
        context = multiprocessing.get_context("spawn")
        count = min(settings.job_workers, _MOST_ON_WINDOWS if sys.platform == "win32" else inf)
        with keeping_start_method():
            pool = ProcessPoolExecutor(int(count), context, _adopt, (study,))
            try:
                yield _LocalSweeper(pool)
            finally:
                pool.shutdown(cancel_futures=True)


def _adopt(study: Study) -> None:
    die_with_parent()
    _studies.append(study)


def _on_adopted(function: Callable[[Study, Item], Outcome], item: Item) -> Outcome:
    with one_blas_thread():
        return function(_studies[0], item)


class _LocalSweeper:
    def __init__(self, pool: ProcessPoolExecutor) -> None:
        self._pool = pool

    def map(
        self, function: Callable[[Study, Item], Outcome], items: Sequence[Item]
    ) -> Iterator[Outcome]:
        return self._pool.map(partial(_on_adopted, function), items)
