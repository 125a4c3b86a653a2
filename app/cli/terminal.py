"""What commands show: results on standard output; warnings, errors and progress on standard error."""

from __future__ import annotations

import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from navfilter.app.formats.output import atomic


def printable(text: str) -> str:
    """The text with spaces for control characters, so that a user's file cannot drive the terminal."""
    return "".join(c if c.isprintable() else " " for c in text)


def tell(text: str) -> None:
    """One line on standard error."""
    print(printable(text), file=sys.stderr)


def warn(text: str) -> None:
    """Print a warning."""
    tell(f"warning: {text}")


def complain(text: str) -> None:
    """Print an error."""
    tell(f"error: {text}")


@contextmanager
def exiting_on_sigterm() -> Iterator[None]:
    """SIGTERM raises SystemExit, so that a service manager's stop cleans up as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


@contextmanager
def destination(path: Path | None) -> Iterator[IO[bytes]]:
    """A seekable file whose content reaches `path`, or standard output, only if the block succeeds."""
    path = None if str(path) == "-" else path
    if path is not None and (path.is_file() or not path.exists()):
        with exiting_on_sigterm(), atomic(path) as file:
            yield file
        return
    with tempfile.SpooledTemporaryFile(1 << 22) as spool:
        yield spool
        spool.seek(0)
        if path is None:
            sys.stdout.flush()
            shutil.copyfileobj(spool, sys.stdout.buffer)
        else:  # a device or a pipe must be written to, not replaced
            with path.open("wb") as device:
                shutil.copyfileobj(spool, device)


def emit(data: bytes, path: Path | None) -> None:
    """Write a whole result to `path`, or to standard output."""
    with destination(path) as file:
        file.write(data)


@contextmanager
def progress(label: str, shown: bool = True) -> Iterator[Callable[[float], None]]:
    """A bar, on a terminal only. It pulses until the function it yields is given the fraction done."""
    if not (shown and sys.stderr.isatty()):
        yield lambda fraction: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)
        yield lambda fraction: bar.update(task, completed=fraction, total=1.0)
