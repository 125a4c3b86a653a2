"""The embedded store: SQLite in WAL mode."""

from __future__ import annotations

import asyncio
import logging
import sqlite3
import zlib
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from contextlib import AbstractAsyncContextManager, ExitStack, closing, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

from navfilter.app.stores import sqlite_file
from navfilter.app.stores.protocol import Checkpoint, Commit, Conflict, End, Gone, Header, StoreError, root_of
from navfilter.app.stores.sqlite_purge import Purge
from navfilter.app.stores.sqlite_space import Space
from navfilter.app.stores.sqlite_writer import Writer

logger = logging.getLogger(__name__)

_SMALL, _LARGE = 1 << 12, 1 << 20  # bytes
_KNOWN_ENDS = 1 << 16
_DELETE_SECONDS = 2  # how long a deletion waits for its space to come back; the rest goes on behind it
_HEADERS = "SELECT owner, id, log, model, created FROM sessions"
_KEY = "(SELECT key FROM sessions WHERE log = ?1 UNION ALL SELECT -key FROM branches WHERE log = ?1)"
_END = """
    SELECT key, (SELECT coalesce(max(seq), 0) FROM commits WHERE session = key), edition, id
    FROM sessions WHERE log = ?"""
_BRANCH_END = """
    SELECT -key, (SELECT coalesce(max(seq), 0) FROM commits WHERE session = -key) FROM branches WHERE log = ?"""
_OWNED = """
    WITH own AS (SELECT key, model FROM sessions WHERE owner = ? AND id IS NOT NULL),
    logs AS (SELECT key FROM own UNION ALL SELECT -key FROM branches WHERE root IN (SELECT key FROM own))
    SELECT (SELECT total(length(model)) FROM own)
        + (SELECT total(length(epochs)) FROM commits WHERE session IN logs)
        + (SELECT total(length(state)) FROM checkpoints WHERE session IN logs)
        + (SELECT total(length(state)) FROM bases WHERE session IN logs)"""


class SqliteStore:
    """A `Store` in a data folder, for one process."""

    shared = False

    def __init__(self, folder: Path) -> None:
        with ExitStack() as stack:
            stack.enter_context(closing(sqlite_file.claim(folder)))
            self._database = stack.enter_context(closing(sqlite_file.connect(folder)))
            sqlite_file.allow_shrinking(self._database, folder)
            self._reader = stack.enter_context(closing(sqlite_file.connect(folder)))
            self._space = stack.enter_context(closing(Space(folder)))
            self._connections = stack.pop_all()
        self._folder = folder
        self._cursor = self._database.cursor()
        # By log, what `_end` would find in the open transaction. It spares each append a query.
        self._ends: dict[str, tuple[int, int | None, int, int]] = {}
        self._writer = Writer(self._database, self._ends.clear)
        self._purge = Purge(self._database, self._space)
        self._filling: set[str] = set()  # hidden logs that are being imported
        self._cleaner: asyncio.Task[None] | None = None
        self._untidy = False
        self._refused: int | None = None  # the size of the last write, if the disk did not take it
        self._space.admits(0)

    @classmethod
    async def open(cls, folder: Path) -> SqliteStore:
        """Lock the folder, and finish any deletion that was interrupted."""
        store = cls(folder)
        await store._clean_up()
        return store

    async def create(self, header: Header, fill: Callable[[], Awaitable[None]] | None = None) -> Header:
        insert = "INSERT OR IGNORE INTO sessions (owner, id, log, model, created) VALUES (?, ?, ?, ?, ?)"
        if fill is None:
            await self._store(partial(self._database.execute, insert, header), len(header.model))
        else:
            self._filling.add(header.log)
            try:
                hidden = (header.owner, None, *header[2:])
                await self._store(partial(self._database.execute, insert, hidden), len(header.model))
                await fill()
                reveal = "UPDATE OR IGNORE sessions SET id = ? WHERE log = ?"
                await self._writer.write(partial(self._database.execute, reveal, header[1:3]))
            finally:
                self._filling.remove(header.log)
                self._ends.clear()
                await self._clean_up()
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
        def hide() -> None:
            self._space.make_room()
            self._ends.clear()
            self._database.execute("UPDATE sessions SET id = NULL WHERE log = ?", (header.log,))

        await self._writer.write(hide, apart=True)
        await self._clean_up()

    def append(self, log: str, commit: Commit) -> Coroutine[Any, Any, None]:
        return self._store(partial(self._append, log, commit), len(commit.epochs))

    async def switch(self, log: str, end: End, edition: int) -> None:
        def change() -> None:
            if self._end(self._database, log)[2:] != end:
                raise Conflict
            self._ends.pop(log, None)
            self._database.execute("UPDATE sessions SET edition = ? WHERE log = ?", (edition, log))

        await self._store(change, 0)

    async def end(self, log: str) -> End:
        try:
            return End(*self._end(self._reader, log)[2:])
        except sqlite3.Error as error:
            raise sqlite_file.translate(error) from error

    async def head(self, log: str) -> int:
        return (await self.end(log)).seq

    async def read(self, log: str, after: int, size: int) -> list[Commit]:
        query = f"""
            SELECT crc, after, seq, time, CAST(epochs AS BLOB), edition FROM commits
            WHERE session = {_KEY} AND seq > ?2 ORDER BY seq"""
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
        insert = f"REPLACE INTO checkpoints SELECT *, ?2, ?3 FROM {_KEY}"
        rows = [(log, *each) for each in checkpoints]
        size = sum(len(each.state) for each in checkpoints)
        await self._store(partial(self._database.executemany, insert, rows), size)

    async def checkpoint(self, log: str, at_most: int) -> Checkpoint | None:
        query = f"""
            SELECT seq, CAST(state AS BLOB) FROM checkpoints
            WHERE session = {_KEY} AND seq <= ?2 ORDER BY seq DESC LIMIT 1"""
        rows = self._select(query, log, at_most)
        return Checkpoint(*rows[0]) if rows else None

    async def forget(self, log: str) -> None:
        for (key,) in self._select(f"SELECT * FROM {_KEY}", log):
            await self._repeat(partial(self._purge.rows, "checkpoints", key))

    async def trim(self, log: str, base: Checkpoint) -> None:
        def keep(key: int) -> None:
            self._space.make_room()
            later = "SELECT 1 FROM bases WHERE session = ?1 AND seq >= ?2"
            self._database.execute(
                f"REPLACE INTO bases SELECT ?1, ?2, ?3 WHERE NOT EXISTS ({later})", (key, *base)
            )

        for (key,) in self._select(f"SELECT * FROM {_KEY}", log):
            await self._writer.write(partial(keep, key), apart=True)
            for table in ("commits", "checkpoints"):
                await self._repeat(partial(self._purge.rows, table, key, base.seq))
        # While the disk has room, a little unused space is left for new commits to fill.
        if self._refused is not None or 2 * self._unused() > self._space.used():
            await self._clean_up()

    async def base(self, log: str) -> Checkpoint | None:
        rows = self._select(f"SELECT seq, CAST(state AS BLOB) FROM bases WHERE session = {_KEY}", log)
        return Checkpoint(*rows[0]) if rows else None

    async def used(self, owner: str | None = None) -> int:
        def add_up() -> int:
            with closing(sqlite_file.reader(self._folder)) as database:
                return int(database.execute(_OWNED, (owner,)).fetchone()[0])

        try:
            return self._space.used() if owner is None else await asyncio.to_thread(add_up)
        except sqlite3.Error as error:
            raise sqlite_file.translate(error) from error

    async def confirm(self, log: str) -> None:
        """No other process writes, so no read is old."""

    def follow(self, log: str, notify: Callable[[], None]) -> AbstractAsyncContextManager[None]:
        return nullcontext()

    async def check(self) -> None:
        self._select("SELECT 1 FROM sessions LIMIT 1")
        if self._refused is not None or not self._space.admits(0, self._unused()):
            rewrite = f"PRAGMA user_version = {sqlite_file.VERSION}"
            await self._store(partial(self._database.execute, rewrite), self._refused or 0)

    async def close(self) -> None:
        if self._cleaner:  # the next start goes on with it
            self._cleaner.cancel()
            await asyncio.wait([self._cleaner])
        await self._writer.close()
        self._connections.close()

    def _select(self, query: str, *values: object) -> list[Any]:
        try:
            return self._reader.execute(query, values).fetchall()
        except sqlite3.Error as error:
            raise sqlite_file.translate(error) from error

    def _unused(self) -> int:
        """The bytes in the database that hold nothing."""
        ((size,),) = self._select(
            "SELECT freelist_count * page_size FROM pragma_freelist_count, pragma_page_size"
        )
        return int(size)

    async def _store(self, change: Callable[[], object], size: int) -> None:
        """Make a change that adds about `size` bytes, if there is room for them."""
        try:
            if not self._space.admits(size):
                await self._writer.write(self._purge.empty_journal, apart=True)
                if not self._space.admits(size, self._unused()):
                    raise sqlite_file.full()
            if size > _LARGE:
                await self._writer.write(partial(self._atomically, change), apart=True)
            elif size > _SMALL or not self._writer.wrote_here(change):
                await self._writer.write(change)
        except StoreError as error:
            if error.code in ("storage_full", "store_unavailable"):
                self._refused = size
            raise
        self._refused = None

    def _atomically(self, change: Callable[[], object]) -> None:
        with self._database:
            self._database.execute("BEGIN IMMEDIATE")
            change()

    def _end(self, database: sqlite3.Connection, log: str) -> tuple[int, int | None, int, int]:
        """The key of the session, that of the log if it has one yet, and the log's seq and edition."""
        root = root_of(log)
        row = database.execute(_END, (root,)).fetchone()
        if row is None or (row[3] is None and root not in self._filling):
            raise Gone
        if log == root:
            return row[0], row[0], row[1], row[2]
        key, seq = database.execute(_BRANCH_END, (log,)).fetchone() or (None, 0)
        return row[0], key, seq, 0

    def _append(self, log: str, commit: Commit) -> None:
        execute, ends = self._cursor.execute, self._ends
        after, seq, time, epochs, edition = commit
        root, key, head, latest = ends.get(log) or self._end(self._database, log)
        if head != after or latest > edition:
            raise Conflict
        if key is None:
            key = -(execute("INSERT INTO branches (root, log) VALUES (?, ?)", (root, log)).lastrowid or 0)
        elif key == root and edition > latest:
            execute("UPDATE sessions SET edition = ? WHERE key = ?", (latest := edition, key))
        values = (key, after, seq, time, zlib.crc32(epochs), epochs, edition)
        execute("INSERT INTO commits VALUES (?, ?, ?, ?, ?, ?, ?)", values)
        if len(ends) >= _KNOWN_ENDS:
            ends.clear()
        ends[log] = root, key, seq, latest

    async def _repeat(self, step: Callable[[], bool]) -> None:
        while await self._writer.write(step, apart=True):
            pass

    async def _clean_up(self) -> None:
        """Remove the hidden sessions, and give unused space back."""
        self._untidy = True
        if self._cleaner is None or self._cleaner.done():
            self._cleaner = asyncio.create_task(self._clean())
        await asyncio.wait([self._cleaner], timeout=_DELETE_SECONDS)

    async def _clean(self) -> None:
        try:
            while self._untidy:
                self._untidy = False
                for key, log in self._select("SELECT key, log FROM sessions WHERE id IS NULL"):
                    if log not in self._filling and self._select(_END, log)[0][3] is None:
                        await self._repeat(partial(self._purge.hidden, key))
                if self._unused():
                    await self._repeat(self._purge.shrink)
            with suppress(StoreError):
                await self.check()
        except StoreError as error:
            logger.warning(
                "the space of deleted sessions will be freed by the next deletion or start: %s", error
            )
