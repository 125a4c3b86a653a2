"""A stream that outlasts its connections. Both clients are thin layers over it."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import orjson
from websockets.asyncio.client import ClientConnection
from websockets.exceptions import ConnectionClosed

from navfilter.app.client import tables
from navfilter.app.client.transport import (
    TRANSIENT,
    Backoff,
    Endpoint,
    Json,
    ServiceError,
    encode,
    history_lost,
    refusal,
    session_path,
)

if TYPE_CHECKING:
    import polars as pl

Deliver: TypeAlias = Callable[[Json | Exception], object]

WINDOW = 2000  # epochs that a pipeline sends ahead of the replies taken from it
_FRAME_EPOCHS = 200
_FRAME_BYTES = 1 << 16


class Prepared(NamedTuple):
    text: bytes
    seq: int | None  # 0 for one that the server is going to refuse
    target: str | None


def prepared(epoch: Mapping[str, Any]) -> Prepared:
    """Encode at once, in the caller's thread: the caller may change the dictionary for its next epoch."""
    seq, target = epoch.get("seq"), epoch.get("target")
    target = target if isinstance(target, str) else None
    if seq is None:
        return Prepared(encode({key: value for key, value in epoch.items() if key != "seq"}), None, target)
    return Prepared(encode(epoch), int(seq) if hasattr(seq, "__index__") and 0 < seq <= 2**53 else 0, target)


class _Pending(NamedTuple):
    text: bytes
    numbered_here: bool
    deliver: Deliver
    reaches: dict[str | None, int] | None = None  # for a binary frame, each target's last seq


class Link:
    """A session's or a fleet's stream. Every epoch has a seq and is kept until it is answered, so resending is safe."""

    def __init__(
        self, endpoint: Endpoint, id: str, fields: Collection[str] | None, fleet: bool = False
    ) -> None:
        self.seq = 0
        self.states: list[str] = []
        self._endpoint, self._path, self._fields = endpoint, session_path(id, "/stream", fleet), fields
        self._fleet = fleet
        # By target, or under None for a session: the last seq given out, and the last known to be stored.
        self._numbered: dict[str | None, int] = {}
        self._stored: dict[str | None, int] = {}
        self._unsent: deque[_Pending] = deque()
        self._sent: deque[list[_Pending]] = deque()  # frame by frame
        self._work = asyncio.Event()
        self._backoff = Backoff(endpoint.retry_for)
        self._end: Exception | None = None

    async def open(self) -> None:
        """A server that is not there is reported at once. One whose store is away is waited for."""
        while True:
            try:
                connection, hello = await self._connect()
                break
            except ServiceError as fault:
                if fault.code != "store_unavailable":
                    raise
                await self._backoff.wait(fault)
        self._backoff.progress()
        self.seq, self.states = hello["seq"], hello["states"]
        self._numbered, self._stored = self._seqs(hello), self._seqs(hello)
        self._task = asyncio.create_task(self._run(connection))

    async def close(self) -> None:
        """End the stream. Epochs that are not answered get the error `closed`."""
        await asyncio.sleep(0)  # a task that is cancelled before it starts would not close its connection
        self._task.cancel()
        await asyncio.wait([self._task])

    def submit(self, epoch: Prepared, deliver: Deliver) -> None:
        """Queue an epoch. `deliver` gets its reply or, if the stream ends first, the cause."""
        if self._end:
            deliver(self._end)
            return
        text, target = epoch.text, epoch.target if self._fleet else None
        last = self._numbered.get(target, 0)
        last = self._numbered[target] = last + 1 if epoch.seq is None else max(last, epoch.seq)
        if epoch.seq is None:
            text = b'{"seq":%d%b%b' % (last, b"" if text == b"{}" else b",", text[1:])
        self.seq = self.seq + 1 if self._fleet else last
        self._unsent.append(_Pending(text, epoch.seq is None, deliver))
        self._work.set()

    def submit_table(self, table: pl.DataFrame, deliver: Deliver) -> None:
        """Queue a data frame, to go as one binary frame. The reply is an error, or has `arrow`, its bytes."""
        if self._end:
            deliver(self._end)
            return
        try:
            data, reaches = tables.encode(table, self._numbered, self._fleet)
        except Exception as error:  # it is the caller's to see
            deliver(error)
            return
        self._numbered |= reaches
        self.seq = self.seq + len(table) if self._fleet else self._numbered[None]
        self._unsent.append(_Pending(data, "seq" not in table.columns, deliver, reaches))
        self._work.set()

    def _seqs(self, hello: Json) -> dict[str | None, int]:
        return dict(hello["seqs"]) if self._fleet else {None: hello["seq"]}

    async def _connect(self, confirm: bool = False) -> tuple[ClientConnection, Json]:
        # With `halt`, the server takes no later epoch after a failed commit, which would leave a hole.
        options = {"halt": "true", "seqs": self._fleet or None, "confirm": confirm or None}
        return await self._endpoint.socket(self._path, fields=self._fields, **options)

    async def _reconnect(self) -> ClientConnection:
        """Raises if the server no longer has all that it answered. A node that is cut off may only seem not to."""
        for confirm in (False, True):
            connection, hello = await self._connect(confirm)
            held = self._seqs(hello)
            lost = [target for target, seq in self._stored.items() if held.get(target, 0) < seq]
            if not lost:
                return connection
            await connection.close()
        raise history_lost(held.get(lost[0], 0), self._stored[lost[0]], lost[0])

    async def _run(self, connection: ClientConnection | None) -> None:
        try:
            while True:
                try:
                    if connection is None:
                        await self._work.wait()
                        connection = await self._reconnect()
                    await self._exchange(connection)
                except ServiceError as fault:
                    connection = None
                    while self._sent:
                        self._unsent.extendleft(reversed(self._sent.pop()))
                    if self._unsent:
                        self._work.set()
                        await self._backoff.wait(fault)
        except Exception as error:
            self._end = error
        finally:
            self._end = self._end or ServiceError("closed", "the stream is closed")
            for frame in (*self._sent, self._unsent):
                for pending in frame:
                    pending.deliver(self._end)

    async def _exchange(self, connection: ClientConnection) -> None:
        sender = asyncio.create_task(self._send(connection))
        try:
            while True:
                answer = await connection.recv(decode=False)
                self._settle(
                    {"type": "table", "arrow": answer} if answer[0] == 0xFF else orjson.loads(answer)
                )
        except ConnectionClosed as error:
            raise self._endpoint.lost(error) from None
        finally:
            sender.cancel()
            await connection.close()

    async def _send(self, connection: ClientConnection) -> None:
        with suppress(ConnectionClosed):
            while await self._work.wait():
                while self._unsent:
                    frame = [self._unsent.popleft()]
                    if frame[0].reaches is not None:
                        self._sent.append(frame)
                        await connection.send(frame[0].text)
                        continue
                    size = len(frame[0].text)
                    while self._unsent and len(frame) < _FRAME_EPOCHS and self._unsent[0].reaches is None:
                        size += len(self._unsent[0].text)
                        if size > _FRAME_BYTES:
                            break
                        frame.append(self._unsent.popleft())
                    self._sent.append(frame)
                    await connection.send(b"[%b]" % b",".join(each.text for each in frame), text=True)
                self._work.clear()

    def _settle(self, answer: Json | list[Json]) -> None:
        """Hand out the replies to the oldest frame. A frame refused whole gives each epoch its error."""
        replies = answer if isinstance(answer, list) else [answer] * len(self._sent[0])
        if replies[0].get("code") in TRANSIENT:
            raise refusal(replies[0])
        self._backoff.progress()
        for pending, reply in zip(self._sent.popleft(), replies, strict=True):
            if reply["type"] == "estimate" and reply["seq"] > self._stored.get(reply.get("target"), 0):
                self._stored[reply.get("target")] = reply["seq"]
            for target, seq in (pending.reaches or {}).items() if reply["type"] == "table" else ():
                self._stored[target] = max(seq, self._stored.get(target, 0))
            if pending.numbered_here:
                reply.pop("duplicate", None)  # the caller sent it once
            pending.deliver(reply)


def estimate_of(reply: Json | Exception) -> Json:
    """Raises a refusal, or the cause of a stream's end."""
    if isinstance(reply, Exception):
        raise reply
    if reply["type"] == "error":
        raise refusal(reply)
    return reply
