"""The embedded store's one writing connection. Writes that are waiting share a transaction and a sync.

Statements run on the event loop, where they only touch SQLite's cache. What waits for the disk runs in a thread,
but for a small write that is alone on a disk that has been quick: the two wakings would take half as long as its
sync. If that sync stalls, it holds the loop, and many quick ones must follow before the loop makes one again.
"""

from __future__ import annotations

import asyncio
import math
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from navfilter.app.stores.protocol import StoreError
from navfilter.app.stores.sqlite_file import translate

T = TypeVar("T")

# Waking the event loop costs a good part of a fast disk's sync. So while the disk is fast the loop waits for
# a lone write, though never for longer than this many seconds. Where writes share a sync, it has other work.
_QUICK_SYNC = 0.002
# The quick syncs that a disk must show before the loop makes one: at first, for each second of a slow one, and at most.
_FIRST_PROOF, _PROOF_A_SECOND, _MOST_PROOF = 16, 1000, 10_000
_BATCH_SECONDS = 0.005  # after which the loop gets a turn
_BATCH_WRITES = 2000


class _Thread:
    """Runs one piece of work at a time. `then` is called on the event loop with what it returned or raised."""

    def __init__(self, then: Callable[[Any], None]) -> None:
        self._then = then
        self._work: SimpleQueue[Callable[[], Any] | None] = SimpleQueue()
        self._outcomes: SimpleQueue[Any] = SimpleQueue()
        self._wake: Callable[[], object] | None = None
        threading.Thread(target=self._serve, name="sqlite", daemon=True).start()

    def run(self, work: Callable[[], Any], block: float) -> None:
        """Start the work, and hold the event loop for up to `block` seconds in case it ends by then."""
        self._work.put(work)
        try:
            outcome = self._outcomes.get(True, block)
        except Empty:
            self._wake = partial(asyncio.get_running_loop().call_soon_threadsafe, self._collect)
        else:
            self._then(outcome)
            return
        self._collect()

    def stop(self) -> None:
        self._work.put(None)

    def _collect(self) -> None:
        if self._wake and not self._outcomes.empty():
            self._wake = None
            self._then(self._outcomes.get())

    def _serve(self) -> None:
        while work := self._work.get():
            try:
                self._outcomes.put(work())
            except Exception as error:
                self._outcomes.put(error)
            if wake := self._wake:
                wake()


class Writer:
    """`undone` is called whenever a transaction has been rolled back."""

    def __init__(self, database: sqlite3.Connection, undone: Callable[[], None]) -> None:
        self._database = database
        self._execute = database.cursor().execute
        self._undone = undone
        self._loop = asyncio.get_running_loop()
        self._thread = _Thread(self._finish)
        self._waiting: deque[tuple[Callable[[], Any], asyncio.Future[Any], bool]] = deque()
        self._batch: list[asyncio.Future[Any]] = []  # of the writes in hand
        self._outcomes: list[Any] = []  # of those that share a transaction
        self._busy = False  # from a write until the loop's turn after the last has ended
        self._alone = True  # whether the last transaction had one write
        self._sync_seconds = 0.0
        self._proof = _FIRST_PROOF  # that is still owed

    def write(self, change: Callable[[], T], apart: bool = False) -> asyncio.Future[T]:
        """Make `change` in the next transaction. It may raise `StoreError` before it has written.

        If `apart`, it is slow or large: it runs in the thread, and each of its statements commits by itself.
        """
        done: asyncio.Future[T] = self._loop.create_future()
        self._waiting.append((change, done, apart))
        if not self._busy:
            self._busy = True
            if self._alone:  # no other write is likely to join it
                self._flush()
            else:
                self._loop.call_soon(self._flush)
        return done

    def wrote_here(self, change: Callable[[], object]) -> bool:
        """Make a small change and sync it on the event loop, if it is alone and the disk has been quick."""
        if self._busy or self._proof or not self._alone:
            return False
        self._busy = True
        self._loop.call_soon(self._flush)
        try:
            self._execute("BEGIN IMMEDIATE")
            change()
            self._commit()
        except BaseException as error:
            self._undo()
            if isinstance(error, sqlite3.Error):
                raise translate(error) from error
            raise
        return True

    async def close(self) -> None:
        """Finish the writes that are waiting."""
        while self._waiting or self._batch:
            await self.write(lambda: None, apart=True)
        self._thread.stop()

    def _flush(self) -> None:
        """Start on the writes that are waiting, or go on adding them to the open transaction."""
        waiting, batch = self._waiting, self._batch
        if not (waiting or batch):
            self._busy = False
        elif not batch and waiting[0][2]:
            change, done, _ = waiting.popleft()
            batch.append(done)
            self._thread.run(change, 0)
        else:
            try:
                full = self._fill()
            except Exception as error:
                self._finish(error)
                return
            if full:
                waits = len(batch) == 1 and self._sync_seconds < _QUICK_SYNC
                self._thread.run(self._commit, _QUICK_SYNC if waits else 0)
            else:
                self._loop.call_soon(self._flush)

    def _fill(self) -> bool:
        """Make changes for a while. Returns whether the transaction has all that it can take."""
        waiting, batch, outcomes = self._waiting, self._batch, self._outcomes
        deadline = time.perf_counter() + _BATCH_SECONDS
        while True:
            change, done, _ = waiting.popleft()
            batch.append(done)
            if not outcomes:
                self._execute("BEGIN IMMEDIATE")
            try:
                outcomes.append(change())
            except StoreError as refusal:
                outcomes.append(refusal.with_traceback(None))
            if not waiting or waiting[0][2] or len(batch) == _BATCH_WRITES:
                return True
            if time.perf_counter() > deadline:
                return False

    def _commit(self) -> None:
        start = time.perf_counter()
        try:
            self._execute("COMMIT")
        finally:
            seconds = time.perf_counter() - start
            self._sync_seconds += (seconds - self._sync_seconds) / 8
            if seconds >= _QUICK_SYNC:
                self._proof = min(self._proof + math.ceil(seconds * _PROOF_A_SECOND), _MOST_PROOF)
            elif self._proof:
                self._proof -= 1

    def _finish(self, result: Any) -> None:
        """Answer the writes in hand. `result` is that of the commit, or of the one write that ran apart."""
        batch, outcomes = self._batch, self._outcomes or [result]
        self._batch, self._outcomes, self._alone = [], [], len(batch) == 1
        if isinstance(result, Exception):
            outcomes = [translate(result) if isinstance(result, sqlite3.Error) else result] * len(batch)
            self._undo()
        for done, outcome in zip(batch, outcomes, strict=True):
            if not done.cancelled():
                (done.set_exception if isinstance(outcome, Exception) else done.set_result)(outcome)
        self._loop.call_soon(self._flush)

    def _undo(self) -> None:
        with suppress(sqlite3.Error):
            self._database.rollback()
        self._undone()
