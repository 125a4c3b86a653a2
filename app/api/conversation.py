"""What a WebSocket does once it is open. Each has one task that waits for the peer to leave, and one that sends."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing, suppress
from typing import Any, cast

import orjson
from fastapi import WebSocket, WebSocketDisconnect

from navfilter.app import metrics
from navfilter.app.api import binary
from navfilter.app.api.errors import STATUS, error_text
from navfilter.app.api.exchange import (
    caller_of,
    decode_epoch,
    decode_epochs,
    joined,
    memory_for,
    separated,
    service_of,
)
from navfilter.app.api.inbox import Binary, Frame, Inbox
from navfilter.app.api.transport import channel_of
from navfilter.app.memory import SMALL
from navfilter.app.sessions import Fields, LiveLog, pace
from navfilter.app.stores import Gone, StoreError
from navfilter.filters import FilterError, Model

logger = logging.getLogger(__name__)

SUBPROTOCOL = "navfilter"
STOPPING = 1012
RESUME = 1013  # "try again later"
DELETED = 4404

_SHORT = SMALL // 64  # bytes of an epoch that is answered without reserving memory
_CLOSE_SECONDS = 120  # a close frame queues behind what the peer has not read
_FAREWELL = STOPPING, "stopping: reconnect, and resend what was not answered"
_TOO_SLOW = RESUME, "too_slow: you stopped reading; reconnect, to a session with ?after= your last seq"

Close = tuple[int, str]
Source = AsyncGenerator[list[bytes] | Model]


class _Socket:
    def __init__(self, websocket: WebSocket, live: LiveLog[Any]) -> None:
        self.websocket = websocket
        self.channel = channel_of(websocket)
        self.service = service_of(websocket)
        self.live = live
        self.leaving = False

    async def greet(self, seq: int, **more: object) -> None:
        """Accept the connection, and send `hello`."""
        offered = SUBPROTOCOL in self.websocket.scope.get("subprotocols", ())
        await self.websocket.accept(SUBPROTOCOL if offered else None)
        hello = {"type": "hello", "seq": seq, "states": self.live.model.states, **more}
        await self.channel.send_texts([orjson.dumps(hello)])

    async def _sending(self, work: Callable[[], Awaitable[Close | None]]) -> None:
        """Run the sending task's work, and close the socket with the reason why it could not go on."""
        try:
            close = await work()
        except StoreError as error:
            close = _close_for(error)
        except Exception:
            logger.exception("a socket failed", extra=self.live.basis.names)
            close = 1011, "internal: the server has met a fault of its own, and has logged it"
        if close:
            with suppress(WebSocketDisconnect, RuntimeError, OSError):
                async with asyncio.timeout(_CLOSE_SECONDS):
                    await self.websocket.close(close[0], close[1].encode()[:123].decode(errors="ignore"))


def _close_for(error: StoreError) -> Close:
    return DELETED if isinstance(error, Gone) else RESUME, f"{error.code}: {error}"


class Stream(_Socket):
    """Takes epochs and answers them."""

    def __init__(self, websocket: WebSocket, live: LiveLog[Any], fields: Fields, halt: bool) -> None:
        super().__init__(websocket, live)
        self._inbox = Inbox(self.channel, self.service.settings, self.service.turnstile)
        self._fields = fields
        self._halt = halt

    async def run(self, missed: Source | None = None) -> None:
        """Send what was `missed`, and then answer until the peer leaves."""
        answering = asyncio.create_task(self._sending(lambda: self._answer(missed)))
        self.service.sockets.add(self._leave)
        try:
            while await self.channel.hears(self.websocket):
                pass
        finally:
            self._inbox.end()
            try:
                await answering  # what arrived before the peer left is still stored
            finally:
                self.service.sockets.remove(self._leave)

    def _leave(self) -> None:
        self.leaving = True
        self._inbox.end()

    async def _answer(self, missed: Source | None) -> Close | None:
        inbox = self._inbox
        try:
            if missed:
                async with aclosing(missed):
                    async for frames in missed:
                        assert isinstance(frames, list)
                        await self.channel.send_texts(frames)
                        if self.leaving or not self.channel.open:
                            break
            while (inbox.frames or not inbox.ended) and not self.leaving:
                if not inbox.frames:
                    await inbox.news()
                elif close := await self._answer_waiting():
                    return close
                elif inbox.frames:
                    await pace()
            return _FAREWELL if self.leaving else None
        finally:
            inbox.end()

    def _answer_waiting(self) -> Awaitable[Close | None]:
        """Answer the frames that are waiting with one pass of the filter and one commit."""
        basis = self.live.basis
        frames = self._inbox.take(4 * basis.slice)
        data, arrived = frames[0]
        if isinstance(data, Binary):
            return self._answer_binaries(frames)
        if (
            len(frames) == 1
            and basis.small
            and type(data) is bytes
            and len(data) < _SHORT
            and data[:1] == b"{"
        ):
            return self._answer_epoch(data, arrived)
        return self._answer_texts(frames)

    async def _answer_epoch(self, data: bytes, arrived: float) -> Close | None:
        epoch = None
        try:
            epoch = decode_epoch(data, arrived, self.service.settings)
            (reply,) = await self.live.submit([epoch], self._fields, False)
        except (FilterError, StoreError) as error:
            await self.channel.send_texts([error_text(error, epoch)])
            return self._close_after(error)
        await self.channel.send_texts((reply if isinstance(reply, bytes) else error_text(reply, epoch),))
        return None

    async def _answer_texts(self, frames: list[Frame]) -> Close | None:
        size = memory_for(b"".join([data for data, _ in frames if isinstance(data, bytes)]), self.live.model)
        with await self.service.pending.reserve(caller_of(self.websocket).owner, size):
            return await self._answer_frames(frames)

    async def _answer_binaries(self, frames: list[Frame]) -> Close | None:
        streams = [(data.data, arrived) for data, arrived in frames if isinstance(data, Binary)]
        owner = caller_of(self.websocket).owner
        async with aclosing(binary.answers(streams, self.live, self._fields, self.service, owner)) as answers:
            async for answer in answers:
                if isinstance(answer, list):
                    await self.channel.send_long(answer, text=False)
                    continue
                await self.channel.send_texts([error_text(answer, index=getattr(answer, "index", None))])
                if close := self._close_after(answer):
                    return close
        return None

    def _close_after(self, error: FilterError | StoreError) -> Close | None:
        if isinstance(error, Gone) or (
            isinstance(error, StoreError) and self._halt and STATUS.get(error.code, 0) > 500
        ):
            return _close_for(error)
        return None

    async def _answer_frames(self, frames: list[Frame]) -> Close | None:
        epochs: list[Any] = []
        shapes: list[int | bytes | None] = []  # an array's length, a frame's error, or a lone epoch
        for data, arrived in frames:
            if shapes:
                await pace()
            if isinstance(data, FilterError):
                shapes.append(error_text(data))
                continue
            assert isinstance(data, bytes)
            try:
                content = await decode_epochs(data, arrived, self.live.model, self.service.settings)
            except FilterError as error:
                shapes.append(error_text(error))
                continue
            shapes.append(len(content) if isinstance(content, list) else None)
            epochs += content if isinstance(content, list) else [content]
        close, replies = await self._submit(epochs)
        if shapes.count(None) == len(shapes):
            await self.channel.send_texts(replies)
        else:
            await self._send_shaped(shapes, replies)
        return close

    async def _submit(self, epochs: list[Any]) -> tuple[Close | None, list[bytes]]:
        close = None
        outcomes: list[Any]
        try:
            outcomes = await self.live.submit(epochs, self._fields, atomic=False) if epochs else []
        except StoreError as error:
            outcomes = [StoreError(error.code, error.message)] * len(epochs)
            close = self._close_after(error)
        for place, outcome in enumerate(outcomes):
            if not isinstance(outcome, bytes):
                outcomes[place] = error_text(outcome, epochs[place])
                await pace()
        return close, cast(list[bytes], outcomes)

    async def _send_shaped(self, shapes: list[int | bytes | None], replies: list[bytes]) -> None:
        texts: list[bytes] = []
        for shape in shapes:
            if isinstance(shape, bytes):
                texts.append(shape)
            elif shape is None:
                texts.append(replies.pop(0))
            else:
                own = replies[:shape]
                del replies[:shape]
                if len(parts := await joined(own)) < 2:
                    texts.append(b"[%b]" % b"".join(parts))
                else:
                    await self.channel.send_texts(texts)
                    long: list[bytes | memoryview] = [b"[", *separated(parts), b"]"]
                    parts.clear()  # so that each is freed once it has been sent
                    await self.channel.send_long(long, text=True)
                    texts = []
        await self.channel.send_texts(texts)


class Watch(_Socket):
    """Only sends."""

    async def run(self, source: Source) -> None:
        """Send all that `source` yields, until the peer leaves."""

        def leave() -> None:
            self.leaving = True
            following.cancel()

        following = asyncio.create_task(self._sending(lambda: self._follow(source)))
        self.service.sockets.add(leave)
        refusal = FilterError("read_only", "this socket only watches; send epochs to /stream")
        try:
            while await self.channel.hears(self.websocket):
                with suppress(TimeoutError):
                    await self.channel.send_texts([error_text(refusal)])
                await pace()
        finally:
            self.service.sockets.remove(leave)
            self.leaving = False
            following.cancel()
            await asyncio.wait([following])

    async def _follow(self, source: Source) -> Close | None:
        self.channel.patience = self.service.settings.watcher_timeout_seconds
        try:
            async with aclosing(source):
                async for news in source:
                    if isinstance(news, Model):
                        news = [orjson.dumps({"type": "model", "model": news.to_dict()})]
                    await self.channel.send_texts(news)
                    await pace()
        except TimeoutError:
            metrics.SLOW_WATCHERS.inc()
            return _TOO_SLOW
        except asyncio.CancelledError:
            pass  # this task's own end: it is not raised on, since a cancelled task would hold its frames
        return _FAREWELL if self.leaving else None
