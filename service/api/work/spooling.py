"""A worker's side of the files that keep large replies out of the server's memory."""

import os
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate
from pathlib import Path

from service.api.messages import IN_MEMORY_BYTES, Body, Reply
from service.errors import OverloadedError


def spool_answer(reply: Reply, path: str | None) -> None:
    """Without room for the file, the answer stays in memory, which is better than losing it."""
    if path and len(reply.body) > IN_MEMORY_BYTES:
        with suppress(OSError):
            reply.file_bytes = _write(path, [reply.body])
            reply.file, reply.body = path, b""


def spool_items(reply: Reply, items: list[bytes], path: str | None) -> None:
    if path is None or sum(map(len, items)) <= IN_MEMORY_BYTES:
        reply.items = list(map(Body, items))
        return
    try:
        reply.file_bytes, reply.file = _write(path, items), path
    except OSError:
        raise OverloadedError("There is no temporary space for a batch this large.") from None
    starts = accumulate(map(len, items), initial=0)
    reply.items = [
        Body(path=path, start=start, length=len(item))
        for start, item in zip(starts, items, strict=False)
    ]


def _write(path: str, pieces: Sequence[bytes]) -> int:
    """To a new file that only this user can read."""
    Path(tempfile.gettempdir()).mkdir(0o700, parents=True, exist_ok=True)  # it may be cleaned away
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.writelines(pieces)
    except OSError:
        Path(path).unlink(missing_ok=True)
        raise
    return sum(map(len, pieces))
