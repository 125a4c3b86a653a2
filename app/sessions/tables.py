"""A draft from epochs that come as columns, whose estimates stay as arrays."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from navfilter.app.sessions.draft import Draft
from navfilter.app.sessions.pacing import pace
from navfilter.app.sessions.run import Columns
from navfilter.filters import Epochs, FilterError, Model

_SECONDS = 0.003  # after which no further slice is begun before the event loop has had a turn


class Table(Protocol):
    """Epochs as columns."""

    def numbered(self, last: int) -> NDArray[np.int64] | None:
        """Each epoch's seq, if all of them are new to a log that is at `last`."""

    def epochs(self, model: Model, rows: slice, seq: NDArray[np.int64]) -> Epochs: ...

    def lines(self, rows: slice, seq: NDArray[np.int64]) -> bytes: ...


_Rest: TypeAlias = tuple[Table, int, NDArray[np.int64]]  # of a table: its first row, and each row's seq


class TableDraft(Draft):
    async def take_tables(self, tables: Sequence[Table]) -> None:
        """Filter tables whose epochs are all new and sound. Of any others, nothing is to be kept: `count` is 0."""
        self.whole = self._fields is None
        pacer, last, waiting = self._history.basis.pacer, self.after, deque[_Rest]()
        for table in tables:
            if (seq := table.numbered(last)) is None:
                return
            waiting.append((table, 0, seq))
            last = int(seq[-1])
        try:
            while waiting:
                width = 4 * pacer.width  # no JSON is decoded, and no estimate printed
                await pacer.run(partial(self._take_rows, waiting, width), min(width, len(waiting[0][2])))
                await pace()
        except FilterError:
            self.count, self.outcomes = 0, []

    async def replies(self) -> list[Any]:
        """The `Estimates` of each slice. None spans two tables."""
        return [run.estimates for run in self.outcomes if type(run) is Columns]

    def _take_rows(self, waiting: deque[_Rest], width: int) -> None:
        """Take slices of `width` rows, for as long as they are quick."""
        deadline = time.perf_counter() + _SECONDS
        while waiting and time.perf_counter() < deadline:
            table, start, seq = waiting.popleft()
            if len(seq) > width:
                waiting.appendleft((table, start + width, seq[width:]))
            rows, seq = slice(start, start + width), seq[:width]
            run = self._columns(table.epochs(self.filter.track.model, rows, seq), self._fields)
            self._accept(run, table.lines(rows, seq))
