"""Removing rows from the embedded store and giving their space back, in steps that need little room.

Each step runs in the writer's thread, and returns whether there is more to do.
"""

from __future__ import annotations

import sqlite3

from navfilter.app.stores.sqlite_space import Space

_PAGE = 4096
_MOST_PAGES = 1000  # in one step, which other writers wait for
_MOST_BYTES = 1 << 24  # of rows, which SQLite reads in order to free them
_CONTENT = {"commits": "epochs", "checkpoints": "state", "bases": "state"}


class Purge:
    def __init__(self, database: sqlite3.Connection, space: Space) -> None:
        self._database = database
        self._space = space

    def rows(self, table: str, key: int, before: int = 2**62) -> bool:
        """Remove some of a log's commits or checkpoints whose seq is below `before`."""
        return self._remove(table, "session = ?1 AND seq < ?2", key, before)

    def hidden(self, key: int) -> bool:
        """Remove some of a hidden session, its branches first."""
        logs = f"SELECT -key FROM branches WHERE root = ?1 ORDER BY key LIMIT {self._pages() // 2}"
        for table in _CONTENT:
            if self._remove(table, f"session IN (SELECT ?1 UNION ALL SELECT * FROM ({logs}))", key):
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

    def _remove(self, table: str, condition: str, *values: int) -> bool:
        """Remove the first few rows that match. Returns whether there were any."""
        most = self._pages() // 2  # rows of many sessions share a page, so each row may change its own
        query = f"SELECT rowid, length({_CONTENT[table]}) FROM {table} WHERE {condition} LIMIT {most}"
        rows, size = [], 0
        for row, length in self._database.execute(query, values).fetchall():
            if size < _MOST_BYTES:
                rows.append(str(row))
                size += length
        if rows:
            self._database.execute(f"DELETE FROM {table} WHERE rowid IN ({', '.join(rows)})")
        return bool(rows)

    def _unused(self) -> int:
        return int(self._database.execute("PRAGMA freelist_count").fetchone()[0])

    def _pages(self) -> int:
        """Make room for a step, and say how many pages it may change."""
        self._space.make_room()
        if self._space.free() < 4 * _PAGE * _MOST_PAGES:
            self.empty_journal()
        return max(8, min(_MOST_PAGES, self._space.free() // (4 * _PAGE)))
