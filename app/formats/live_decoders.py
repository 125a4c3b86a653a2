"""NMEA and text tables, line by line."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from navfilter.app.formats import nmea
from navfilter.app.formats.batches import Rows
from navfilter.app.formats.fixes import Fix, check_frame, fix_batches
from navfilter.app.formats.kinds import NO_OBSERVATIONS
from navfilter.app.formats.messages import Message
from navfilter.app.formats.notes import Notes
from navfilter.app.formats.options import Options
from navfilter.app.formats.plausibility.screen import MOST_TARGETS
from navfilter.app.formats.source import Source
from navfilter.filters.errors import FilterError

if TYPE_CHECKING:
    from navfilter.app.formats.table import TextTable
    from navfilter.app.formats.tabular import TableDecoder
    from navfilter.filters import Model

_WAIT_FOR_DATE = 3.0


class LiveNmea:
    """The sentences of one receiver, or of one for each MQTT topic."""

    def __init__(self, model: Model, source: Source, notes: Notes) -> None:
        check_frame(model, source)
        self._model, self._source, self._notes = model, source, notes
        self._decoders: dict[str, nmea.Decoder] = {}
        self._first_fix: dict[str, float] = {}

    def batches(self, messages: Sequence[Message]) -> Iterator[Rows]:
        """The fixes that these lines complete."""
        found: dict[str, list[Fix]] = {}
        for message in messages:
            if message.sender not in self._decoders and len(self._decoders) < MOST_TARGETS:
                self._decoders[message.sender] = nmea.Decoder(self._notes)
            if decoder := self._decoders.get(message.sender):
                found.setdefault(message.sender, []).extend(decoder.push(message.whole, message.line))
        for sender, fixes in found.items():
            yield from self._rows(sender, fixes)

    def flush(self, ended: bool) -> Iterator[Rows]:
        """The fixes that a silence, or the end, completes."""
        for sender, decoder in self._decoders.items():
            yield from self._rows(sender, decoder.finish() if ended else decoder.pause())

    def _rows(self, sender: str, fixes: list[Fix]) -> Iterator[Rows]:
        decoder, now = self._decoders[sender], time.monotonic()
        if decoder.count and now > self._first_fix.setdefault(sender, now) + _WAIT_FOR_DATE:
            fixes = decoder.release() + fixes
        for rows in fix_batches(fixes, self._model, self._source, self._notes):
            yield replace(rows, targets=np.full(len(rows), sender, object)) if sender else rows


class LiveTable:
    """A table whose header came first, or whose columns --columns names."""

    def __init__(self, text: TextTable, tables: TableDecoder, first: int) -> None:
        self._text, self._tables, self._first = text, tables, first

    @classmethod
    def of(
        cls, opening: Sequence[Message], model: Model, source: Source, notes: Notes, options: Options
    ) -> LiveTable | None:
        """The decoder for a table that begins so. None if they hold no rows of observations."""
        from navfilter.app.formats.table import TextTable
        from navfilter.app.formats.tabular import TableDecoder

        tables = TableDecoder(model, source, notes, options, live=True)
        text = TextTable(source, tables.reading, notes, [message.whole for message in opening])
        decoder = cls(text, tables, opening[0].line + text.body)
        trial = cls(text, TableDecoder(model, source, Notes(source.name), options, live=True), decoder._first)
        try:
            return decoder if list(trial.batches(opening[-1:])) else None
        except FilterError as error:
            if NO_OBSERVATIONS in error.message:  # a banner, or half a line, can look like a table
                return None
            raise

    def batches(self, messages: Sequence[Message]) -> Iterator[Rows]:
        """The rows in these lines, which follow each other."""
        messages = [message for message in messages if message.line >= self._first]
        senders = {message.line: message.sender for message in messages}
        block = "".join(f"{message.whole}\n" for message in messages)
        for table in self._text.chunks(iter([block]), messages[0].line) if messages else ():
            for rows in self._tables.of_table(table):
                if rows.targets is None and any(senders.values()):
                    rows = replace(rows, targets=np.array([senders[n] for n in rows.lines.tolist()], object))
                yield rows
