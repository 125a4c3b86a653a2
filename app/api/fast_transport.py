"""uvicorn's WebSocket protocol, extended so that text frames bypass ASGI.

The handshake and the close go through ASGI as usual. A frame that took that way would cross a queue, a task and
a dozen layers of middleware, and be written by itself, which together cost more than filtering its epoch.
"""

from __future__ import annotations

import asyncio
import sys
from collections.abc import Iterable
from contextlib import suppress

from starlette.websockets import WebSocket
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from websockets.http11 import Request
from websockets.protocol import OPEN

from navfilter.app.api.transport import STATE_KEY, Receiver
from navfilter.app.sessions import pace

_WRITE_BYTES = 1 << 16  # a write of this size is worth its call, and lets a slow reader push back
_LOOKS = 5  # at a peer that is behind, within its patience


class FastChannel(WebSocketsSansIOProtocol):
    """A `transport.Channel` that is also the connection's protocol."""

    deliver: Receiver | None = None
    patience: float | None = None
    _failed = False

    def data_received(self, data: bytes) -> None:
        if not self._failed:
            super().data_received(data)

    def handle_parser_exception(self) -> None:
        """Send the close frame, and read on for a while: closing on unread data would reset the connection."""
        assert self.conn.close_sent is not None
        self.queue.put_nowait({"type": "websocket.disconnect", "code": self.conn.close_sent.code})
        self.transport.write(b"".join(self.conn.data_to_send()))
        self.close_sent = self._failed = True
        self.hold(False)
        self.transport.write_eof()
        self.close_timer = self.loop.call_later(self.close_timeout, self.transport.abort)

    def handle_ping(self) -> None:
        if self.writable.is_set():
            super().handle_ping()
        else:  # pongs to a peer that does not read would gather without bound
            self.conn.data_to_send()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        # Leave no cycle, which only a full garbage collection would free.
        self.deliver = None
        self.conn.parser.close()
        self.conn.parser_exc = None
        self.app_state = {}
        self.scope = {}  # type: ignore[typeddict-item]

    def handle_connect(self, event: Request) -> None:
        self.app_state = {**self.app_state, STATE_KEY: self}
        super().handle_connect(event)

    def send_receive_event_to_app(self) -> None:
        data, text = b"".join(self.frames), self.curr_msg_data_type == "text"
        if self.deliver is None or self.close_sent or (text and not data.isascii() and not _is_utf8(data)):
            super().send_receive_event_to_app()
        else:
            self.frames = []
            self.deliver(data if text else None)

    def hold(self, held: bool) -> None:
        if held != self.read_paused and not self.transport.is_closing():
            self.read_paused = held
            (self.transport.pause_reading if held else self.transport.resume_reading)()

    @property
    def open(self) -> bool:
        return self.conn.state is OPEN and not self.transport.is_closing()

    async def send_texts(self, texts: Iterable[bytes]) -> None:
        size = 0
        for text in texts:
            if not size and not await self._ready():
                return
            self.conn.send_text(text)
            if (size := size + len(text)) >= _WRITE_BYTES:
                self.transport.write(b"".join(self.conn.data_to_send()))
                size = 0
        if size:
            self.transport.write(b"".join(self.conn.data_to_send()))

    async def send_array(self, parts: list[bytes]) -> None:
        if len(parts) < 2:
            await self.send_texts([b"[%b]" % b"".join(parts)])
            return
        parts.reverse()
        mark = b"["
        while parts and await self._ready():  # in fragments, so that no step is long
            part = parts.pop()
            send = self.conn.send_text if mark == b"[" else self.conn.send_continuation
            send(b"%b%b%b" % (mark, part, b"" if parts else b"]"), fin=not parts)
            self.transport.write(b"".join(self.conn.data_to_send()))
            mark = b","
            await pace()

    async def hears(self, websocket: WebSocket) -> bool:
        return bool((await websocket.receive())["type"] == "websocket.receive")

    async def _ready(self) -> bool:
        """Wait until the peer has room. False if it has left."""
        idle = 0
        while not self.writable.is_set():
            before = self._unsent()
            with suppress(TimeoutError):
                async with asyncio.timeout(self.patience and self.patience / _LOOKS):
                    await self.writable.wait()
                break
            idle = idle + 1 if self._unsent() >= before else 0
            if idle == _LOOKS:
                raise TimeoutError
        return self.open

    def _unsent(self) -> int:
        """The bytes that the peer has not taken, with the kernel's: it wakes a writer only for megabytes."""
        size = self.transport.get_write_buffer_size()
        if sys.platform == "linux" and not self.transport.is_closing():
            import fcntl
            import termios

            with suppress(OSError):
                queued = fcntl.ioctl(
                    self.transport.get_extra_info("socket").fileno(), termios.TIOCOUTQ, bytes(4)
                )
                size += int.from_bytes(queued, sys.byteorder)
        return size


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True
