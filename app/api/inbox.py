"""Frames that wait for the filter."""

from __future__ import annotations

import asyncio
from collections import deque
from typing import NamedTuple, TypeAlias

from navfilter.app.api.transport import Channel
from navfilter.app.sessions.arrival import now
from navfilter.app.sessions.pacing import Turnstile
from navfilter.app.settings import Settings
from navfilter.filters import FilterError

_MOST_FRAMES = 1024
_MOST_BYTES = 1 << 20


class Binary(NamedTuple):
    data: bytes


Frame: TypeAlias = tuple[bytes | Binary | FilterError, float]  # with the time of its arrival


class Inbox:
    """While it is full the socket is not read, and TCP slows the writer."""

    __slots__ = ("_channel", "_loop", "_settings", "_size", "_sleeper", "_turnstile", "ended", "frames")

    def __init__(self, channel: Channel, settings: Settings, turnstile: Turnstile) -> None:
        self.frames: deque[Frame] = deque()
        self.ended = False
        self._channel = channel
        self._loop = asyncio.get_running_loop()
        self._settings = settings
        self._turnstile = turnstile
        self._size = 0
        self._sleeper: asyncio.Future[None] | None = None
        channel.deliver = self._put

    def take(self, most: int) -> list[Frame]:
        """The oldest frames: those of text until they hold about `most` epochs, or else binary ones."""
        if len(self.frames) == 1 and not self._channel.read_paused:
            self._size = 0
            return [self.frames.popleft()]
        frames: list[Frame] = []
        size, binary = 0, type(self.frames[0][0]) is Binary
        while (
            self.frames and most > 0 and size < _MOST_BYTES and (type(self.frames[0][0]) is Binary) == binary
        ):
            frames.append(frame := self.frames.popleft())
            most -= 1
            if isinstance(data := frame[0], bytes):
                size += len(data)
                if self.frames and not data.startswith(b"{"):
                    most -= data.count(b'"t"')
            elif isinstance(data, Binary):
                size += len(data.data)
        self._size -= size
        if self._channel.read_paused and len(self.frames) < _MOST_FRAMES and self._size < _MOST_BYTES:
            self._channel.hold(False)
        return frames

    def end(self) -> None:
        """Take no more. What still comes is read and dropped, so that the peer's close is seen."""
        self.ended = True
        self._channel.deliver = lambda *_: None
        self._channel.hold(False)
        self._wake()

    def news(self) -> asyncio.Future[None]:
        """Done at the next frame, or at the end."""
        self._sleeper = self._loop.create_future()
        return self._sleeper

    def _put(self, data: bytes, text: bool) -> None:
        content: bytes | Binary | FilterError
        if len(data) > self._settings.max_frame_bytes:
            content = self._settings.refusal("max_frame_bytes", f"the frame has {len(data):,} bytes")
        else:
            content = data if text else Binary(data)
            self._size += len(data)
        self.frames.append((content, now()))
        if len(self.frames) >= _MOST_FRAMES or self._size >= _MOST_BYTES:
            self._channel.hold(True)
        self._wake()

    def _wake(self) -> None:
        if self._sleeper:
            self._turnstile.wake(self._sleeper)
            self._sleeper = None
