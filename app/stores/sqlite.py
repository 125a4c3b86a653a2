"""The embedded store: SQLite in WAL mode. Writes that are waiting share one transaction and one sync."""

from __future__ import annotations

import asyncio
import sqlite3
import time
import zlib
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager, ExitStack, closing, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from navfilter.app.stores import sqlite_file
from navfilter.app.stores.protocol import Checkpoint, Commit, Conflict, Gone, Header, StoreError

T = TypeVar("T")

# Handing a sync to a thread and back costs a good part of a fast disk's sync, and every writer is waiting
# for it anyway. So the event loop syncs by itself for as long as the disk answers within this many seconds.
_QUICK_SYNC = 0.002
_PURGE_ROWS = 200
_HEADERS = "SELECT owner, id, log, model, created FROM sessions"
_KEY = "(SELECT key FROM sessions WHERE log = ?)"
_HEAD = """
    SELECT key, (SELECT coalesce(max(seq), 0) FROM commits WHERE session = key)
    FROM sessions WHERE log = ? AND id IS NOT NULL"""


class SqliteStore:
    """A `Store` in a data folder, for one process."""

    shared = False

    def __init__(self, folder: Path) -> None:
        with ExitStack() as stack:
            stack.enter_context(closing(sqlite_file.claim(folder)))
            self._writer = stack.enter_context(closing(sqlite_file.connect(folder)))
            self._reader = stack.enter_context(closing(sqlite_file.connect(folder)))
            self._connections = stack.pop_all()
        self._waiting: list[tuple[Callable[[], Any], asyncio.Future[Any]]] = []
        self._flusher: asyncio.Task[None] | None = None
        self._sync_seconds = 0.0
        self._last_log = ""

    @classmethod
    async def open(cls, folder: Path) -> SqliteStore:
        """Lock the folder, and finish any deletion that was interrupted."""
        store = cls(folder)
        with suppress(StoreError):  # on a full disk, what is stored can still be read
            for (log,) in store._select("SELECT log FROM sessions WHERE id IS NULL"):
                await store._purge(log)
        return store

    async def create(self, header: Header, commits: Sequence[Commit] = ()) -> Header:
        def insert(id: str | None) -> int | None:
            return self._writer.execute(
                "INSERT OR IGNORE INTO sessions (owner, id, log, model, created) VALUES (?, ?, ?, ?, ?)",
                (header.owner, id, *header[2:]),
            ).lastrowid

        def reveal() -> None:
            self._writer.execute("UPDATE OR IGNORE sessions SET id = ? WHERE log = ?", header[1:3])

        if commits:
            try:
                key = await self._write(partial(insert, None))
                for commit in commits:
                    await self._write(partial(self._insert, key, commit))
                await self._write(reveal)
            finally:
                await self._purge(header.log)
        else:
            await self._write(partial(insert, header.id))
        held = await self.get(header.owner, header.id)
        if held is None:
            raise Gone
        return held

    async def get(self, owner: str, id: str) -> Header | None:
        rows = self._select(f"{_HEADERS} WHERE owner = ? AND id = ?", owner, id)
        return Header(*rows[0]) if rows else None

    async def page(self, owner: str, after: str, limit: int) -> list[Header]:
        rows = self._select(f"{_HEADERS} WHERE owner = ? AND id > ? ORDER BY id LIMIT ?", owner, after, limit)
        return [Header(*row) for row in rows]

    async def count(self, owner: str) -> int:
        return int(self._select("SELECT count(id) FROM sessions WHERE owner = ?", owner)[0][0])

    async def untouched(self, since: int) -> list[Header]:
        last = "SELECT time FROM commits WHERE session = key ORDER BY seq DESC LIMIT 1"
        query = f"{_HEADERS} WHERE key > ?1 AND key <= ?1 + 500 AND id IS NOT NULL AND created < ?2"
        ((first, end),) = self._select("SELECT coalesce(min(key), 1), coalesce(max(key), 0) FROM sessions")
        rows = []
        for start in range(first - 1, end, 500):
            rows += self._select(f"{query} AND coalesce(({last}), 0) < ?2", start, since)
            await asyncio.sleep(0)
        return [Header(*row) for row in rows]

    async def delete(self, header: Header) -> None:
        hide = "UPDATE sessions SET id = NULL WHERE log = ?"
        await self._write(partial(self._writer.execute, hide, (header.log,)))
        with suppress(StoreError):  # the next start finishes the job
            await self._purge(header.log)

    async def append(self, log: str, commit: Commit) -> None:
        alone, self._last_log = log == self._last_log, log
        if not alone or self._flusher or self._writer.in_transaction or self._sync_seconds >= _QUICK_SYNC:
            await self._write(partial(self._append, log, commit))
            return
        # Nobody else has written since this log last did, so there is no company worth waiting a turn for.
        try:
            self._sync(partial(self._append, log, commit))
        except sqlite3.Error as error:
            raise sqlite_file.translate(error) from error

    async def head(self, log: str) -> int:
        rows = self._select(_HEAD, log)
        if not rows:
            raise Gone
        return int(rows[0][1])

    async def read(self, log: str, after: int, size: int) -> list[Commit]:
        query = f"""
            SELECT crc, after, seq, time, CAST(epochs AS BLOB) FROM commits
            WHERE session = {_KEY} AND seq > ? ORDER BY seq"""
        commits: list[Commit] = []
        try:
            with closing(self._reader.execute(query, (log, after))) as rows:
                for crc, *fields in rows:
                    commit = Commit(*fields)
                    if zlib.crc32(commit.epochs) != crc:
                        if commits:
                            break
                        where = f"epochs {commit.after + 1} to {commit.seq}"
                        raise StoreError("damaged_log", f"the stored {where} are damaged; restore a backup")
                    commits.append(commit)
                    size -= len(commit.epochs)
                    if size <= 0:
                        break
        except sqlite3.Error as error:
            raise sqlite_file.translate(error) from error
        return commits

    async def keep(self, log: str, checkpoints: Sequence[Checkpoint]) -> None:
        insert = "REPLACE INTO checkpoints SELECT key, ?, ? FROM sessions WHERE log = ? AND id IS NOT NULL"
        await self._write(partial(self._writer.executemany, insert, [(*each, log) for each in checkpoints]))

    async def checkpoint(self, log: str, at_most: int) -> Checkpoint | None:
        query = f"""
            SELECT seq, CAST(state AS BLOB) FROM checkpoints
            WHERE session = {_KEY} AND seq <= ? ORDER BY seq DESC LIMIT 1"""
        rows = self._select(query, log, at_most)
        return Checkpoint(*rows[0]) if rows else None

    def follow(self, log: str, notify: Callable[[], None]) -> AbstractAsyncContextManager[None]:
        return nullcontext()

    async def check(self) -> None:
        self._select("SELECT 1 FROM sessions LIMIT 1")

    async def close(self) -> None:
        if self._flusher:
            await self._flusher
        self._connections.close()

    def _select(self, query: str, *values: object) -> list[Any]:
        try:
            return self._reader.execute(query, values).fetchall()
        except sqlite3.Error as error:
            raise sqlite_file.translate(error) from error

    def _append(self, log: str, commit: Commit) -> None:
        row = self._writer.execute(_HEAD, (log,)).fetchone()
        if row is None:
            raise Gone
        if row[1] != commit.after:
            raise Conflict
        self._insert(row[0], commit)

    def _insert(self, key: int | None, commit: Commit) -> None:
        values = (key, commit.after, commit.seq, commit.time, zlib.crc32(commit.epochs), commit.epochs)
        self._writer.execute("INSERT INTO commits VALUES (?, ?, ?, ?, ?, ?)", values)

    async def _purge(self, log: str) -> None:
        """Remove a hidden session, a few rows to a transaction, so that other writers are not held up."""

        def step(key: int) -> bool:
            for table in ("commits", "checkpoints"):
                rows = f"SELECT rowid FROM {table} WHERE session = ? LIMIT {_PURGE_ROWS}"
                deleted = self._writer.execute(f"DELETE FROM {table} WHERE rowid IN ({rows})", (key,))
                if deleted.rowcount == _PURGE_ROWS:
                    return True
            self._writer.execute("DELETE FROM sessions WHERE key = ?", (key,))
            return False

        for (key,) in self._select("SELECT key FROM sessions WHERE log = ? AND id IS NULL", log):
            while await self._write(partial(step, key)):
                pass

    def _write(self, change: Callable[[], T]) -> asyncio.Future[T]:
        """Make `change` in the next transaction. It may raise `StoreError` before it has written."""
        loop = asyncio.get_running_loop()
        done: asyncio.Future[T] = loop.create_future()
        self._waiting.append((change, done))
        if self._flusher is None:
            self._flusher = loop.create_task(self._flush())
        return done

    async def _flush(self) -> None:
        try:
            while self._waiting:
                batch, self._waiting = self._waiting, []
                try:
                    outcomes = await self._transact([change for change, _ in batch])
                except Exception as error:
                    with suppress(sqlite3.Error):
                        self._writer.rollback()
                    fault = sqlite_file.translate(error) if isinstance(error, sqlite3.Error) else error
                    outcomes = [fault] * len(batch)
                for (_, done), outcome in zip(batch, outcomes, strict=True):
                    if done.cancelled():
                        continue
                    if isinstance(outcome, Exception):
                        done.set_exception(outcome)
                    else:
                        done.set_result(outcome)
        finally:
            self._flusher = None

    async def _transact(self, changes: list[Callable[[], Any]]) -> list[Any]:
        self._writer.execute("BEGIN IMMEDIATE")
        outcomes = []
        for change in changes:
            try:
                outcomes.append(change())
            except StoreError as refusal:
                outcomes.append(refusal)
        if self._sync_seconds < _QUICK_SYNC:
            self._sync(self._writer.commit)
        else:
            await asyncio.to_thread(self._sync, self._writer.commit)
        return outcomes

    def _sync(self, commit: Callable[[], None]) -> None:
        start = time.perf_counter()
        commit()
        self._sync_seconds += (time.perf_counter() - start - self._sync_seconds) / 8
