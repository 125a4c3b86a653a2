"""The frames of a WebSocket, over plain ASGI or, with a uvicorn that `fast_transport` knows, around it."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterable
from importlib.metadata import version
from typing import Any, Protocol

from starlette.websockets import WebSocket, WebSocketDisconnect

STATE_KEY = "navfilter.channel"
KNOWN_UVICORNS = ("0.58.",)  # add a version once the tests pass with it here

Receiver = Callable[[bytes, bool], None]


class Channel(Protocol):
    """What a socket's route needs of its connection."""

    deliver: Receiver | None  # if set, it is given each message as it arrives, and whether it is text
    patience: float | None  # if set, sending raises TimeoutError once the peer has taken nothing for so long

    @property
    def read_paused(self) -> bool:
        """Whether reading is held."""

    @property
    def open(self) -> bool:
        """Whether frames can still be sent."""

    def hold(self, held: bool) -> None:
        """Stop reading from the peer, or read on."""

    async def send_texts(self, texts: Iterable[bytes]) -> None:
        """Send a frame for each. Waits while the peer is behind. Once it has left, this does nothing."""

    async def send_long(self, parts: list[bytes | memoryview], text: bool) -> None:
        """Send the parts as one frame, of text or binary. The list may be emptied."""

    async def hears(self, websocket: WebSocket) -> bool:
        """Wait for a message that `deliver` does not take. False once the peer has left."""


class PlainChannel:
    """A `Channel` that uses nothing but ASGI."""

    def __init__(self, websocket: WebSocket) -> None:
        self.deliver: Receiver | None = None
        self.patience: float | None = None
        self.open = True
        self._websocket = websocket
        self._reading = asyncio.Event()
        self._reading.set()

    @property
    def read_paused(self) -> bool:
        return not self._reading.is_set()

    def hold(self, held: bool) -> None:
        (self._reading.clear if held else self._reading.set)()

    async def send_texts(self, texts: Iterable[bytes]) -> None:
        for text in texts:
            await self._send({"type": "websocket.send", "text": text.decode()})

    async def send_long(self, parts: list[bytes | memoryview], text: bool) -> None:
        data = b"".join(parts)
        await (self.send_texts([data]) if text else self._send({"type": "websocket.send", "bytes": data}))

    async def _send(self, message: dict[str, Any]) -> None:
        if self.open:
            async with asyncio.timeout(self.patience):
                try:
                    await self._websocket.send(message)
                except (WebSocketDisconnect, RuntimeError, OSError):
                    self.open = False

    async def hears(self, websocket: WebSocket) -> bool:
        while (message := await websocket.receive())["type"] == "websocket.receive":
            if self.deliver is None:
                return True
            text = message.get("text")
            self.deliver(message["bytes"] if text is None else text.encode(), text is not None)
            await self._reading.wait()
        self.open = False
        return False


def channel_of(websocket: WebSocket) -> Channel:
    """The connection's own fast channel, if the server made one, or else a plain one."""
    channel: Channel = websocket.scope.get("state", {}).pop(STATE_KEY, None) or PlainChannel(websocket)
    return channel


def socket_protocol(plain: bool) -> Any:
    """What to give uvicorn as `ws`."""
    if plain or not version("uvicorn").startswith(KNOWN_UVICORNS):
        return "auto"
    from navfilter.app.api.fast_transport import FastChannel

    return FastChannel
