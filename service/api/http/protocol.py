"""uvicorn's fast HTTP/1.1 protocol, mended where real callers trip it."""

import asyncio
from http import HTTPStatus
from math import inf
from typing import ClassVar
from uuid import uuid4

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from service import __version__
from service.api.messages import Reply
from service.api.writing.problems import MEDIA_TYPE
from service.errors import MalformedRequestError, MarkowitzError, RequestTimeoutError

_LONGEST_HEAD = 2**16


class Protocol(HttpToolsProtocol):
    head_seconds: ClassVar[float]  # for a request's head to arrive, or for a reader to read on

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._timer: asyncio.TimerHandle | None = None
        self._head_bytes: int | None = None  # while a head is arriving
        self._declined: bytes | None = None  # a head without its offer to upgrade
        self._refusal: MarkowitzError | None = None  # to follow the answers that are owed
        self._reader_timer: asyncio.TimerHandle | None = None
        self._await_head()

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop_timer()
        self._stop_watching_reader()
        super().connection_lost(exc)

    def pause_writing(self) -> None:
        super().pause_writing()
        self._watch_reader(inf)

    def resume_writing(self) -> None:
        self._stop_watching_reader()
        super().resume_writing()

    def _watch_reader(self, unsent_before: float) -> None:
        """A caller that has stopped reading would hold its answer, and its batch's place in the
        queue, for ever. One that is merely slow is left alone."""
        if (unsent := self.transport.get_write_buffer_size()) < unsent_before:
            self._reader_timer = self.loop.call_later(self.head_seconds, self._watch_reader, unsent)
        else:
            self.transport.abort()

    def _stop_watching_reader(self) -> None:
        if self._reader_timer is not None:
            self._reader_timer.cancel()

    def data_received(self, data: bytes) -> None:
        if self._refusal is not None:
            return
        self._unset_keepalive_if_required()
        was_in_head = self._head_bytes is not None
        try:
            self._feed(data)
        except httptools.HttpParserError:
            self._refuse(MalformedRequestError("This is not an HTTP/1.1 request."))
            return
        if was_in_head and self._head_bytes is not None:
            self._head_bytes += len(data)
            if self._head_bytes > _LONGEST_HEAD:
                self._refuse(MalformedRequestError("The request's headers are too long."))
        if self.cycle is None or self.cycle.response_complete:
            self._await_head()

    def _feed(self, data: bytes) -> None:
        """Java and curl offer HTTP/2, whereupon httptools stops before the body. The offer may
        be ignored, so the request is read again without it."""
        while True:
            try:
                self.parser.feed_data(data)
                return
            except httptools.HttpParserUpgrade as stop:
                if self._declined is None:
                    raise httptools.HttpParserError from None
                data, self._declined = self._declined + data[stop.args[0] :], None
                self.parser = httptools.HttpRequestParser(self)
                self.parser.set_dangerous_leniencies(lenient_data_after_close=True)

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self._head_bytes = 0

    def on_headers_complete(self) -> None:
        self._head_bytes, parser = None, self.parser
        if not parser.should_upgrade():
            self._stop_timer()
            super().on_headers_complete()
        elif (method := parser.get_method()) != b"CONNECT":
            line = b"%s %s HTTP/%s\r\n" % (method, self.url, parser.get_http_version().encode())
            kept = (b"%s: %s\r\n" % header for header in self.headers if header[0] != b"upgrade")
            self._declined = b"".join((line, *kept, b"\r\n"))

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            if self.cycle.response_complete:  # the rest of a body that was refused early
                self._stop_timer()
            super().on_message_complete()

    def on_response_complete(self) -> None:
        last = not self.pipeline
        super().on_response_complete()
        if last and self._refusal is not None:
            self._send(self._refusal)
        elif last and self._head_bytes is not None:
            self._await_head()

    def _await_head(self) -> None:
        self._timer = self._timer or self.loop.call_later(self.head_seconds, self._time_out)

    def _stop_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _time_out(self) -> None:
        if self._head_bytes is None:
            self.transport.close()
        else:
            self._refuse(RequestTimeoutError("The headers arrived too slowly. Send them again."))

    def _refuse(self, error: MarkowitzError) -> None:
        """Whole requests that came before the fault are answered first: they take effect."""
        cycle = self.cycle
        if self.pipeline or not (cycle is None or cycle.response_complete or cycle.more_body):
            if cycle.more_body:
                self.pipeline.popleft()
            self._refusal = error
        else:
            self._send(error)

    def _send(self, error: MarkowitzError) -> None:
        if self.transport.is_closing():
            return
        reply = Reply().refuse(error)
        head = (
            f"HTTP/1.1 {reply.status} {HTTPStatus(reply.status).phrase}\r\n"
            f"content-type: {MEDIA_TYPE}\r\ncontent-length: {len(reply.body)}\r\n"
            f"x-request-id: {uuid4().hex}\r\n"
            f"x-markowitz-version: {__version__}\r\nconnection: close\r\n\r\n"
        )
        self.transport.write(head.encode() + reply.body)
        self.transport.close()
