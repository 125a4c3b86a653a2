"""uvicorn's WebSocket protocol, extended so that text frames bypass ASGI.

The handshake and the close go through ASGI as usual. A frame that took that way would cross a queue, a task and
a dozen layers of middleware, and be written by itself, which together cost more than filtering its epoch.
"""

from __future__ import annotations

from collections.abc import Iterable

from starlette.websockets import WebSocket
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from websockets.http11 import Request
from websockets.protocol import OPEN

from navfilter.app.api.transport import STATE_KEY, Receiver

_WRITE_BYTES = 1 << 16  # a write of this size is worth its call, and lets a slow reader push back


class FastChannel(WebSocketsSansIOProtocol):
    """A `transport.Channel` that is also the connection's protocol."""

    deliver: Receiver | None = None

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
            if not size:
                await self.writable.wait()
                if not self.open:
                    return
            self.conn.send_text(text)
            if (size := size + len(text)) >= _WRITE_BYTES:
                self.transport.write(b"".join(self.conn.data_to_send()))
                size = 0
        if size:
            self.transport.write(b"".join(self.conn.data_to_send()))

    async def hears(self, websocket: WebSocket) -> bool:
        return bool((await websocket.receive())["type"] == "websocket.receive")


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True
