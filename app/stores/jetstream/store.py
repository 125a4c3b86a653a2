"""The store protocol, put together from the directory, the logs and the news."""

from __future__ import annotations

import asyncio
import logging
import random
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager

from navfilter.app.stores.jetstream import layout
from navfilter.app.stores.jetstream.capacity import Capacity
from navfilter.app.stores.jetstream.connection import Connection, unavailable
from navfilter.app.stores.jetstream.directory import Directory
from navfilter.app.stores.jetstream.logs import Logs
from navfilter.app.stores.jetstream.news import News
from navfilter.app.stores.jetstream.streams import Stream, unless_full
from navfilter.app.stores.protocol import Checkpoint, Commit, End, Header, StoreError

logger = logging.getLogger(__name__)

_CHECK_SECONDS = 2
_CHORE_SECONDS = 120


class JetStreamStore:
    """A `Store` that several nodes share."""

    shared = True

    def __init__(self, connection: Connection, directory: Stream, shards: list[Stream]) -> None:
        self._connection = connection
        self._streams = [directory, *shards]
        self._logs = Logs(shards)
        self._directory = Directory(directory, self._logs)
        self._news = News(connection)
        self._capacity = Capacity(connection, self._streams)
        self._tasks = [asyncio.create_task(work) for work in (self._do_chores(), self._capacity.follow())]

    @classmethod
    async def open(cls, address: str) -> JetStreamStore:
        """Connect to the NATS servers at `address`, and make the streams if there are none."""
        connection = Connection(address)
        try:
            await connection.open()
            store = cls(connection, *await layout.open_streams(connection))
        except BaseException:
            await connection.close()
            raise
        await store._capacity.wait()
        return store

    async def create(self, header: Header, fill: Callable[[], Awaitable[None]] | None = None) -> Header:
        return await self._directory.create(header, fill)

    async def get(self, owner: str, id: str) -> Header | None:
        return await self._directory.get(owner, id)

    async def page(self, owner: str, after: str, limit: int) -> list[Header]:
        return await self._directory.page(owner, after, limit)

    async def count(self, owner: str) -> int:
        return len(await self._directory.ids(owner))

    async def untouched(self, since: int) -> list[Header]:
        return await self._directory.untouched(since)

    async def delete(self, header: Header) -> None:
        await self._directory.delete(header)
        await self._capacity.measure()

    async def append(self, log: str, commit: Commit) -> None:
        await self._logs.append(log, commit)

    async def switch(self, log: str, end: End, edition: int) -> None:
        await self._logs.switch(log, end, edition)

    async def end(self, log: str) -> End:
        mark, _ = await self._logs.last(log)
        return End(mark.seq, mark.edition)

    async def head(self, log: str) -> int:
        return (await self.end(log)).seq

    async def read(self, log: str, after: int, size: int) -> list[Commit]:
        return await self._logs.read(log, after, size)

    async def keep(self, log: str, checkpoints: Sequence[Checkpoint]) -> None:
        await self._logs.keep(log, checkpoints)

    async def checkpoint(self, log: str, at_most: int) -> Checkpoint | None:
        return await self._logs.checkpoint(log, at_most)

    async def forget(self, log: str) -> None:
        await self._logs.forget(log)

    async def trim(self, log: str, base: Checkpoint) -> None:
        await self._logs.trim(log, base)

    async def base(self, log: str) -> Checkpoint | None:
        return await self._logs.base(log)

    async def used(self, owner: str | None = None) -> int:
        if owner is None:
            return self._capacity.used
        size, after = 0, ""
        while headers := await self.page(owner, after, 16):
            size += sum(await asyncio.gather(*(self._logs.size(header.log) for header in headers)))
            after = headers[-1].id
        return size

    async def confirm(self, log: str) -> None:
        with unless_full():
            await self._streams[1 + layout.shard_of(log)].try_writing()

    def follow(self, log: str, notify: Callable[[], None]) -> AbstractAsyncContextManager[None]:
        return self._news.follow(log, notify)

    async def check(self) -> None:
        """Every stream has a leader that answers, and takes writes. A probe cannot wait for an election."""
        self._capacity.admit(0)
        try:
            async with asyncio.timeout(_CHECK_SECONDS):
                await asyncio.gather(*(stream.last("navfilter.check") for stream in self._streams))
        except TimeoutError:
            connected = self._connection.client.is_connected
            cause = "a stream has no leader" if connected else "there is no connection to NATS"
            raise unavailable(f"JetStream is unavailable: {cause}") from None
        for stream in self._streams:
            stream.check_writes()

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.wait(self._tasks)
        await self._connection.close()

    async def _do_chores(self) -> None:
        async with self._news.of_elections():
            while True:
                await asyncio.sleep(_CHORE_SECONDS * random.uniform(0.5, 1))
                try:
                    await self._directory.do_chores(time.time_ns())
                except StoreError as error:
                    logger.warning("the logs of deleted sessions will be removed later: %s", error)
