"""The two WebSockets: `stream` takes epochs and answers them, and `watch` follows a session.

Each has one task that waits for the peer to leave, and one that sends.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from contextlib import aclosing, suppress
from itertools import islice
from typing import Annotated, Any

import orjson
from fastapi import APIRouter, Query, WebSocket, WebSocketDisconnect

from navfilter.app import metrics
from navfilter.app.api.errors import STATUS, error_text
from navfilter.app.api.exchange import decode_epochs, open_session, service_of
from navfilter.app.api.queries import Streaming, Watching
from navfilter.app.api.transport import Channel, channel_of
from navfilter.app.sessions import Session, pace
from navfilter.app.settings import Settings
from navfilter.app.stores import Gone, StoreError
from navfilter.filters import FilterError

logger = logging.getLogger(__name__)

router = APIRouter(prefix="/v1/sessions/{id}")

SUBPROTOCOL = "navfilter"
RESUME = 1013  # "try again later"
DELETED = 4404

_INBOX_FRAMES = 1024
_INBOX_BYTES = 1 << 20
_CLOSE_SECONDS = 120  # a close frame queues behind what the peer has not read

Frame = bytes | FilterError


class _Close(Exception):
    def __init__(self, code: int, reason: str) -> None:
        self.code = code
        self.reason = reason


class _Inbox:
    """Frames that wait for the filter. While it is full the socket is not read, and TCP slows the writer."""

    __slots__ = ("_channel", "_settings", "_size", "_sleeper", "ended", "frames")

    def __init__(self, channel: Channel, settings: Settings) -> None:
        self.frames: deque[Frame] = deque()
        self.ended = False
        self._channel = channel
        self._settings = settings
        self._size = 0
        self._sleeper: asyncio.Future[None] | None = None
        channel.deliver = self._put

    def _full(self) -> bool:
        return len(self.frames) >= _INBOX_FRAMES or self._size >= _INBOX_BYTES

    def _put(self, data: bytes | None) -> None:
        if data is None:
            self.frames.append(FilterError("binary_frame", "this is a binary frame; send JSON as text"))
        elif len(data) > self._settings.max_frame_bytes:
            self.frames.append(
                self._settings.refusal("max_frame_bytes", f"the frame has {len(data):,} bytes")
            )
        else:
            self.frames.append(data)
            self._size += len(data)
        if self._full():
            self._channel.hold(True)
        self._wake()

    def take(self) -> Frame:
        frame = self.frames.popleft()
        if isinstance(frame, bytes):
            self._size -= len(frame)
        if self._channel.read_paused and not self._full():
            self._channel.hold(False)
        return frame

    def end(self) -> None:
        """Take no more. What still comes is read and dropped, so that the peer's close is seen."""
        self.ended = True
        self._channel.deliver = lambda _: None
        self._channel.hold(False)
        self._wake()

    def news(self) -> asyncio.Future[None]:
        """Done at the next frame, or at the end."""
        self._sleeper = asyncio.get_running_loop().create_future()
        return self._sleeper

    def _wake(self) -> None:
        if self._sleeper and not self._sleeper.done():
            self._sleeper.set_result(None)
        self._sleeper = None


class _Socket:
    def __init__(self, websocket: WebSocket, session: Session, query: Watching) -> None:
        self.websocket = websocket
        self.channel = channel_of(websocket)
        self.send = self.channel.send_texts
        self.session = session
        self.settings = service_of(websocket).settings
        self.fields = query.kept
        self.until = session.seq
        self.after = self.until if query.after is None else query.after

    async def greet(self) -> None:
        offered = SUBPROTOCOL in self.websocket.scope.get("subprotocols", ())
        await self.websocket.accept(SUBPROTOCOL if offered else None)
        hello = {"type": "hello", "seq": self.until, "states": self.session.model.states}
        await self.send([orjson.dumps(hello)])

    async def hears(self) -> bool:
        """Wait for a frame that no inbox takes. False once the peer has left."""
        return await self.channel.hears(self.websocket)

    async def sending(self, work: Callable[[], Awaitable[None]]) -> None:
        """Run the sending task's work, and close the socket with the reason why it could not go on."""
        try:
            await work()
            return
        except _Close as close:
            code, reason = close.code, close.reason
        except StoreError as error:
            code, reason = DELETED if isinstance(error, Gone) else RESUME, f"{error.code}: {error}"
        except Exception:
            logger.exception("a socket failed", extra=self.session.history.names)
            code, reason = 1011, "internal: the server has met a fault of its own, and has logged it"
        with suppress(WebSocketDisconnect, RuntimeError, OSError):
            async with asyncio.timeout(_CLOSE_SECONDS):
                await self.websocket.close(code, reason.encode()[:123].decode(errors="ignore"))


class _Stream(_Socket):
    def __init__(self, websocket: WebSocket, session: Session, query: Streaming) -> None:
        super().__init__(websocket, session, query)
        self.inbox = _Inbox(self.channel, self.settings)
        self._halt = query.halt

    async def answer(self) -> None:
        try:
            async with aclosing(self.session.runs(self.after, self.until)) as missed:
                async for run in missed:
                    await self.send(run.frames(self.fields))
                    if not self.channel.open:
                        break
            while self.inbox.frames or not self.inbox.ended:
                await (self._answer_waiting() if self.inbox.frames else self.inbox.news())
        finally:
            self.inbox.end()

    async def _answer_waiting(self) -> None:
        """Answer the frames that are waiting with one pass of the filter and one commit."""
        session, most = self.session, 4 * self.session.history.slice
        epochs: list[Any] = []
        shapes: list[int | FilterError | None] = []  # an array's length, a refused frame, or a lone epoch
        while self.inbox.frames and len(epochs) < most and len(shapes) < most:
            frame = self.inbox.take()
            try:
                if isinstance(frame, FilterError):
                    raise frame
                content = await decode_epochs(frame, session.model, self.settings)
            except FilterError as error:
                shapes.append(error)
                await pace()
                continue
            if isinstance(content, list):
                shapes.append(len(content))
                epochs += content
            else:
                shapes.append(None)
                epochs.append(content)
        fault, replies = await self._submit(epochs)
        if shapes.count(None) == len(shapes):
            await self.send(replies)
        else:
            rest = iter(replies)
            await self.send([_shaped(shape, rest) for shape in shapes])
        if isinstance(fault, Gone) or (fault and self._halt and STATUS.get(fault.code, 0) > 500):
            raise fault

    async def _submit(self, epochs: list[Any]) -> tuple[StoreError | None, list[bytes]]:
        fault = None
        outcomes: list[Any] = []
        try:
            outcomes += await self.session.submit(epochs, self.fields, atomic=False) if epochs else []
        except StoreError as error:
            fault, outcomes = error, [error] * len(epochs)
        for place, outcome in enumerate(outcomes):
            if not isinstance(outcome, bytes):
                outcomes[place] = error_text(outcome, epochs[place])
                await pace()
        return fault, outcomes


def _shaped(shape: int | FilterError | None, replies: Iterator[bytes]) -> bytes:
    if shape is None:
        return next(replies)
    return b"[%b]" % b",".join(islice(replies, shape)) if isinstance(shape, int) else error_text(shape)


class _Watch(_Socket):
    async def follow(self) -> None:
        async with aclosing(self.session.watch(self.after)) as runs:
            async for run in runs:
                try:
                    async with asyncio.timeout(self.settings.watcher_timeout_seconds):
                        await self.send(run.frames(self.fields))
                except TimeoutError:
                    metrics.SLOW_WATCHERS.inc()
                    reason = "too_slow: you stopped reading; reconnect with ?after= the last seq you have"
                    raise _Close(RESUME, reason) from None
                await pace()

    async def refuse(self) -> None:
        await self.send(
            [error_text(FilterError("read_only", "this socket only watches; send epochs to /stream"))]
        )
        await pace()


@router.websocket("/stream")
async def stream(websocket: WebSocket, id: str, query: Annotated[Streaming, Query()]) -> None:
    async with open_session(websocket, id) as session:
        socket = _Stream(websocket, session, query)
        await socket.greet()
        answering = asyncio.create_task(socket.sending(socket.answer))
        try:
            while await socket.hears():
                pass
        finally:
            socket.inbox.end()
            await answering  # what arrived before the peer left is still stored


@router.websocket("/watch")
async def watch(websocket: WebSocket, id: str, query: Annotated[Watching, Query()]) -> None:
    async with open_session(websocket, id) as session:
        socket = _Watch(websocket, session, query)
        await socket.greet()
        following = asyncio.create_task(socket.sending(socket.follow))
        try:
            while await socket.hears():
                await socket.refuse()
        finally:
            following.cancel()
            await asyncio.wait([following])
