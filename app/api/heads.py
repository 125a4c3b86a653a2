"""Limits on what a connection may do before its request has been seen, and so before any key is checked."""

from __future__ import annotations

import asyncio
from http import HTTPStatus
from typing import Any, ClassVar

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from navfilter.app import metrics
from navfilter.app.api.errors import STATUS, error_text
from navfilter.app.settings import Settings
from navfilter.filters.errors import FilterError

_LINGER_SECONDS = 2  # closing on unread data would reset the connection, and lose the refusal
_FEWEST_WAITING = 64


class BoundedHeads(HttpToolsProtocol):
    """uvicorn's HTTP protocol, with a bound on the size of a head and on the time until it is complete."""

    settings: ClassVar[Settings]
    waiting: ClassVar[dict[BoundedHeads, None]]  # those with no request in progress, from the oldest

    _timer: asyncio.TimerHandle | None = None
    _in_head = True  # or between two requests
    _begun = False
    _size = 0  # bytes since the parser last gave a head or some body
    _refused = False

    @classmethod
    def under(cls, settings: Settings) -> type[BoundedHeads]:
        """The class to give uvicorn."""
        return type(cls.__name__, (cls,), {"settings": settings, "waiting": {}})

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._wait(self.settings.head_timeout_seconds)
        if len(self.waiting) > max(self.settings.max_connections, _FEWEST_WAITING):
            oldest = next(iter(self.waiting))
            oldest._stop_waiting()
            oldest.transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop_waiting()
        self._unset_keepalive_if_required()
        super().connection_lost(exc)
        self.cycle = None  # type: ignore[assignment]  # it refers back to this

    def data_received(self, data: bytes) -> None:
        most = self.settings.max_head_bytes
        while data and not self._refused and not self.transport.is_closing():
            room = most - self._size if self._in_head else len(data)
            piece, data = data[:room], data[room:]
            self._size += len(piece)
            super().data_received(piece)
            if self.transport.get_protocol() is not self:  # it has become a WebSocket
                self.parser = self.cycle = None  # type: ignore[assignment]
                return
            if self._size >= most:
                self._refuse(
                    self.settings.refusal("max_head_bytes", "the headers are too long", "head_too_large")
                )
        if self._timer is None and (self._begun or not self._answering()):
            # What is not a head is the rest of a body whose request has been refused.
            self._wait(
                self.settings.head_timeout_seconds if self._in_head else self.settings.body_timeout_seconds
            )

    def on_message_begin(self) -> None:
        self._begun = True
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        self._stop_waiting()
        self._in_head, self._begun, self._size = False, False, 0
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._size = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._in_head, self._size = True, 0
        super().on_message_complete()

    def _answering(self) -> bool:
        return self.cycle is not None and not self.cycle.response_complete

    def _wait(self, seconds: float) -> None:
        self._stop_waiting()
        self._timer = self.loop.call_later(seconds, self._expire)
        self.waiting[self] = None
        metrics.CONNECTIONS.inc()

    def _stop_waiting(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
            del self.waiting[self]
            metrics.CONNECTIONS.dec()

    def _expire(self) -> None:
        if self._answering() and not self._refused:  # the unfinished head is behind another request
            self._wait(self.settings.head_timeout_seconds)
            return
        if self._begun and not self._refused:
            self._refuse(
                self.settings.refusal("head_timeout_seconds", "the headers did not arrive", "timeout")
            )
        self.transport.close()

    def _refuse(self, error: FilterError) -> None:
        self._refused = True
        self._wait(_LINGER_SECONDS)
        if not self._answering() and not self.transport.is_closing():
            status, body = HTTPStatus(STATUS[error.code]), error_text(error)
            head = f"HTTP/1.1 {status.value} {status.phrase}\r\ncontent-type: application/json\r\nconnection: close"
            self.transport.write(f"{head}\r\ncontent-length: {len(body)}\r\n\r\n".encode() + body)
            self.transport.write_eof()
