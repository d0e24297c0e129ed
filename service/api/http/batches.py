"""A batch's items, answered side by side and sent on in their order as they become ready."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable
from dataclasses import dataclass
from typing import Any

from service.api.http.spool import Spool
from service.api.messages import Body, Reply
from service.runtime.settings import MIB

# Enough for the other workers to go on for some seconds while one item is slow.
_MOST_BACKLOG_BYTES = 32 * MIB


@dataclass
class Backlog:
    """The bytes of all batches' answers that wait for an earlier item, or for a slow reader."""

    size: int = 0


class BatchRun:
    """At most `lanes` items are with the pool at a time. While the backlog is full, the batch also
    stays within `lanes` items of the one that it is sending."""

    def __init__(
        self,
        items: Iterable[Body],
        answer: Callable[[Body], Coroutine[Any, Any, Reply]],
        lanes: int,
        backlog: Backlog,
    ) -> None:
        self._unstarted, self._answer, self._lanes = deque(items), answer, lanes
        self._unsent: deque[asyncio.Task[Reply]] = deque()
        self._backlog, self._own_backlog = backlog, 0
        self._unanswered = 0

    async def pieces(self, spool: Spool) -> AsyncIterator[bytes]:
        """The JSON of the batch's answer."""
        self._start_more()
        yield b'{"results":['
        while self._unsent:
            reply = await self._unsent[0]
            yield b'{"result":' if reply.code == "ok" else b'{"error":'
            for piece in spool.pieces(reply):
                yield piece
            self._unsent.popleft()
            self._add_to_backlog(-reply.size)
            self._start_more()
            yield b"}," if self._unsent else b"}"
        yield b"]}"

    def close(self) -> None:
        self._unstarted.clear()
        while self._unsent:
            self._unsent.pop().cancel()
        self._add_to_backlog(-self._own_backlog)

    def _start_more(self) -> None:
        while (
            self._unstarted
            and self._unanswered < self._lanes
            and (len(self._unsent) < self._lanes or self._backlog.size < _MOST_BACKLOG_BYTES)
        ):
            self._unanswered += 1
            self._unsent.append(asyncio.create_task(self._run(self._unstarted.popleft())))

    async def _run(self, item: Body) -> Reply:
        reply = await self._answer(item)
        self._unanswered -= 1
        self._add_to_backlog(reply.size)
        self._start_more()
        return reply

    def _add_to_backlog(self, size: int) -> None:
        self._own_backlog += size
        self._backlog.size += size
