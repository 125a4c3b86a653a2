"""Machine code kept between runs: a file for each routine and build, named by a hash of its sources."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import re
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path

PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^from navfilter\.filters([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@functools.cache
def _read(path: Path) -> tuple[bytes, frozenset[Path]]:
    """A source file's hash, and the files of this package that it imports."""
    source, imported = path.read_bytes(), set[Path]()
    for module, names in _IMPORT.findall(source):
        base = PACKAGE.joinpath(*module.decode().split("."))
        # As in Python, a folder with no __init__.py does not hide a module. `git pull` leaves such folders.
        if (file := base.with_suffix(".py")).is_file() and not (base / "__init__.py").is_file():
            imported.add(file)
            continue
        for name in re.findall(r"\w+", names.decode()):
            options = (base / f"{name}.py", base / name / "__init__.py", base / "__init__.py")
            imported.add(next(option for option in options if option.is_file()))
    return hashlib.sha256(source).digest(), frozenset(imported)


def fingerprint(path: Path, *more: str) -> str:
    """A hash of a source file, of all that it imports from this package, of the compiler, and of `more`."""
    found, waiting = {}, [path, PACKAGE / "native" / "compiler.py"]
    while waiting:
        if (file := waiting.pop()) not in found:
            found[file], imported = _read(file)
            waiting += imported
    return hashlib.sha256(b"".join(sorted(found.values())) + repr(more).encode()).hexdigest()[:20]


def _candidates() -> Iterator[Path]:
    if chosen := os.environ.get("NAVFILTER_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if os.path.isabs(home):
        yield Path(home, "navfilter")
    # Cached code is executed, so a folder in the shared temporary directory must be ours alone.
    user = os.getuid() if hasattr(os, "getuid") else None
    try:
        private = Path(tempfile.gettempdir(), f"navfilter-{user}")
        private.mkdir(mode=0o700, exist_ok=True)
        found = private.lstat()
    except OSError:
        return
    if user is None or (found.st_uid == user and stat.S_ISDIR(found.st_mode) and not found.st_mode & 0o022):
        yield private


@functools.cache
def cache_folder() -> Path | None:
    """The first folder that can be written, or None: then every process compiles for itself."""
    for folder in _candidates():
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


def read(name: str) -> bytes | None:
    """What `write` stored, or None if it is missing or damaged."""
    if folder := cache_folder():
        with contextlib.suppress(OSError):
            stored = (folder / name).read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                return stored[32:]
    return None


def write(name: str, code: bytes) -> None:
    """Store it if the disk allows. A reader sees the whole file or none."""
    if folder := cache_folder():
        draft = folder / f"{name}.{os.getpid()}"
        with contextlib.suppress(OSError):
            try:
                draft.write_bytes(hashlib.sha256(code).digest() + code)
                draft.replace(folder / name)
            finally:
                draft.unlink(missing_ok=True)
