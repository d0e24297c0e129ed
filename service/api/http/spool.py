"""The files in which workers leave large answers, which would not fit in the server's memory."""

import asyncio
import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from service.api.messages import Reply
from service.runtime.pool import ABANDONED_SECONDS

_PIECE_BYTES = 2**18


class Spool:
    """One per HTTP request. The server names each file, so that it can remove one even if the
    worker was killed while writing it."""

    def __init__(self) -> None:
        self._paths: set[str] = set()

    def new_path(self) -> str:
        path = f"{tempfile.gettempdir()}{os.sep}markowitz-answer-{os.urandom(16).hex()}"
        self._paths.add(path)
        return path

    def forget(self, path: str) -> None:
        """The worker has answered, and made no file."""
        self._paths.discard(path)

    def pieces(self, reply: Reply) -> Iterator[bytes]:
        """The reply's body. Its file is removed as soon as it is open."""
        if reply.file is None:
            yield reply.body
            return
        with Path(reply.file).open("rb") as file:
            _remove({reply.file})
            self.forget(reply.file)
            while piece := file.read(_PIECE_BYTES):
                yield piece

    def close(self) -> None:
        if self._paths:
            _remove(self._paths)
            # A worker whose caller has left runs on for a moment, and may yet write its file.
            asyncio.get_running_loop().call_later(2 * ABANDONED_SECONDS, _remove, self._paths)


def _remove(paths: set[str]) -> None:
    for path in paths:
        with suppress(OSError):
            Path(path).unlink()
