"""uvicorn's WebSocket protocol, extended so that text frames bypass ASGI.

The handshake and the close go through ASGI as usual. A frame that took that way would cross a queue, a task and
a dozen layers of middleware, and be written by itself, which together cost more than filtering its epoch. So does
websockets' parser, which is left every frame but a sound message that has arrived in one piece.
"""

from __future__ import annotations

import asyncio
import struct
import sys
from collections.abc import Iterable
from contextlib import suppress

from starlette.websockets import WebSocket
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from websockets.frames import Frame, apply_mask  # type: ignore[attr-defined]
from websockets.http11 import Request
from websockets.protocol import OPEN

from navfilter.app.api.transport import STATE_KEY, Receiver
from navfilter.app.sessions import pace

_WRITE_BYTES = 1 << 16  # a write of this size is worth its call, and lets a slow reader push back
_LONG_WRITE_BYTES = 1 << 19
_MOST_BUFFERED = 1 << 24
_LOOKS = 5  # at a peer that is behind, within its patience

# RFC 6455, 5.2: the first byte of a whole message, and the bit of the second that says it is masked.
_TEXT, _BINARY, _MASKED = 0x81, 0x82, 0x80
_SHORT, _MEDIUM, _LONG = (struct.Struct(layout).pack for layout in ("!BB", "!BBH", "!BBQ"))


class FastChannel(WebSocketsSansIOProtocol):
    """A `transport.Channel` that is also the connection's protocol."""

    deliver: Receiver | None = None
    patience: float | None = None
    _failed = False
    _pong: bytes | None = None  # while a frame is half sent, what is to follow it
    _begun = b""  # a frame's header that has not all arrived
    _owed = 0  # bytes of the frame that websockets is parsing

    def data_received(self, data: bytes) -> None:
        if not self.handshake_initiated:
            super().data_received(data)
            return
        if self._begun:
            data, self._begun = self._begun + data, b""
        at, size = 0, len(data)
        while at < size and not self._failed:
            if not self._owed:
                second = data[at + 1] if at + 1 < size else 0
                length = second & 0x7F
                key = at + (2 if length < 126 else 4 if length == 126 else 10)
                if (start := key + 4 * (second >= _MASKED)) > size:
                    self._begun = data[at:]
                    return
                end = start + (length if length < 126 else int.from_bytes(data[at + 2 : key]))
                if end <= size and start > key and self._took(data[at], data[start:end], data[key:start]):
                    at = end
                    continue
                self._owed = end - at
            piece = data[at : at + self._owed]
            at, self._owed = at + len(piece), self._owed - len(piece)
            super().data_received(piece)

    def _took(self, first: int, masked: bytes, key: bytes) -> bool:
        """Deliver a frame if it is a whole message that nothing is wrong with."""
        return (
            (first == _TEXT or first == _BINARY)
            and not self.frames  # of a fragmented message
            and len(masked) <= self.config.ws_max_size
            and self.conn.state is OPEN
            and self._delivered(apply_mask(masked, key), first == _TEXT)
        )

    def _delivered(self, data: bytes, text: bool) -> bool:
        if self.deliver is None or self.close_sent or (text and not data.isascii() and not _is_utf8(data)):
            return False
        self.deliver(data, text)
        return True

    def handle_parser_exception(self) -> None:
        """Send the close frame, and read on for a while: closing on unread data would reset the connection."""
        assert self.conn.close_sent is not None
        if self._cut_short():
            return
        self.queue.put_nowait({"type": "websocket.disconnect", "code": self.conn.close_sent.code})
        self.transport.write(b"".join(self.conn.data_to_send()))
        self.close_sent = self._failed = True
        self.hold(False)
        self.transport.write_eof()
        self.close_timer = self.loop.call_later(self.close_timeout, self.transport.abort)

    def handle_ping(self) -> None:
        if self._pong is not None:
            self._pong = b"".join(self.conn.data_to_send()) or self._pong
        elif self.transport.get_write_buffer_size() < _MOST_BUFFERED:
            super().handle_ping()
        else:  # pongs to a peer that does not read would gather without bound
            self.conn.data_to_send()

    def send_keepalive_ping(self) -> None:
        if self._pong is None:
            super().send_keepalive_ping()
        else:
            self.schedule_ping()

    def handle_close(self, event: Frame) -> None:
        if not self._cut_short():
            super().handle_close(event)

    def shutdown(self) -> None:
        if self._pong is None:
            super().shutdown()
        self._cut_short()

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
        if self._delivered(b"".join(self.frames), self.curr_msg_data_type == "text"):
            self.frames = []
        else:
            super().send_receive_event_to_app()

    def hold(self, held: bool) -> None:
        if held != self.read_paused and not self.transport.is_closing():
            self.read_paused = held
            (self.transport.pause_reading if held else self.transport.resume_reading)()

    @property
    def open(self) -> bool:
        return self.conn.state is OPEN and not self.transport.is_closing()

    async def send_texts(self, texts: Iterable[bytes]) -> None:
        size, parts = 0, list[bytes]()
        for text in texts:
            if not (size or (self.open if self.writable.is_set() else await self._ready())):
                return
            parts += _header(_TEXT, len(text)), text
            if (size := size + 2 + len(text)) >= _WRITE_BYTES:
                self.transport.write(b"".join(parts))
                size, parts = 0, []
        if size:
            self.transport.write(b"".join(parts))

    async def send_long(self, parts: list[bytes | memoryview], text: bool) -> None:
        if not await self._ready():
            return
        parts.insert(0, _header(_TEXT if text else _BINARY, sum(map(len, parts))))
        parts.reverse()
        self._pong = b""
        while parts and await self._ready():  # a few parts at a time, so that no step is long
            some = [parts.pop()]
            size = len(some[0])
            while parts and (size := size + len(parts[-1])) <= _LONG_WRITE_BYTES:
                some.append(parts.pop())
            self.transport.writelines(some)
            await pace()
        if self._pong and self.open:
            self.transport.write(self._pong)
        self._pong = None

    async def hears(self, websocket: WebSocket) -> bool:
        return bool((await websocket.receive())["type"] == "websocket.receive")

    def _cut_short(self) -> bool:
        """Drop the connection if a frame is half sent, since no close frame could follow."""
        if self._pong is not None:
            self.transport.abort()
        return self._pong is not None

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


def _header(first: int, size: int) -> bytes:
    return (
        _SHORT(first, size)
        if size < 126
        else _LONG(first, 127, size)
        if size >> 16
        else _MEDIUM(first, 126, size)
    )


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True
