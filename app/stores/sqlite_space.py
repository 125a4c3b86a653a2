"""Room on the embedded store's disk.

Deleting from SQLite is itself a write. So sessions may not fill the disk to the end, and in case another
program does, the store holds a reserve that it gives up when it has to delete.
"""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import IO

from navfilter.app.stores.sqlite_file import DATABASE

_RESERVE = 8 << 20  # twice what SQLite lets gather in its journal
_MARGIN = 1 << 18
_PLENTY = 1 << 30  # with this much free, the disk is looked at once a second


class Space:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._size = min(_RESERVE, shutil.disk_usage(folder).total // 8)
        self._reserve: IO[bytes] | None = None  # it has no name, so it cannot outlast the process
        self._plenty_until = 0.0

    def free(self) -> int:
        """The bytes that are free on the disk."""
        return shutil.disk_usage(self._folder).free

    def used(self) -> int:
        """The bytes of the database and its journal."""
        return self._length(DATABASE) + self._length(f"{DATABASE}-wal")

    def admits(self, size: int, unused: int = 0) -> bool:
        """Whether `size` more bytes may be stored, if the database holds `unused` ones that it can fill.

        They are written to the journal, and the whole journal later to the database.
        """
        if time.monotonic() < self._plenty_until:
            return True
        free = self.free()
        needed = size + max(size + self._length(f"{DATABASE}-wal") - unused, 0) + _MARGIN
        if self._reserve is None:
            if free < needed + self._size:
                return bool(unused > needed and free > needed)  # an old database, which cannot shrink
            self._take_reserve()
        if free > _PLENTY:
            self._plenty_until = time.monotonic() + 1
        return free >= needed

    def make_room(self) -> None:
        """Give up the reserve if there is little else."""
        self._plenty_until = 0.0
        if self.free() < self._size:
            self.close()

    def close(self) -> None:
        """Give up the reserve."""
        if self._reserve:
            self._reserve.close()
        self._reserve = None

    def _take_reserve(self) -> None:
        with suppress(OSError):
            self._reserve = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
            if sys.platform == "linux":
                os.posix_fallocate(self._reserve.fileno(), 0, self._size)
            else:
                self._reserve.write(os.urandom(self._size))

    def _length(self, name: str) -> int:
        try:
            return (self._folder / name).stat().st_size
        except FileNotFoundError:
            return 0
