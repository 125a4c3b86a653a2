"""Keeping the streams below the NATS servers' storage limit.

A clustered server that reaches its limit turns JetStream off, and then nothing can be read or deleted. So the
nodes refuse epochs before that. An ordinary account is not told the limit, but it can find the largest
reservation that the servers grant.
"""

from __future__ import annotations

import asyncio
import logging
import math
import time
from contextlib import suppress

from navfilter.app.stores.jetstream.connection import Connection
from navfilter.app.stores.jetstream.streams import NO_STREAM, Stream
from navfilter.app.stores.protocol import StoreError

logger = logging.getLogger(__name__)

_SHARE = 0.7  # of the limit; the rest is for the servers' replication logs, and for what is on its way
_STEP = 0.8  # between the reservations that are tried
_NO_ROOM = (10002, 10005, 10023, 10047)
_TAKEN = 10058  # another node is trying too
_START_SECONDS = 5
_MEASURE_SECONDS = 2
_SEARCH_SECONDS = 20  # from half full on, since the operator may raise the limit


class Capacity:
    def __init__(self, connection: Connection, streams: list[Stream]) -> None:
        self.used = 0  # bytes in one replica of all the streams
        self._limit: float | None = None
        self._replicas = self._servers = 1
        self._refused = 0  # the size of the last write, if it was refused
        self._streams = streams
        self._trial = Stream(connection, "NAVFILTER_ROOM")
        self._known = asyncio.Event()
        for stream in streams:
            stream.admit = self.admit

    def admit(self, size: int) -> None:
        """Count `size` more bytes, or raise if there is no room for them. 0 asks about the last refused."""
        if self._limit is not None and self.used + (size or self._refused) > _SHARE * self._limit:
            self._refused = size or self._refused
            finding = f"it holds {self.used:,} bytes, and its servers allow about {int(self._limit):,}"
            raise StoreError("storage_full", f"JetStream has no room ({finding}); nothing was stored")
        self.used += size
        self._refused = 0

    async def wait(self) -> None:
        """Return once the limit is known, or after a few seconds."""
        with suppress(TimeoutError):
            await asyncio.wait_for(self._known.wait(), _START_SECONDS)

    async def measure(self) -> None:
        """Find out what all the nodes have stored."""
        with suppress(StoreError):
            infos = await asyncio.gather(*(stream.call("INFO") for stream in self._streams))
            self.used = sum(info["state"]["bytes"] for info in infos)
            self._replicas = infos[0]["config"]["num_replicas"]
            groups = [info.get("cluster", {}) for info in infos]
            followers = {each["name"] for group in groups for each in group.get("replicas") or ()}
            self._servers = len(followers | {group["leader"] for group in groups if group.get("leader")})

    async def follow(self) -> None:
        """Keep the figures current, for as long as the node runs."""
        searched = -math.inf
        while True:
            await self.measure()
            near = self._limit is None or self._refused or self.used > _SHARE * self._limit / 2
            due = near and time.monotonic() - searched > _SEARCH_SECONDS
            if due and self._replicas > 1:  # a lone server refuses a write past its limit, and goes on
                searched = time.monotonic()
                with suppress(StoreError):
                    # Another node's reservation counts for some seconds after it, so a result may be too low.
                    self._limit = max(await self._search() or 0, self._limit or 0) or None
            self._known.set()
            await asyncio.sleep(_MEASURE_SECONDS)

    async def _search(self) -> float | None:
        """What is used and what can be reserved together. Only the last attempt makes a stream.

        None if nothing can be reserved, which says that a server is down, and not that it is full.
        """
        config = {"name": self._trial.name, "subjects": ["navfilter.room"], "num_replicas": self._replicas}
        size = 2.0**46
        while size > 1 << 16:
            answer = await self._trial.call("CREATE", {**config, "max_bytes": int(size)}, [*_NO_ROOM, _TAKEN])
            code = answer.get("error", {}).get("err_code")
            if code in _NO_ROOM:
                size *= _STEP
                continue
            await self._trial.call("DELETE", expect=[NO_STREAM])
            if code is None:
                return self.used + size * max(1, self._servers / self._replicas)
        return None
