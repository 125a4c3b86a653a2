"""Which sessions exist: one message for each. A session appears and disappears with that one message.

Work of several steps leaves a chore behind first. Whichever node finds a chore overdue removes its log,
unless a session holds that log, so a node may die at any step.
"""

from __future__ import annotations

import asyncio
import time
from bisect import bisect_left, bisect_right
from collections.abc import Awaitable, Callable
from contextlib import suppress

import orjson

from navfilter.app.stores.jetstream import layout
from navfilter.app.stores.jetstream.connection import unavailable
from navfilter.app.stores.jetstream.logs import Logs, Recent
from navfilter.app.stores.jetstream.records import Kind, Record
from navfilter.app.stores.jetstream.streams import Message, Stream, unless_full
from navfilter.app.stores.protocol import Gone, Header, StoreError

_IMPORT_SECONDS = 3600
_DELETE_SECONDS = 60
# JetStream can only list all of an owner's sessions, so a long list is used again for a while.
_LONG_LIST = 1000
_LIST_SECONDS = 10


class Directory:
    def __init__(self, stream: Stream, logs: Logs) -> None:
        self._stream = stream
        self._logs = logs
        self._large: Recent[bytes, bytes] = Recent(16)  # of headers in parts, which every request asks for
        self._lists: Recent[str, tuple[float, list[str]]] = Recent(100)
        self._listing = asyncio.Lock()

    async def create(self, header: Header, fill: Callable[[], Awaitable[None]] | None) -> Header:
        """As `Store.create`."""
        subject = layout.session_subject(header.owner, header.id)
        chore = await self._leave_chore(header, _IMPORT_SECONDS) if fill else None
        await self._logs.start(header.log)
        try:
            if fill:
                await fill()
        except Exception:
            with suppress(StoreError):
                await self._logs.destroy(header.log)
            raise
        content = b"%b\n%b" % (orjson.dumps(header[:3]), header.model)
        data = await self._logs.pack(header.log, Record(Kind.HEADER, time=header.created), content)
        held = header if await self._stream.put(subject, data, following=0) else await self._at(subject)
        with suppress(StoreError):
            if held != header:
                await self._logs.destroy(header.log)
            if chore:
                await self._stream.remove(chore)
        if held is None:
            raise Gone
        self._note(header, present=True)
        return held

    async def get(self, owner: str, id: str) -> Header | None:
        """As `Store.get`."""
        return await self._at(layout.session_subject(owner, id))

    async def page(self, owner: str, after: str, limit: int) -> list[Header]:
        """As `Store.page`."""
        ids = await self.ids(owner)
        found: list[Header] = []
        while len(found) < limit and (
            some := ids[(at := bisect_right(ids, after)) : at + limit - len(found)]
        ):
            found += filter(None, await asyncio.gather(*(self.get(owner, id) for id in some)))
            after = some[-1]
        return found

    async def ids(self, owner: str) -> list[str]:
        """In order."""
        if self._lists.get(owner) is None:
            return await self._list(owner)
        async with self._listing:
            listed, ids = self._lists.get(owner) or (0, [])
            return ids if ids and time.monotonic() - listed < _LIST_SECONDS else await self._list(owner)

    async def untouched(self, since: int) -> list[Header]:
        """As `Store.untouched`."""

        async def idle(header: Header) -> bool:
            with suppress(Gone):
                return header.created < since and (await self._logs.last(header.log))[1].time < since
            return False

        pattern, number = f"{layout.SESSIONS}.>", 0
        found: list[Header] = []
        while first := await self._stream.next(pattern, number + 1):
            messages = [first, *await self._stream.glance(pattern, first.number + 1, 512)]
            number = messages[-1].number
            for message in messages:  # one at a time, to leave the streams to their writers
                header = await self._header(message)
                if header and await idle(header):
                    found.append(header)
        return found

    async def delete(self, header: Header) -> None:
        """As `Store.delete`."""
        message = await self._stream.last(layout.session_subject(header.owner, header.id))
        if message and (held := await self._header(message)) and held.log == header.log:
            with unless_full():
                await self._leave_chore(header, _DELETE_SECONDS)  # it also takes a checkpoint that comes late
            await self._stream.remove(message.number)  # by number, so never a successor under the same id
            if await self._holds(*header[:3]):
                raise unavailable("JetStream did not delete the session; the NATS servers' logs say why")
            self._note(header, present=False)
            with suppress(StoreError):
                await self._logs.destroy(header.log)

    async def do_chores(self, now: int) -> None:
        """Finish the deletions and imports that were overdue at `now`, in nanoseconds."""
        number = 0
        while message := await self._stream.next(layout.CHORES, number + 1):
            number, record = message.number, Record.decode(message.data)
            if record.time <= now:
                owner, id, log = orjson.loads(await self._logs.unpack(record))
                if not await self._holds(owner, id, log):
                    await self._logs.destroy(log)
                await self._stream.remove(number)

    async def _holds(self, owner: str, id: str, log: str) -> bool:
        held = await self.get(owner, id)
        return held is not None and held.log == log

    async def _leave_chore(self, header: Header, seconds: int) -> int | None:
        record = Record(Kind.CHORE, time=time.time_ns() + seconds * 10**9)
        data = await self._logs.pack(header.log, record, orjson.dumps(header[:3]))
        return await self._stream.put(layout.CHORES, data, freeing=True)

    async def _at(self, subject: str) -> Header | None:
        message = await self._stream.last(subject)
        return await self._header(message) if message else None

    async def _header(self, message: Message) -> Header | None:
        record = Record.decode(message.data)
        try:
            content = self._large.get(message.data) or await self._logs.unpack(record)
        except Gone:
            return None
        if record.split:
            self._large.put(message.data, content)
        names, _, model = content.partition(b"\n")
        owner, id, log = orjson.loads(names)
        return Header(owner, id, log, model, record.time)

    async def _list(self, owner: str) -> list[str]:
        subjects = await self._stream.subjects(f"{layout.owner_subject(owner)}.*")
        if len(subjects) < _LONG_LIST:
            self._lists.pop(owner, None)
            return sorted(map(layout.id_in, subjects))
        ids = await asyncio.to_thread(sorted, map(layout.id_in, subjects))
        self._lists.put(owner, (time.monotonic(), ids))
        return ids

    def _note(self, header: Header, present: bool) -> None:
        """This node's own changes show in a kept list at once."""
        _, ids = self._lists.get(header.owner) or (0, [])
        at = bisect_left(ids, header.id)
        listed = ids[at : at + 1] == [header.id]
        if present and not listed:
            ids.insert(at, header.id)
        elif listed and not present:
            del ids[at]
