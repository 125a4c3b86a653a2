"""The embedded store's one writing connection. Writes that are waiting share a transaction and a sync.

Statements run on the event loop, where they only touch SQLite's cache. All that waits for the disk runs in a thread.
"""

from __future__ import annotations

import asyncio
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, TypeVar

from navfilter.app.stores.protocol import StoreError
from navfilter.app.stores.sqlite_file import translate

T = TypeVar("T")

# Waking the event loop costs a good part of a fast disk's sync. So while the disk is fast the loop waits for
# the thread, though never for longer than this many seconds.
_QUICK_SYNC = 0.002
_BATCH_SECONDS = 0.005  # after which the loop gets a turn
_BATCH_WRITES = 2000


class _Write(NamedTuple):
    change: Callable[[], Any]
    done: asyncio.Future[Any]
    apart: bool


class _Thread:
    """Runs one piece of work at a time."""

    def __init__(self) -> None:
        self._work: SimpleQueue[Callable[[], Any] | None] = SimpleQueue()
        self._outcomes: SimpleQueue[Any] = SimpleQueue()
        self._wake: Callable[[], object] | None = None
        threading.Thread(target=self._serve, name="sqlite", daemon=True).start()

    async def run(self, work: Callable[[], Any], block: float) -> Any:
        """What `work` returns or raises. The first `block` seconds of the wait hold the event loop."""
        self._work.put(work)
        try:
            return self._outcomes.get(timeout=block)
        except Empty:
            loop, finished = asyncio.get_running_loop(), asyncio.Event()
        self._wake = lambda: loop.call_soon_threadsafe(finished.set)
        while self._outcomes.empty():
            await finished.wait()
            finished.clear()
        self._wake = None
        return self._outcomes.get()

    def stop(self) -> None:
        self._work.put(None)

    def _serve(self) -> None:
        while work := self._work.get():
            try:
                self._outcomes.put(work())
            except Exception as error:
                self._outcomes.put(error)
            if wake := self._wake:
                wake()


class Writer:
    def __init__(self, database: sqlite3.Connection) -> None:
        self.database = database
        self._thread = _Thread()
        self._waiting: deque[_Write] = deque()
        self._flusher: asyncio.Task[None] | None = None
        self._sync_seconds = 0.0

    def write(self, change: Callable[[], T], apart: bool = False) -> asyncio.Future[T]:
        """Make `change` in the next transaction. It may raise `StoreError` before it has written.

        If `apart`, it is slow or large: it runs in the thread, and each of its statements commits by itself.
        """
        loop = asyncio.get_running_loop()
        done: asyncio.Future[T] = loop.create_future()
        self._waiting.append(_Write(change, done, apart))
        if self._flusher is None:
            self._flusher = loop.create_task(self._flush())
        return done

    async def close(self) -> None:
        """Finish the writes that are waiting."""
        if self._flusher:
            await self._flusher
        self._thread.stop()

    async def _flush(self) -> None:
        try:
            while self._waiting:
                batch = [self._waiting.popleft()]
                try:
                    outcomes = await self._transact(batch)
                except Exception as error:
                    outcomes = [translate(error) if isinstance(error, sqlite3.Error) else error] * len(batch)
                    with suppress(sqlite3.Error):
                        self.database.rollback()
                for write, outcome in zip(batch, outcomes, strict=True):
                    if not write.done.cancelled():
                        failed = isinstance(outcome, Exception)
                        (write.done.set_exception if failed else write.done.set_result)(outcome)
                if self._waiting:
                    await asyncio.sleep(0)
        finally:
            self._flusher = None

    async def _transact(self, batch: list[_Write]) -> list[Any]:
        """Make the one change in `batch`, and add to it those that can share its transaction."""
        if batch[0].apart:
            return [await self._in_thread(batch[0].change, 0)]
        self.database.execute("BEGIN IMMEDIATE")
        outcomes, deadline = [], time.perf_counter() + _BATCH_SECONDS
        while True:
            try:
                outcomes.append(batch[-1].change())
            except StoreError as refusal:
                outcomes.append(refusal.with_traceback(None))
            if not self._waiting or self._waiting[0].apart or len(batch) == _BATCH_WRITES:
                break
            batch.append(self._waiting.popleft())
            if time.perf_counter() > deadline:
                await asyncio.sleep(0)
                deadline = time.perf_counter() + _BATCH_SECONDS
        await self._in_thread(self._commit, _QUICK_SYNC if self._sync_seconds < _QUICK_SYNC else 0)
        return outcomes

    async def _in_thread(self, work: Callable[[], Any], block: float) -> Any:
        outcome = await self._thread.run(work, block)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def _commit(self) -> None:
        start = time.perf_counter()
        self.database.commit()
        self._sync_seconds += (time.perf_counter() - start - self._sync_seconds) / 8
