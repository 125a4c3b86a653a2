"""Epochs from a pipe, as they arrive: NMEA or JSON Lines. Any other format is read to its end first."""

from __future__ import annotations

import itertools
import os
import queue
import re
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from navfilter.app.formats.batches import Numbered, Objects
from navfilter.app.formats.fixes import Fix, check_frame, fix_batches
from navfilter.app.formats.json_epochs import epochs_on_line
from navfilter.app.formats.nmea import Decoder
from navfilter.app.formats.reader import Reader, format_of, located
from navfilter.app.formats.source import LONGEST_LINE, Notes, Source, tidy
from navfilter.filters.errors import FilterError

if TYPE_CHECKING:
    from navfilter.filters import Model

_PAUSE = 0.3  # seconds of silence that end a receiver's burst; one sentence takes 0.17 s at 4,800 baud
_WAIT_FOR_DATE = 3.0
_JSON_LINE = re.compile(rb"(?:\xef\xbb\xbf)?\s*+(?:(?:#|//).*\s*)*+[\[{].*[\]}][ \t]*[\r\n]")
_EPOCH_LINE = re.compile(rb'^\{(?=.*"t").*\}\r?\n', re.MULTILINE)


class Pipe:
    """A file descriptor's epochs. A bad line of JSON goes to `on_fault`, and the rest go on."""

    def __init__(
        self,
        model: Model,
        name: str,
        descriptor: int,
        on_fault: Callable[[FilterError], None],
        columns: str | None = None,
        decimal: str | None = None,
    ) -> None:
        self._model, self._descriptor, self._on_fault = model, descriptor, on_fault
        self._options = columns, decimal
        self.source = Source(name, b"")
        self._notes = Notes(self.source.name)
        self.warnings = self._notes.sentences

    def numbered(self) -> Iterator[Numbered]:
        """Each epoch as it arrives, with its line."""
        arriving = _arrivals(self._descriptor)
        start = bytearray()
        for data in arriving:
            start += data
            opening = bytes(start[: 1 << 16]) if len(start) - len(data) < 1 << 16 else b""
            lines = self._lines(itertools.chain([start], arriving))
            if _is_json_lines(opening):
                yield from self._json(lines)
                return
            if format_of(tidy(opening.decode("latin-1"))) == "nmea" and not opening.startswith(b"\xff\xfe"):
                check_frame(self._model, self.source)
                yield from self._nmea(lines)
                return
        reader = Reader(self._model, Source(self.source.name, bytes(start)), *self._options)
        self.warnings = reader.warnings
        yield from reader.numbered()

    def _lines(self, arriving: Iterable[bytes | bytearray]) -> Iterator[list[str] | None]:
        """The lines of each arrival, and None for a pause between lines."""
        rest = b""
        after_return = False
        for data in arriving:
            if not data:
                if not rest:
                    yield None
                continue
            lines = (rest + (data.removeprefix(b"\n") if after_return else data)).splitlines(keepends=True)
            after_return = data.endswith(b"\r")
            rest = lines.pop() if lines and not lines[-1].endswith((b"\n", b"\r")) else b""
            if len(rest) > LONGEST_LINE:
                raise self.source.fault(f"a line is longer than {LONGEST_LINE >> 20} MiB", code="too_large")
            yield [tidy(line.decode("utf-8", "navfilter.cp1252")).rstrip() for line in lines]
        yield [tidy(rest.decode("utf-8", "navfilter.cp1252"))]

    def _json(self, arrivals: Iterable[list[str] | None]) -> Iterator[Numbered]:
        for line, text in enumerate(itertools.chain.from_iterable(filter(None, arrivals)), 1):
            try:
                epochs = epochs_on_line(text, self.source, line)
                batch = Objects(epochs, np.full(len(epochs), line))
                with located(self.source, batch):
                    batch.to_epochs(self._model)
            except FilterError as error:
                self._on_fault(error)
            else:
                yield from ((line, epoch) for epoch in epochs)

    def _nmea(self, arrivals: Iterable[list[str] | None]) -> Iterator[Numbered]:
        decoder, numbers = Decoder(self._notes), itertools.count(1)
        first_fix = None
        for lines in arrivals:
            fixes = (
                decoder.pause()
                if lines is None
                else [f for x in lines for f in decoder.push(x, next(numbers))]
            )
            if decoder.count:
                first_fix = first_fix or time.monotonic()
                if time.monotonic() > first_fix + _WAIT_FOR_DATE:
                    fixes = decoder.release() + fixes
            yield from self._numbered(fixes)
        yield from self._numbered(decoder.finish())

    def _numbered(self, fixes: list[Fix]) -> Iterator[Numbered]:
        for rows in fix_batches(fixes, self._model, self.source, self._notes):
            yield from zip(rows.lines.tolist(), rows.to_dicts(self._model), strict=True)


def _is_json_lines(opening: bytes) -> bool:
    """Whether the first line is whole JSON, or an epoch follows a device's banner or half a line."""
    if b'"epochs"' in opening:
        return False
    in_list = re.match(rb"\W*?\[\s*\{", opening[:1000])
    return bool(_JSON_LINE.match(opening) or (not in_list and _EPOCH_LINE.search(opening)))


def _arrivals(descriptor: int) -> Iterator[bytes]:
    """Bytes as they come, and b"" for each pause. A thread reads, since Windows cannot poll a pipe."""
    waiting: queue.Queue[bytes | OSError] = queue.Queue(maxsize=16)

    def read() -> None:
        try:
            while data := os.read(descriptor, 1 << 16):
                waiting.put(data)
            waiting.put(b"")
        except OSError as error:
            waiting.put(error)

    threading.Thread(target=read, daemon=True).start()
    while True:
        try:
            data = waiting.get(timeout=_PAUSE)
        except queue.Empty:
            yield b""
            continue
        if isinstance(data, OSError):
            raise data
        if not data:
            return
        yield data
