"""The client for ordinary code. Its sockets run on an event loop in a thread of their own."""

from __future__ import annotations

import asyncio
import sys
import threading
from collections.abc import AsyncGenerator, Awaitable, Callable, Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any, TypeVar

import orjson

from navfilter.app.client import tables, watching
from navfilter.app.client.link import WINDOW, Link, estimate_of, prepared
from navfilter.app.client.transport import Endpoint, Json, ServiceError, encode, session_path

if TYPE_CHECKING:
    import polars as pl

T = TypeVar("T")

LOCAL = "http://127.0.0.1:8000"


@contextmanager
def _background() -> Iterator[asyncio.AbstractEventLoop]:
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        yield loop
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join(5)
        if not thread.is_alive():
            loop.close()


def _wait(loop: asyncio.AbstractEventLoop, work: Callable[[], Awaitable[T]]) -> T:
    async def run() -> T:
        return await work()

    return asyncio.run_coroutine_threadsafe(run(), loop).result()


class Stream:
    """A session's or a fleet's socket. It numbers epochs that have no `seq`, and reconnects and resends by itself."""

    def __init__(self, link: Link, loop: asyncio.AbstractEventLoop) -> None:
        self.states = link.states
        self._link = link
        self._loop = loop

    @property
    def seq(self) -> int:
        """The highest seq so far: the session's at opening, and then those sent. In a fleet it counts all epochs."""
        return self._link.seq

    def send(self, epoch: Mapping[str, Any]) -> Json:
        """One epoch's estimate. A refusal raises `ServiceError`, and the stream stays usable."""
        replies: SimpleQueue[Json | Exception] = SimpleQueue()
        self._loop.call_soon_threadsafe(self._link.submit, prepared(epoch), replies.put)
        return estimate_of(replies.get())

    def send_table(self, table: Any) -> pl.DataFrame:
        """A wide table's estimates, all or none, by one binary frame: much quicker than `pipeline`.

        `table` is a polars or pandas frame, or a mapping of columns. A refusal raises `ServiceError`.
        """
        replies: SimpleQueue[Json | Exception] = SimpleQueue()
        self._loop.call_soon_threadsafe(self._link.submit_table, frame := tables.frame_of(table), replies.put)
        return tables.decode(estimate_of(replies.get())["arrow"], frame)

    def pipeline(self, epochs: Iterable[Mapping[str, Any]]) -> Iterator[Json]:
        """A reply for each epoch, in order, without waiting for one before sending the next.

        A refused epoch yields its error (`type` is `error`), and the rest go on. `epochs` may block: it is
        read in a thread.
        """
        replies: SimpleQueue[Json | Exception | None] = SimpleQueue()
        room, stopped = threading.Semaphore(WINDOW), threading.Event()
        sent, taken, ended, failure = 0, 0, False, None

        def pump() -> None:
            nonlocal sent, failure
            try:
                for epoch in epochs:
                    if room.acquire() and stopped.is_set():
                        return
                    self._loop.call_soon_threadsafe(self._link.submit, prepared(epoch), replies.put)
                    sent += 1
            except Exception as error:
                failure = error
            finally:
                replies.put(None)

        threading.Thread(target=pump, daemon=True).start()
        try:
            while not ended or taken < sent:
                reply = replies.get()
                if isinstance(reply, Exception):
                    raise reply
                if reply is None:
                    ended = True
                    continue
                taken += 1
                room.release()
                yield reply
        finally:
            stopped.set()
            room.release()
        if failure:
            raise failure


@contextmanager
def _streaming(link: Link) -> Iterator[Stream]:
    with _background() as loop:
        _wait(loop, link.open)
        try:
            yield Stream(link, loop)
        finally:
            _wait(loop, link.close)


def _iterated(estimates: AsyncGenerator[Json]) -> Iterator[Json]:
    waiting: asyncio.Task[Any] | None = None

    async def stop() -> None:
        if waiting and not waiting.done():  # interrupted, as by Ctrl-C
            waiting.cancel()
            await asyncio.wait([waiting])
        await estimates.aclose()

    async def step() -> Json:
        nonlocal waiting
        waiting = asyncio.current_task()
        return await anext(estimates)

    with _background() as loop:
        try:
            while True:
                yield _wait(loop, step)
        finally:
            if not sys.is_finalizing():  # by then the loop's thread has been stopped
                _wait(loop, stop)


class Client:
    """`key` defaults to NAVFILTER_API_KEY. A socket that breaks is tried again for `retry_for` seconds.

    Models, epochs and estimates are the dictionaries of the protocol. Every refusal is a `ServiceError`.
    """

    def __init__(self, url: str = LOCAL, key: str | None = None, *, retry_for: float = 30.0) -> None:
        self._endpoint = Endpoint(url, key, retry_for)

    def create(self, model: Any, id: str | None = None) -> Json:
        """Start a session. With an `id`, doing so again is harmless."""
        if id is None:
            return self._call("POST", "/v1/sessions", encode(model))
        return self._call("PUT", session_path(id), encode(model))

    def get(self, id: str) -> Json:
        """The session's model, states, last seq, latest estimate and summary."""
        return self._call("GET", session_path(id))

    def sessions(self) -> list[Json]:
        """The id, name, last seq and time of creation of each of your sessions."""
        return self._pages("sessions", "/v1/sessions", limit=1000)

    def delete(self, id: str) -> None:
        """Delete a session and all its epochs."""
        self._endpoint.request("DELETE", session_path(id))

    def patch(self, id: str, changes: Mapping[str, Any]) -> Json:
        """Change beacons, zones or noise values from the next epoch on. `changes` is a JSON merge patch."""
        return self._call("PATCH", session_path(id), encode(changes))

    def post(
        self, id: str, epochs: Iterable[Mapping[str, Any]], *, fields: Collection[str] | None = None
    ) -> list[Json]:
        """Add epochs, all or none, and return their estimates."""
        return list(
            self._call("POST", session_path(id, "/epochs"), encode(list(epochs)), fields=fields)["estimates"]
        )

    def estimates(
        self,
        id: str,
        *,
        after: int = 0,
        smooth: bool = False,
        fields: Collection[str] | None = None,
        target: str | None = None,
    ) -> list[Json]:
        """Every estimate after that seq. With a `target`, here and below, `id` is a fleet's."""
        limit = 100_000 if smooth else 10_000  # each page of smoothed estimates costs a whole pass
        path = session_path(id, "/estimates", target is not None)
        return self._pages(
            "estimates", path, after=after, limit=limit, smooth=smooth, fields=fields, target=target
        )

    def predict(self, id: str, t: float | str, *, target: str | None = None) -> Json:
        """The estimate at a later time. It changes nothing."""
        return self._call("GET", session_path(id, "/prediction", target is not None), t=t, target=target)

    def replay(
        self,
        model: Any,
        epochs: Iterable[Mapping[str, Any]],
        *,
        smooth: bool = False,
        fields: Collection[str] | None = None,
    ) -> Json:
        """Filter a whole run, storing nothing."""
        body = encode({"model": model, "epochs": list(epochs), "smooth": smooth})
        return self._call("POST", "/v1/replay", body, fields=fields)

    def tune(self, model: Any, epochs: Iterable[Mapping[str, Any]]) -> Json:
        """Fit the model's noise to a run, storing nothing."""
        return self._call("POST", "/v1/tune", encode({"model": model, "epochs": list(epochs)}))

    def summary(self, id: str, *, target: str | None = None) -> Json:
        """Counts, the variance factor, and each source's residuals."""
        return self._call("GET", session_path(id, "/summary", target is not None), target=target)

    def export(self, id: str, *, target: str | None = None) -> bytes:
        """The model and every epoch, as JSON Lines."""
        return self._endpoint.request("GET", session_path(id, "/export", target is not None), target=target)

    def import_(self, data: bytes, id: str | None = None) -> Json:
        """Make a session from an export. It never replaces one."""
        return self._call("POST", "/v1/sessions/import", data, id=id)

    def stream(self, id: str, *, fields: Collection[str] | None = None) -> AbstractContextManager[Stream]:
        """Open a socket that takes epochs and answers them."""
        return _streaming(Link(self._endpoint, id, fields))

    def watch(
        self, id: str, *, after: int | None = None, fields: Collection[str] | None = None
    ) -> Iterator[Json]:
        """Each estimate after that seq, or from now on, exactly once and without end."""
        return _iterated(watching.watch(self._endpoint, id, after, fields))

    def create_fleet(self, model: Any, id: str | None = None) -> Json:
        """Start a fleet: one model, and a filter for each target. With an `id`, doing so again is harmless."""
        if id is None:
            return self._call("POST", "/v1/fleets", encode(model))
        return self._call("PUT", session_path(id, fleet=True), encode(model))

    def get_fleet(self, id: str) -> Json:
        """The fleet's model and states, and how many epochs and targets it has."""
        return self._call("GET", session_path(id, fleet=True))

    def fleets(self) -> list[Json]:
        """As `sessions`."""
        return self._pages("fleets", "/v1/fleets", limit=1000)

    def delete_fleet(self, id: str) -> None:
        """Delete a fleet, with all its targets."""
        self._endpoint.request("DELETE", session_path(id, fleet=True))

    def patch_fleet(self, id: str, changes: Mapping[str, Any]) -> Json:
        """As `patch`, for every target."""
        return self._call("PATCH", session_path(id, fleet=True), encode(changes))

    def post_fleet(
        self, id: str, epochs: Iterable[Mapping[str, Any]], *, fields: Collection[str] | None = None
    ) -> list[Json]:
        """As `post`. Each epoch has `target`."""
        path = session_path(id, "/epochs", fleet=True)
        return list(self._call("POST", path, encode(list(epochs)), fields=fields)["estimates"])

    def targets(self, id: str, *, fields: Collection[str] | None = None) -> list[Json]:
        """Each target's name, last seq, time last seen and latest estimate, in order of name."""
        return self._pages("targets", session_path(id, "/targets", fleet=True), fields=fields)

    def stream_fleet(
        self, id: str, *, fields: Collection[str] | None = None
    ) -> AbstractContextManager[Stream]:
        """As `stream`. Each epoch has `target`, and is numbered within it."""
        return _streaming(Link(self._endpoint, id, fields, fleet=True))

    def watch_fleet(
        self, id: str, *, every: float | None = None, fields: Collection[str] | None = None
    ) -> Iterator[Json]:
        """Each target's latest estimate, and then the new ones: all, or one a target in `every` seconds."""
        return _iterated(watching.watch_fleet(self._endpoint, id, every, fields))

    def _call(self, method: str, path: str, body: bytes | None = None, **query: Any) -> Json:
        content = self._endpoint.request(method, path, body, **query)
        try:
            return dict(orjson.loads(content))
        except (ValueError, TypeError):
            raise ServiceError("bad_reply", "the answer is not from navfilter; check the URL") from None

    def _pages(self, key: str, path: str, **query: Any) -> list[Json]:
        items: list[Json] = []
        while True:
            page = self._call("GET", path, **query)
            items += page[key]
            if page["next"] is None:
                return items
            query["after"] = page["next"]
