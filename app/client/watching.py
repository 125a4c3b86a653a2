"""Watchers that outlast their connections."""

from __future__ import annotations

import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Collection
from contextlib import aclosing

import orjson
from websockets.asyncio.client import ClientConnection
from websockets.exceptions import ConnectionClosed

from navfilter.app.client.transport import Backoff, Endpoint, Json, ServiceError, history_lost, session_path

_STEADY_SECONDS = 1


async def _frames(
    endpoint: Endpoint, connect: Callable[[], Awaitable[tuple[ClientConnection, Json]]]
) -> AsyncGenerator[Json]:
    """Every message, each connection's `hello` too, across reconnections."""
    backoff = Backoff(endpoint.retry_for)
    connection, hello = await connect()
    while True:
        opened = time.monotonic()
        try:
            yield hello
            while True:
                message = orjson.loads(await connection.recv(decode=False))
                backoff.progress()
                yield message
        except ConnectionClosed as error:
            fault: ServiceError | None = endpoint.lost(error)
        finally:
            await connection.close()
        # With nothing to send, a connection that lasted is all the progress there is.
        if time.monotonic() - opened > _STEADY_SECONDS:
            backoff.progress()
        while fault:
            await backoff.wait(fault)
            try:
                (connection, hello), fault = await connect(), None
            except ServiceError as error:
                fault = error


async def watch(
    endpoint: Endpoint, id: str, after: int | None, fields: Collection[str] | None
) -> AsyncGenerator[Json]:
    """A session's estimates after that seq, each once, across reconnections."""
    known: int | None = None  # the last seq that the server is known to have had, as far as it is needed
    path = session_path(id, "/watch")
    async with aclosing(
        _frames(endpoint, lambda: endpoint.socket(path, after=after, fields=fields))
    ) as messages:
        async for message in messages:
            if message["type"] != "hello":
                known = after = message["seq"]
                yield message
                continue
            if known is not None and message["seq"] < known:
                raise history_lost(message["seq"], known)
            if after and message.get("trimmed", 0) > after:
                raise ServiceError(
                    "trimmed", f"the estimates up to seq {message['trimmed']} have been trimmed"
                )
            after = message["seq"] if after is None else after
            known = min(after, message["seq"])


async def watch_fleet(
    endpoint: Endpoint, id: str, every: float | None, fields: Collection[str] | None
) -> AsyncGenerator[Json]:
    """Each target's latest estimate and then the new ones. After a reconnection it goes on from the latest."""
    last: dict[str, tuple[int, float]] = {}
    path = session_path(id, "/watch", fleet=True)
    async with aclosing(
        _frames(endpoint, lambda: endpoint.socket(path, every=every, fields=fields))
    ) as messages:
        async for message in messages:
            if message["type"] != "hello" and last.get(message["target"]) != (message["seq"], message["t"]):
                last[message["target"]] = message["seq"], message["t"]
                yield message
