"""Receiving a body, within limits of size and time."""

import asyncio
import tempfile
from collections.abc import AsyncIterator
from contextlib import AbstractContextManager, ExitStack, asynccontextmanager
from pathlib import Path
from typing import IO

from starlette.requests import Request

from service.api.messages import Body
from service.api.reading.body import body_too_large
from service.errors import OverloadedError, RequestTimeoutError, UnsupportedEncodingError
from service.runtime.allowance import Allowance
from service.runtime.settings import MIB, Settings

_IN_MEMORY_BYTES = 2 * MIB
_SLOWEST_BYTES_PER_SECOND = MIB
_SPOOLED_BODIES = 4  # of the largest size, at one time


class Intake:
    """A large body goes to a temporary file: copying it to a worker would stall the server."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._room = Allowance(
            _SPOOLED_BODIES * settings.max_body_bytes,
            0,
            settings.tenants,
            "Too many large bodies are in progress. Retry shortly.",
        )

    @asynccontextmanager
    async def body(self, request: Request, tenant: str) -> AsyncIterator[Body]:
        limit, loop = self._settings.max_body_bytes, asyncio.get_running_loop()
        encoding = request.headers.get("content-encoding", "identity").lower()
        if encoding not in ("identity", "gzip", "x-gzip"):
            raise UnsupportedEncodingError(
                "Send the body as it is, or with Content-Encoding: gzip."
            )
        if int(request.headers.get("content-length", 0)) > limit:
            raise body_too_large(limit)
        pieces: list[bytes] = []
        spool: IO[bytes] | None = None
        size, due = 0, loop.time() + self._settings.body_timeout_seconds
        with ExitStack() as cleanup:
            cleanup.callback(lambda: self._room.add(tenant, -size))
            try:
                async with asyncio.timeout_at(due) as timeout:
                    async for piece in request.stream():
                        self._require_room(tenant, size + len(piece), len(piece))
                        self._room.add(tenant, len(piece))
                        pieces.append(piece)
                        size += len(piece)
                        if size > _IN_MEMORY_BYTES:
                            timeout.reschedule(due + size / _SLOWEST_BYTES_PER_SECOND)
                            spool = spool or cleanup.enter_context(_spool())
                            spool.writelines(pieces)
                            spool.flush()
                            pieces.clear()
            except TimeoutError:
                raise RequestTimeoutError("The body arrived too slowly. Send it again.") from None
            except OSError:
                raise OverloadedError(
                    "There is no temporary space for a body this large."
                ) from None
            yield Body(b"".join(pieces), spool.name if spool else None, encoding != "identity")

    def keeping(self, tenant: str, size: int) -> AbstractContextManager[None]:
        """Holds room for a batch's items, which outlast its body."""
        self._require_room(tenant, min(size, self._settings.max_body_bytes), size)
        return self._room.holding(tenant, size)

    def _require_room(self, tenant: str, size: int, more: int) -> None:
        """For the last `more` bytes of a body of `size`. A small body always has room."""
        if size > (limit := self._settings.max_body_bytes):
            raise body_too_large(limit)
        if size > _IN_MEMORY_BYTES:
            self._room.require(tenant, more)


def _spool() -> IO[bytes]:
    Path(tempfile.gettempdir()).mkdir(0o700, parents=True, exist_ok=True)  # it may be cleaned away
    return tempfile.NamedTemporaryFile(prefix="markowitz-body-")
