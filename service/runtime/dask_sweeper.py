"""A sweep's back-tests on a Dask cluster, which may lose its scheduler or its workers."""

import pickle
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from typing import Any

from distributed import Client, KilledWorker
from distributed.client import ClosedClientError

from service.backtest.study import Study
from service.backtest.sweep import Item, Outcome
from service.errors import OverloadedError, SolverFailedError
from service.process_state import one_blas_thread
from service.runtime.logs import logger

_MOST_LOSSES = 5  # of the scheduler, in a row, without a back-test finishing in between
_POLL_SECONDS = 1.0
_CLOSING_SECONDS = 2.0


def _run(function: Callable[[Study, Item], Outcome], study: Study, item: Item) -> Outcome:
    with one_blas_thread():
        return function(study, item)


class DaskSweeper:
    def __init__(self, address: str, patience: float, study: Study) -> None:
        """`patience` is how many seconds the scheduler, or all workers, may be away."""
        self._address, self._patience, self._pickled = address, patience, pickle.dumps(study)
        self._client: Any = None
        self._study: Any = None

    def close(self) -> None:
        client, self._client, self._study = self._client, None, None
        if client is not None:
            with suppress(OSError, CancelledError):
                client.close(timeout=_CLOSING_SECONDS)

    def map(
        self, function: Callable[[Study, Item], Outcome], items: Sequence[Item]
    ) -> Iterator[Outcome]:
        left, losses = deque(items), 0
        while left:
            try:
                for future in self._submit(function, left):
                    yield self._outcome(future)
                    left.popleft()
                    losses = 0
            except (CancelledError, ClosedClientError, OSError):
                if (losses := losses + 1) > _MOST_LOSSES:
                    detail = "The Dask scheduler keeps losing this job's work. Check it, and retry."
                    raise OverloadedError(detail) from None
                logger.warning("dask scheduler lost", extra={"unfinished": len(left)})
                self.close()

    def _submit(self, function: Callable[[Study, Item], Outcome], items: deque[Item]) -> list[Any]:
        if self._client is None:
            try:
                self._client = Client(self._address, timeout=self._patience, set_as_default=False)
            except OSError:
                raise OverloadedError(
                    f"The Dask scheduler did not answer within {self._patience:g} seconds. Check "
                    "MARKOWITZ_DASK_SCHEDULER, and submit a new job, under a new idempotency key."
                ) from None
            # A task, unlike scattered data, is computed again if the workers that hold it die.
            self._study = self._client.submit(pickle.loads, self._pickled, pure=False)
        # Bound here, since Dask would search plain arguments for tasks and rebuild them.
        tasks = (partial(_run, function, item=item) for item in items)
        return [self._client.submit(task, self._study, pure=False) for task in tasks]

    def _outcome(self, future: Any) -> Any:
        alone_since = None
        while True:
            try:
                return future.result(timeout=_POLL_SECONDS)
            except KilledWorker:
                raise SolverFailedError(
                    "Dask workers died on this job, perhaps for lack of memory. Give them more, "
                    "or make the job smaller."
                ) from None
            except ImportError:
                detail = "The Dask workers lack this release of the service. Install it on them."
                raise SolverFailedError(detail) from None
            except TimeoutError:
                pass
            if self._client.status != "running":
                raise CancelledError
            if self._client.nthreads(callback_timeout=self._patience):
                alone_since = None
            elif alone_since is None:
                alone_since = time.monotonic()
                logger.warning("dask has no workers", extra={"patience": self._patience})
            elif time.monotonic() > alone_since + self._patience:
                raise OverloadedError(
                    f"The Dask cluster has had no workers for {self._patience:g} seconds. Start "
                    "some, or unset MARKOWITZ_DASK_SCHEDULER; then submit a new job, under a new "
                    "idempotency key."
                )
