"""The store protocol, put together from the directory, the logs and the news."""

from __future__ import annotations

import asyncio
import logging
import random
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager

from navfilter.app.stores.jetstream import layout
from navfilter.app.stores.jetstream.connection import Connection, unavailable
from navfilter.app.stores.jetstream.directory import Directory
from navfilter.app.stores.jetstream.logs import Logs
from navfilter.app.stores.jetstream.news import News
from navfilter.app.stores.jetstream.streams import Stream
from navfilter.app.stores.protocol import Checkpoint, Commit, Header, StoreError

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
        self._chores = asyncio.create_task(self._keep_house())

    @classmethod
    async def open(cls, address: str) -> JetStreamStore:
        """Connect to the NATS servers at `address`, and make the streams if there are none."""
        connection = Connection(address)
        try:
            await connection.open()
            return cls(connection, *await layout.open_streams(connection))
        except BaseException:
            await connection.close()
            raise

    async def create(self, header: Header, commits: Sequence[Commit] = ()) -> Header:
        return await self._directory.create(header, commits)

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

    async def append(self, log: str, commit: Commit) -> None:
        await self._logs.append(log, commit)

    async def head(self, log: str) -> int:
        end, _ = await self._logs.last(log)
        return end.seq

    async def read(self, log: str, after: int, size: int) -> list[Commit]:
        return await self._logs.read(log, after, size)

    async def keep(self, log: str, checkpoints: Sequence[Checkpoint]) -> None:
        await self._logs.keep(log, checkpoints)

    async def checkpoint(self, log: str, at_most: int) -> Checkpoint | None:
        return await self._logs.checkpoint(log, at_most)

    def follow(self, log: str, notify: Callable[[], None]) -> AbstractAsyncContextManager[None]:
        return self._news.follow(log, notify)

    async def check(self) -> None:
        """Every stream has a leader that answers. A probe cannot wait for an election."""
        try:
            async with asyncio.timeout(_CHECK_SECONDS):
                await asyncio.gather(*(stream.last("navfilter.check") for stream in self._streams))
        except TimeoutError:
            connected = self._connection.client.is_connected
            cause = "a stream has no leader" if connected else "there is no connection to NATS"
            raise unavailable(f"JetStream is unavailable: {cause}") from None

    async def close(self) -> None:
        self._chores.cancel()
        await asyncio.wait([self._chores])
        await self._connection.close()

    async def _keep_house(self) -> None:
        async with self._news.of_elections():
            while True:
                await asyncio.sleep(_CHORE_SECONDS * random.uniform(0.5, 1))
                try:
                    await self._directory.do_chores(time.time_ns())
                except StoreError as error:
                    logger.warning("the logs of deleted sessions will be removed later: %s", error)
