"""Any file of observations, through the filter."""

from __future__ import annotations

import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from navfilter.app.formats.batches import Batch, Numbered, Objects, Rows
from navfilter.app.formats.source import Notes, Source
from navfilter.filters.errors import FilterError

if TYPE_CHECKING:
    from navfilter.filters import Epochs, Estimates, Model, Track

T = TypeVar("T")

_NMEA = re.compile(
    r"^(?!#).*\$[A-Z][A-Z0-9]{4},(?:.*\*[0-9A-Fa-f]{2}\s*$|.*,[NS],\d+\.?\d*,[EW])", re.MULTILINE
)
_JSON = re.compile(r"\s*+(?:(?:#|//).*\s*+)*+(?:\{|\[\s*+[{\]])")
_NUMBERS_AT_ONCE = 1 << 21  # in the estimates of one call to the filter


class Unsorted(Exception):
    """Time ran backwards in a file that was being read as a stream."""


def format_of(opening: str) -> str:
    """nmea, gpx, json or table, from a file's first lines and not its name."""
    if opening.startswith("PK\x03\x04"):
        return "table"
    if opening.lstrip().startswith("<"):
        return "gpx"
    if _JSON.match(opening):
        return "json"
    return "nmea" if _NMEA.search("\n".join(line[:300] for line in opening.split("\n"))) else "table"


@contextmanager
def located(source: Source, batch: Batch, start: int = 0) -> Iterator[None]:
    """Turn the library's complaint about an epoch of `batch[start:]` into one that names its line."""
    try:
        yield
    except FilterError as error:
        if error.index is None:
            raise
        place = place_of(source, int(batch.lines[start + error.index]))
        raise FilterError(error.code, f"{place}: {error}") from None


def place_of(source: Source, line: int) -> str:
    """A JSON list has no line for each epoch, and numbers them from -1 downwards."""
    return f"{source.name}, {f'line {line}' if line > 0 else f'epoch {-line}'}"


def _ahead(items: Iterator[T]) -> Iterator[T]:
    """Make each item in a thread while the last is used, so that reading, filtering and writing overlap."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item


class Reader:
    """One file's epochs, for one model. `columns` and `decimal` are the options of a table."""

    def __init__(
        self, model: Model, file: Source | Path, columns: str | None = None, decimal: str | None = None
    ) -> None:
        self.model, self.source = model, Source.of(file)
        self.source.known_words = tuple(model.beacons)
        self._columns, self._decimal = columns or None, decimal or None
        self._notes = Notes(self.source.name)
        self.count = 0  # of epochs, once the whole file has been read

    def warnings(self) -> list[str]:
        """What the last reading skipped or assumed."""
        return self._notes.sentences()

    def whole(self, distinct: bool = False) -> Batch:
        """Every epoch, in order of time. `distinct` is that of `Rows.joined`."""
        batches = list(self._batches())
        rows = [batch for batch in batches if isinstance(batch, Rows)]
        batch = Rows.concat(rows) if rows else Objects.concat([b for b in batches if isinstance(b, Objects)])
        t = batch.t if isinstance(batch, Rows) else self._epochs(batch).t
        if (t[1:] < t[:-1]).any():
            self._notes.remark("the times were not in order, and have been sorted")
            batch = batch.take(np.argsort(t, kind="stable"))
        batch = batch.joined(distinct) if isinstance(batch, Rows) else batch
        self.count = len(batch)
        return batch

    def numbered(self) -> Iterator[Numbered]:
        """Every epoch as a client sends it, with its line. All are checked before the first is given."""
        batch = self.whole(distinct=True)
        self._epochs(batch)
        for start in range(0, len(batch), 1 << 14):
            part = batch.take(np.arange(start, min(start + (1 << 14), len(batch))))
            yield from zip(part.lines.tolist(), part.to_dicts(self.model), strict=True)

    def epochs(self) -> Epochs:
        """Every epoch, in order of time, checked against the model."""
        return self._epochs(self.whole())

    def replay(self, smooth: bool = False) -> Estimates:
        """Every estimate at once."""
        from navfilter.filters import replay

        batch = self.whole()
        with located(self.source, batch):
            return replay(self.model, batch.to_epochs(self.model), smooth=smooth)

    def stream(self, track: Track, sort: bool = False) -> Iterator[tuple[Estimates, float]]:
        """The estimates piece by piece, each with the fraction done.

        With no `sort`, memory is bounded, and `Unsorted` may be raised.
        """
        states = len(self.model.states)
        size = max(16, _NUMBERS_AT_ONCE // (states * (states + 8) * (1 + len(self.model.compare))))

        def read() -> Iterator[tuple[Batch, Epochs, float]]:
            last = -np.inf
            for batch in [self.whole()] if sort else self._joined():
                epochs = self._epochs(batch)
                if (np.diff(epochs.t, prepend=last) < 0).any():
                    raise Unsorted
                last = epochs.t[-1]
                yield batch, epochs, self.source.fraction_read

        def run() -> Iterator[tuple[Estimates, float]]:
            for batch, epochs, fraction in _ahead(read()):
                for start in range(0, len(epochs), size):
                    with located(self.source, batch, start):
                        estimates = track.run(epochs if size >= len(epochs) else epochs[start : start + size])
                    yield estimates, start / len(epochs) if sort else fraction

        return _ahead(run())

    def _epochs(self, batch: Batch) -> Epochs:
        with located(self.source, batch):
            return batch.to_epochs(self.model)

    def _joined(self) -> Iterator[Batch]:
        """The batches, with the rows of a long table's last time held back for the next."""
        held: list[Rows] = []
        for batch in self._batches():
            if isinstance(batch, Rows) and batch.joins:
                batch = Rows.concat([*held, batch])
                cut = int(np.flatnonzero(np.diff(batch.t, prepend=np.nan) != 0)[-1])
                held = [batch.take(np.arange(cut, len(batch)))]
                batch = batch.take(np.arange(cut)).joined()
            if len(batch):
                yield batch
        yield from (rows.joined() for rows in held)

    def _batches(self) -> Iterator[Batch]:
        self._notes = Notes(self.source.name)
        empty = True
        for batch in self._decode(format_of(self.source.opening())):
            if len(batch):
                empty = False
                yield batch
        if empty:
            raise self.source.fault(self._notes.with_cause("found no epochs"))

    def _decode(self, kind: str) -> Iterator[Batch]:
        model, source, notes = self.model, self.source, self._notes
        if kind == "table":
            from navfilter.app.formats.tabular import read_rows

            return read_rows(model, source, notes, self._columns, self._decimal)
        if self._columns:
            notes.remark(f"--columns is for tables, and this is {kind.upper()}")
        if kind == "json":
            from navfilter.app.formats.json_epochs import read_json

            return read_json(source, notes)
        from navfilter.app.formats import fixes, gpx, nmea

        found = gpx.read_gpx(source, notes) if kind == "gpx" else nmea.Decoder(notes).fixes(source.lines())
        return fixes.fix_batches(found, model, source, notes)
