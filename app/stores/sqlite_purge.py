"""Removing rows from the embedded store and giving their space back, in steps that need little room.

Each step runs in the writer's thread, and returns whether there is more to do.
"""

from __future__ import annotations

import sqlite3

from navfilter.app.stores.sqlite_space import Space

_PAGE = 4096
_MOST_PAGES = 1000  # in one step, which other writers wait for


class Purge:
    def __init__(self, database: sqlite3.Connection, space: Space) -> None:
        self._database = database
        self._space = space

    def rows(self, table: str, key: int, before: int = 2**62) -> bool:
        """Remove some of a log's commits or checkpoints whose seq is below `before`."""
        most = self._pages() // 2  # rows of many sessions share a page, so each row may change its own
        rows = f"SELECT rowid FROM {table} WHERE session = ? AND seq < ? ORDER BY seq LIMIT {most}"
        deleted = self._database.execute(f"DELETE FROM {table} WHERE rowid IN ({rows})", (key, before))
        return deleted.rowcount == most

    def hidden(self, key: int) -> bool:
        """Remove some of a hidden session, its branches first."""
        most = self._pages() // 2
        logs = f"SELECT -key FROM branches WHERE root = ?1 ORDER BY key LIMIT {most}"
        for table in ("commits", "checkpoints", "bases"):
            rows = f"SELECT rowid FROM {table} WHERE session IN (SELECT ?1 UNION ALL SELECT * FROM ({logs}))"
            statement = f"DELETE FROM {table} WHERE rowid IN ({rows} LIMIT {most})"
            if self._database.execute(statement, (key,)).rowcount:
                return True
        emptied = f"DELETE FROM branches WHERE root = ?1 AND -key IN ({logs})"
        if self._database.execute(emptied, (key,)).rowcount:
            return True
        self._database.execute("DELETE FROM sessions WHERE key = ?", (key,))
        return False

    def shrink(self) -> bool:
        """Give some unused pages back to the disk and, after the last, the journal too."""
        before = self._unused()
        self._database.executescript(f"PRAGMA incremental_vacuum({self._pages()})")
        if 0 < self._unused() < before:
            return True
        self.empty_journal()
        return False

    def empty_journal(self) -> None:
        """Move the journal into the database. It waits for no reader, and so may leave some."""
        self._database.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def _unused(self) -> int:
        return int(self._database.execute("PRAGMA freelist_count").fetchone()[0])

    def _pages(self) -> int:
        """Make room for a step, and say how many pages it may change."""
        self._space.make_room()
        if self._space.free() < 4 * _PAGE * _MOST_PAGES:
            self.empty_journal()
        return max(8, min(_MOST_PAGES, self._space.free() // (4 * _PAGE)))
