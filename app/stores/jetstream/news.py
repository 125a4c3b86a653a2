"""Telling this node's watchers that a log may have grown.

JetStream announces each commit as it stores it, but at most once. So watchers also look for themselves after
an election, after a reconnection, and now and then.
"""

from __future__ import annotations

import asyncio
import random
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager

from navfilter.app.stores.jetstream.connection import Connection
from navfilter.app.stores.jetstream.layout import news_subject

_SETTLE_SECONDS = 0.5  # a new subscription takes a moment to reach the other servers
_LOOK_SECONDS = 15


class News:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._followers: set[Callable[[], None]] = set()
        connection.on_return = self._tell_all

    def of_elections(self) -> AbstractAsyncContextManager[None]:
        """Within the block, tell every follower when a stream gets a new leader."""
        return self._connection.listening("$JS.EVENT.ADVISORY.STREAM.LEADER_ELECTED.*", self._tell_all)

    @asynccontextmanager
    async def follow(self, log: str, notify: Callable[[], None]) -> AsyncIterator[None]:
        """As `Store.follow`."""

        async def look() -> None:
            await asyncio.sleep(_SETTLE_SECONDS)
            while True:
                notify()
                await asyncio.sleep(_LOOK_SECONDS * random.uniform(0.5, 1))

        async with self._connection.listening(news_subject(log), notify):
            looking = asyncio.create_task(look())
            self._followers.add(notify)
            try:
                yield
            finally:
                self._followers.discard(notify)
                looking.cancel()

    def _tell_all(self) -> None:
        for notify in list(self._followers):
            notify()
