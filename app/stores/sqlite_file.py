"""The embedded store's data folder: its schema and version, its lock, and its backup."""

from __future__ import annotations

import logging
import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from navfilter.app.stores.protocol import StoreError

logger = logging.getLogger(__name__)

DATABASE = "navfilter.db"
VERSION = 2
_APPLICATION = int.from_bytes(b"NAVF")

# A session with no id is hidden: it is still being imported, or is being deleted.
_FORMAT_1 = f"""
PRAGMA auto_vacuum = INCREMENTAL;
BEGIN;
CREATE TABLE sessions (
    key INTEGER PRIMARY KEY AUTOINCREMENT, owner TEXT NOT NULL, id TEXT, log TEXT NOT NULL UNIQUE,
    model BLOB NOT NULL, created INTEGER NOT NULL, UNIQUE (owner, id));
CREATE INDEX hidden ON sessions (key) WHERE id IS NULL;
CREATE TABLE commits (
    session INTEGER NOT NULL, after INTEGER NOT NULL, seq INTEGER NOT NULL, time INTEGER NOT NULL,
    crc INTEGER NOT NULL, epochs BLOB NOT NULL, UNIQUE (session, seq));
CREATE TABLE checkpoints (
    session INTEGER NOT NULL, seq INTEGER NOT NULL, state BLOB NOT NULL, UNIQUE (session, seq));
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = 1;
COMMIT;
"""
# In the other tables, the `session` of a branch is the negative of its key.
_FORMAT_2 = """
BEGIN;
ALTER TABLE sessions ADD COLUMN edition INTEGER NOT NULL DEFAULT 0;
ALTER TABLE commits ADD COLUMN edition INTEGER NOT NULL DEFAULT 0;
CREATE TABLE branches (key INTEGER PRIMARY KEY AUTOINCREMENT, root INTEGER NOT NULL, log TEXT NOT NULL UNIQUE);
CREATE INDEX branches_by_root ON branches (root);
CREATE TABLE bases (session INTEGER PRIMARY KEY, seq INTEGER NOT NULL, state BLOB NOT NULL);
PRAGMA user_version = 2;
COMMIT;
"""
_MIGRATIONS = (_FORMAT_1, _FORMAT_2)


def full() -> StoreError:
    """The error for a write that has no room."""
    cure = "delete sessions, or free some space"
    return StoreError("storage_full", f"the server's disk is full, so nothing was stored; {cure}")


def translate(error: sqlite3.Error) -> StoreError:
    """SQLite's error as the store's."""
    name = getattr(error, "sqlite_errorname", "")
    if name == "SQLITE_FULL":
        return full()
    if name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
        return StoreError("damaged_log", f"{DATABASE} is damaged ({error}); restore it from a backup")
    hint = "; the disk may be full or failing" if name.startswith("SQLITE_IOERR") else ""
    return StoreError("store_unavailable", f"the database failed, and nothing was stored: {error}{hint}")


@contextmanager
def _opening(folder: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise StoreError(translate(error).code, f"cannot use the data folder {folder}: {error}") from error


def _connect(file: Path, options: str = "") -> sqlite3.Connection:
    address = f"{file.resolve().as_uri()}?{options}"
    return sqlite3.connect(address, uri=True, isolation_level=None, check_same_thread=False, timeout=0.1)


def _check_format(database: sqlite3.Connection, folder: Path) -> int:
    """The database's format, or 0 if it is empty. Raises if it is not one that this release can use."""
    (application,) = database.execute("PRAGMA application_id").fetchone()
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if version > VERSION:
        raise StoreError(
            "newer_format",
            f"{folder} was written by a newer navfilter (format {version}; this release knows up to "
            f"{VERSION}) and is left untouched; upgrade navfilter",
        )
    if application != _APPLICATION and database.execute("SELECT 1 FROM sqlite_master").fetchone():
        raise StoreError("store_unavailable", f"{folder / DATABASE} is another program's database")
    return int(version)


def claim(folder: Path) -> sqlite3.Connection:
    """Lock the folder until the connection is closed or the process dies."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if (folder / DATABASE).exists():
        # An immutable connection creates no side files. It ignores the journal, so after a crash it may
        # not make sense of the file; `connect` looks again in any case.
        try:
            with closing(_connect(folder / DATABASE, "immutable=1")) as database:
                _check_format(database, folder)
        except sqlite3.Error:
            pass
    with _opening(folder):
        lock = _connect(folder / "lock")
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            lock.close()
            if error.sqlite_errorname != "SQLITE_BUSY":
                raise
            message = f"another navfilter process is using {folder}; stop it, or choose another --data folder"
            raise StoreError("in_use", message) from None
    return lock


def connect(folder: Path) -> sqlite3.Connection:
    """A connection whose commits are on disk when they return."""
    with _opening(folder):
        database = _connect(folder / DATABASE)
        try:
            for migration in _MIGRATIONS[_check_format(database, folder) :]:
                database.executescript(migration)
            for pragma in (
                "journal_mode = WAL",
                "synchronous = FULL",
                "fullfsync = ON",
                "cache_size = -8192",
                "journal_size_limit = 8388608",
                "secure_delete = FAST",  # overwriting what is deleted would need as much room again
            ):
                database.execute(f"PRAGMA {pragma}")
        except BaseException:
            database.close()
            raise
    return database


def allow_shrinking(database: sqlite3.Connection, folder: Path) -> None:
    """Rewrite a database that was made in format 1, once, so that it can give space back."""
    if database.execute("PRAGMA auto_vacuum").fetchone() != (0,):
        return
    size = (folder / DATABASE).stat().st_size
    try:
        if shutil.disk_usage(folder).free < 2.2 * size:
            raise sqlite3.OperationalError("that needs twice its size free")
        logger.info("rewriting %s once, so that deleting gives space back", DATABASE, extra={"bytes": size})
        database.executescript("PRAGMA auto_vacuum = INCREMENTAL; VACUUM; PRAGMA wal_checkpoint(TRUNCATE)")
    except sqlite3.Error as error:
        message = "%s could not be rewritten (%s); until a start that can, deleted space is only used again"
        logger.warning(message, DATABASE, error)


def reader(folder: Path) -> sqlite3.Connection:
    """A further connection that only reads."""
    return _connect(folder / DATABASE, "mode=ro")


def _sync(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def back_up(folder: Path, target: Path) -> int:
    """Copy one consistent moment of `folder`, in use or not, to a new data folder. Counts the sessions."""
    if not (folder / DATABASE).is_file():
        raise StoreError("not_found", f"{folder} is not a data folder: it has no {DATABASE}")
    if (target / DATABASE).exists():
        raise StoreError("in_use", f"{target} already holds a database; name a new folder")
    target.mkdir(mode=0o700, parents=True, exist_ok=True)
    draft = target / f"{DATABASE}.part"
    draft.unlink(missing_ok=True)
    try:
        with _opening(folder), closing(_connect(folder / DATABASE, "mode=ro")) as source:
            source.execute("PRAGMA busy_timeout = 10000")
            _check_format(source, folder)
            with _opening(target), closing(_connect(draft)) as copy:
                source.backup(copy)
                (count,) = copy.execute("SELECT count(id) FROM sessions").fetchone()
        _sync(draft, os.O_RDWR)
        draft.replace(target / DATABASE)
        if os.name == "posix":  # the new names are on disk only once their folders are
            for holder in (target, target.resolve().parent):
                with suppress(PermissionError):
                    _sync(holder, os.O_RDONLY)
    finally:
        draft.unlink(missing_ok=True)
    return int(count)
