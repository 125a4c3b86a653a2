"""The client for asyncio."""

from __future__ import annotations

import asyncio
import functools
from collections.abc import (
    AsyncGenerator,
    AsyncIterable,
    AsyncIterator,
    Callable,
    Collection,
    Coroutine,
    Iterable,
    Mapping,
)
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

from navfilter.app.client import tables, watching
from navfilter.app.client.blocking import LOCAL, Client
from navfilter.app.client.link import WINDOW, Deliver, Link, estimate_of, prepared
from navfilter.app.client.transport import Endpoint, Json

if TYPE_CHECKING:
    import polars as pl

P = ParamSpec("P")
T = TypeVar("T")


async def _answered(submit: Callable[[Deliver], None]) -> Json:
    reply: asyncio.Future[Json | Exception] = asyncio.get_running_loop().create_future()
    submit(lambda outcome: None if reply.done() else reply.set_result(outcome))
    return estimate_of(await reply)


class AsyncStream:
    """As `Stream`."""

    def __init__(self, link: Link) -> None:
        self.states = link.states
        self._link = link

    @property
    def seq(self) -> int:
        """As `Stream.seq`."""
        return self._link.seq

    async def send(self, epoch: Mapping[str, Any]) -> Json:
        """As `Stream.send`."""
        return await _answered(functools.partial(self._link.submit, prepared(epoch)))

    async def send_table(self, table: Any) -> pl.DataFrame:
        """As `Stream.send_table`."""
        frame = tables.frame_of(table)
        return tables.decode(
            (await _answered(functools.partial(self._link.submit_table, frame)))["arrow"], frame
        )

    async def pipeline(
        self, epochs: Iterable[Mapping[str, Any]] | AsyncIterable[Mapping[str, Any]]
    ) -> AsyncGenerator[Json]:
        """As `Stream.pipeline`. `epochs` may be asynchronous."""
        replies: asyncio.Queue[Json | Exception | None] = asyncio.Queue()
        room = asyncio.Semaphore(WINDOW)
        sent, taken, ended = 0, 0, False

        async def submit(epoch: Mapping[str, Any]) -> None:
            nonlocal sent
            await room.acquire()
            self._link.submit(prepared(epoch), replies.put_nowait)
            sent += 1

        async def pump() -> None:
            try:
                if isinstance(epochs, AsyncIterable):
                    async for epoch in epochs:
                        await submit(epoch)
                else:
                    for epoch in epochs:
                        await submit(epoch)
            finally:
                replies.put_nowait(None)

        pumping = asyncio.create_task(pump())
        try:
            while not ended or taken < sent:
                reply = await replies.get()
                if isinstance(reply, Exception):
                    raise reply
                if reply is None:
                    ended = True
                    continue
                taken += 1
                room.release()
                yield reply
            await pumping
        finally:
            pumping.cancel()


@asynccontextmanager
async def _streaming(link: Link) -> AsyncIterator[AsyncStream]:
    await link.open()
    try:
        yield AsyncStream(link)
    finally:
        await link.close()


def _threaded(
    method: Callable[Concatenate[Client, P], T],
) -> Callable[Concatenate[AsyncClient, P], Coroutine[Any, Any, T]]:
    async def call(self: AsyncClient, /, *arguments: P.args, **options: P.kwargs) -> T:
        return await asyncio.to_thread(method, self._blocking, *arguments, **options)

    functools.update_wrapper(call, method)
    return call


class AsyncClient:
    """As `Client`, with `await`, `async with` and `async for`."""

    def __init__(self, url: str = LOCAL, key: str | None = None, *, retry_for: float = 30.0) -> None:
        self._blocking = Client(url, key, retry_for=retry_for)
        self._endpoint = Endpoint(url, key, retry_for)

    create = _threaded(Client.create)
    get = _threaded(Client.get)
    sessions = _threaded(Client.sessions)
    delete = _threaded(Client.delete)
    post = _threaded(Client.post)
    estimates = _threaded(Client.estimates)
    predict = _threaded(Client.predict)
    replay = _threaded(Client.replay)
    tune = _threaded(Client.tune)
    summary = _threaded(Client.summary)
    export = _threaded(Client.export)
    import_ = _threaded(Client.import_)
    patch = _threaded(Client.patch)
    create_fleet = _threaded(Client.create_fleet)
    get_fleet = _threaded(Client.get_fleet)
    fleets = _threaded(Client.fleets)
    delete_fleet = _threaded(Client.delete_fleet)
    patch_fleet = _threaded(Client.patch_fleet)
    post_fleet = _threaded(Client.post_fleet)
    targets = _threaded(Client.targets)

    def stream(
        self, id: str, *, fields: Collection[str] | None = None
    ) -> AbstractAsyncContextManager[AsyncStream]:
        """As `Client.stream`."""
        return _streaming(Link(self._endpoint, id, fields))

    def stream_fleet(
        self, id: str, *, fields: Collection[str] | None = None
    ) -> AbstractAsyncContextManager[AsyncStream]:
        """As `Client.stream_fleet`."""
        return _streaming(Link(self._endpoint, id, fields, fleet=True))

    def watch(
        self, id: str, *, after: int | None = None, fields: Collection[str] | None = None
    ) -> AsyncGenerator[Json]:
        """As `Client.watch`."""
        return watching.watch(self._endpoint, id, after, fields)

    def watch_fleet(
        self, id: str, *, every: float | None = None, fields: Collection[str] | None = None
    ) -> AsyncGenerator[Json]:
        """As `Client.watch_fleet`."""
        return watching.watch_fleet(self._endpoint, id, every, fields)
