"""Where a sweep's back-tests run: here, on local processes, or on a Dask cluster."""

import multiprocessing
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits

from service.backtest.study import Study
from service.backtest.sweep import Item, Outcome, SerialSweeper, Sweeper
from service.errors import OverloadedError
from service.runtime.processes import die_with_parent, use_one_thread
from service.runtime.settings import Settings

_SCHEDULER_PATIENCE = 20
_studies: list[Study] = []  # in a sweep's process, the one that it works on


@contextmanager
def open_sweeper(settings: Settings, study: Study) -> Iterator[Sweeper]:
    if settings.dask_scheduler:
        with _dask_client(settings.dask_scheduler) as client:
            yield _DaskSweeper(client, study)
    elif settings.job_workers == 1:
        yield SerialSweeper(study)
    else:
        use_one_thread()
        context = multiprocessing.get_context("spawn")
        pool = ProcessPoolExecutor(settings.job_workers, context, _adopt, (study,))
        try:
            yield _LocalSweeper(pool)
        finally:
            pool.shutdown(cancel_futures=True)


def _adopt(study: Study) -> None:
    die_with_parent()
    _studies.append(study)


def _on_adopted(function: Callable[[Study, Item], Outcome], item: Item) -> Outcome:
    return function(_studies[0], item)


class _LocalSweeper:
    def __init__(self, pool: ProcessPoolExecutor) -> None:
        self._pool = pool

    def map(
        self, function: Callable[[Study, Item], Outcome], items: Sequence[Item]
    ) -> Iterator[Outcome]:
        return self._pool.map(partial(_on_adopted, function), items)


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client

        return Client(address, timeout=_SCHEDULER_PATIENCE, set_as_default=False)
    except ImportError:
        detail = "MARKOWITZ_DASK_SCHEDULER is set, but the dask extra is not installed."
    except OSError:
        detail = "The Dask scheduler did not answer. Check MARKOWITZ_DASK_SCHEDULER, and retry."
    raise OverloadedError(detail)


def _on_dask(function: Callable[[Study, Item], Outcome], study: Study, item: Item) -> Outcome:
    with threadpool_limits(1):
        return function(study, item)


class _DaskSweeper:
    def __init__(self, client: Any, study: Study) -> None:
        self._client = client
        # A task, unlike scattered data, is computed again if the workers that hold it die.
        self._study = client.submit(pickle.loads, pickle.dumps(study), pure=False)

    def map(
        self, function: Callable[[Study, Item], Outcome], items: Sequence[Item]
    ) -> Iterator[Outcome]:
        # Bound here, since Dask would search plain arguments for tasks and rebuild them.
        futures = [
            self._client.submit(partial(_on_dask, function, item=item), self._study, pure=False)
            for item in items
        ]
        return (future.result() for future in futures)
