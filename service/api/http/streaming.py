"""Work that lasts only while the caller is connected, and answers that are sent in pieces."""

import asyncio
from collections.abc import AsyncIterator, Coroutine, Iterable, Mapping
from contextlib import AsyncExitStack
from typing import Any, TypeVar

from starlette.requests import ClientDisconnect
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

Result = TypeVar("Result")


async def while_connected(receive: Receive, work: Coroutine[Any, Any, Result]) -> Result:
    """Once the body is read, the only message left to receive is the client's leaving."""
    task, leaving = asyncio.ensure_future(work), asyncio.ensure_future(receive())
    try:
        await asyncio.wait((task, leaving), return_when=asyncio.FIRST_COMPLETED)
        if not task.done():
            raise ClientDisconnect
        return task.result()
    finally:
        task.cancel()
        leaving.cancel()


async def first_bytes(pieces: AsyncIterator[bytes], most: int) -> bytes:
    """Takes pieces until they pass `most` bytes. So a result of at most that size is all of it."""
    taken = bytearray()
    while len(taken) <= most and (piece := await anext(pieces, None)) is not None:
        taken += piece
    return bytes(taken)


async def chained(
    ready: Iterable[bytes], rest: AsyncIterator[bytes] | None = None
) -> AsyncIterator[bytes]:
    for piece in ready:
        yield piece
    while rest and (later := await anext(rest, None)) is not None:
        yield later


class Streamed(Response):
    """Closes `held` when the answer has been sent, or the caller has left. Starlette's own
    streaming response would leave that to the garbage collector."""

    def __init__(
        self,
        pieces: AsyncIterator[bytes],
        held: AsyncExitStack,
        status: int,
        headers: Mapping[str, str],
    ) -> None:
        self._pieces, self._held = pieces, held
        self.status_code, self.media_type, self.background = status, "application/json", None
        self.init_headers(headers)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_pieces() -> None:
            async for piece in self._pieces:
                await send({"type": "http.response.body", "body": piece, "more_body": True})

        async with self._held:
            start = {"status": self.status_code, "headers": self.raw_headers}
            await send({"type": "http.response.start", **start})
            await while_connected(receive, send_pieces())
        await send({"type": "http.response.body"})
