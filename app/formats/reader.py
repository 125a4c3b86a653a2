"""Files of observations as each target's epochs, screened and in order of time, and through the filter."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from navfilter.app.formats import batches, targets
from navfilter.app.formats.batches import Batch, Numbered, Objects, Rows
from navfilter.app.formats.decoding import decode
from navfilter.app.formats.heights import Geoid
from navfilter.app.formats.notes import Notes
from navfilter.app.formats.options import Options
from navfilter.app.formats.plausibility import clock
from navfilter.app.formats.plausibility.screen import Screen
from navfilter.app.formats.source import Held, Source
from navfilter.app.formats.survey import reference
from navfilter.filters.errors import FilterError, choices, quote

if TYPE_CHECKING:
    from navfilter.filters import Epochs, Estimates, Model, Track

T = TypeVar("T")

_NUMBERS_AT_ONCE = 1 << 21  # in the estimates of one call to the filter
_FILE = 1 << 40  # a merged batch's `lines` are the file's place times this, plus the line


class NeedsWholeFile(Exception):
    """A file that was being read as a stream has several targets, or times that must be put in order."""


def _ahead(items: Iterator[T]) -> Iterator[T]:
    """Make each item in a thread while the last is used, so that reading, filtering and writing overlap."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item


class Reader:
    """The epochs of one file, or of several merged by time, for one model."""

    def __init__(
        self,
        model: Model,
        file: Source | Path | Sequence[Source | Path],
        options: Options | None = None,
    ) -> None:
        self.model = model
        self.sources = [Source.of(each) for each in (file if isinstance(file, Sequence) else [file])]
        for source in self.sources:
            source.known_words = tuple(model.beacons)
        self._options = options or Options()
        self._notes: dict[Source, Notes] = {}
        self.geoid = Geoid()

    def warnings(self) -> list[str]:
        """What the last reading skipped or assumed."""
        return [sentence for notes in self._notes.values() for sentence in notes.sentences()]

    def blame(self, error: FilterError, line: int) -> FilterError:
        """An error about the epoch at one of a batch's `lines`, with its file and line."""
        place = round(line / _FILE)
        return self.sources[place].blame(error, line - place * _FILE)

    @contextmanager
    def located(self, batch: Batch, start: int = 0) -> Iterator[None]:
        """Turn the library's complaint about an epoch of `batch[start:]` into one that names its line."""
        try:
            yield
        except FilterError as error:
            if error.index is None:
                raise
            raise self.blame(error, int(batch.lines[start + error.index])) from None

    def targets(self, distinct: bool = False) -> dict[str, Batch]:
        """Every epoch of each target, in order of time. "" is the only target of data that names none.

        A file that names no target goes with every target of the others. `distinct` is that of `Rows.joined`.
        """
        screens = [self._screen(source) for source in self.sources]
        files = [self._targets_in(place, screen) for place, screen in enumerate(screens)]
        names = [name for name in dict.fromkeys(name for file in files for name in file) if name]
        if (only := self._options.only) is not None and only not in names:
            heard = [name for screen in screens for name in screen.heard if name]
            cure = choices(only, heard) if heard else "no column names one, so say which does with --by"
            raise self.sources[0].fault(
                f"--only: there is no target {quote(only)}; {cure}", code="bad_option"
            )
        found = {
            name: self._merged([file[key] for file in files for key in {name, ""} if key in file]).joined(
                distinct
            )
            for name in names or [""]
        }
        return self._referenced(found, self._options.reference) if self._options.reference else found

    def _referenced(self, found: dict[str, Batch], references: str) -> dict[str, Batch]:
        """The targets, corrected by those that --reference names."""
        for batch in found.values():
            self.checked(batch)
        names, only = [name.strip() for name in references.split(",")], self._options.only
        found = reference.corrected(found, names, self.model, self._notes[self.sources[0]])
        if only is not None and only not in found:
            raise FilterError(
                "bad_option", f"--only: {quote(only)} is the only reference, and gets no estimates"
            )
        return found if only is None else {only: found[only]}

    def lone_target(self, distinct: bool = False) -> Batch:
        """Every epoch of data that may have only one target."""
        found = self.targets(distinct)
        if len(found) > 1:
            names = ", ".join(map(quote, list(found)[:5])) + ", ..." * (len(found) > 5)
            cure = "pass the rows of one, or a frame for each to replay_many"
            raise self.sources[0].fault(
                f"there are {len(found):,} targets ({names}); {cure}", code="several_targets"
            )
        return found.popitem()[1]

    def numbered(self, found: dict[str, Batch], named: bool = False) -> Iterator[Numbered]:
        """Every epoch as a client sends it, with its line.

        `found` is what `targets(distinct=True)` gave, already checked. If `named`, the epochs have `target`.
        """
        parts = [replace(batch, targets=np.full(len(batch), name, object)) for name, batch in found.items()]
        batch = batches.concat(parts, self.model)
        order = np.argsort(batch.t, kind="stable")
        for start in range(0, len(batch), 1 << 14):
            part = batch.take(order[start : start + (1 << 14)])
            epochs = part.to_dicts(self.model)
            if named and part.targets is not None:
                epochs = [{"target": name, **epoch} for name, epoch in zip(part.targets, epochs, strict=True)]
            yield from zip(part.lines.tolist(), epochs, strict=True)

    def checked(self, batch: Batch) -> Epochs:
        """A batch as the filter takes it."""
        with self.located(batch):
            return batch.to_epochs(self.model)

    def whole_run(self, batch: Batch, model: Model) -> Epochs:
        """The same for a replay, in which a model that leaves its sensors open gains those that the data needs."""
        from navfilter.filters.fitting.choice import before_decoding

        with self.located(batch):
            if model.learns and isinstance(batch, Rows):  # one epoch with each source will do
                first = np.unique(batch.owners[np.unique(batch.index, return_index=True)[1]])
                model = before_decoding(model, batch.take(first).to_dicts(model))[0]
            elif model.learns:
                model = before_decoding(model, batch.to_dicts(model))[0]
            return batch.to_epochs(model)

    def stream(self, track: Track) -> Iterator[tuple[Estimates, float]]:
        """The estimates piece by piece, in bounded memory, each with the fraction done.

        It may raise `NeedsWholeFile`.
        """
        states = len(self.model.states)
        size = max(16, _NUMBERS_AT_ONCE // (states * (states + 8) * (1 + len(self.model.compare))))

        def read() -> Iterator[tuple[Batch, Epochs, float]]:
            for batch in self._joined():
                yield batch, self.checked(batch), self.sources[0].fraction_read

        def run() -> Iterator[tuple[Estimates, float]]:
            for batch, epochs, fraction in _ahead(read()):
                for start in range(0, len(epochs), size):
                    with self.located(batch, start):
                        estimates = track.run(epochs if size >= len(epochs) else epochs[start : start + size])
                    yield estimates, fraction

        return _ahead(run())

    def _joined(self) -> Iterator[Batch]:
        """The batches of a regular file, with the rows of a long table's last time held back for the next."""
        if len(self.sources) > 1 or self._options.only is not None or self._options.reference:
            raise NeedsWholeFile
        screen = self._screen(self.sources[0])
        held: list[Rows] = []
        names: set[str] = set()
        last = np.zeros(0)
        for batch in self._batches(self.sources[0], screen):
            names.update([""] if batch.targets is None else batch.targets.tolist())
            if len(names) > 1 or screen.rounded or not clock.is_regular(np.append(last, batch.t)):
                raise NeedsWholeFile
            last = batch.t[-1:]
            if isinstance(batch, Rows) and batch.joins:
                batch = Rows.concat([*held, batch])
                cut = int(np.flatnonzero(np.diff(batch.t, prepend=np.nan) != 0)[-1])
                held = [batch.take(np.arange(cut, len(batch)))]
                batch = batch.take(np.arange(cut)).joined()
            if len(batch):
                yield batch
        yield from (rows.joined() for rows in held)

    def _screen(self, source: Source) -> Screen:
        notes = self._notes[source] = Notes(source.name, self.geoid)
        options = replace(self._options, only=None) if self._options.reference else self._options
        return Screen(self.model, source, notes, options)

    def _batches(self, source: Source, screen: Screen) -> Iterator[Batch]:
        notes, empty = self._notes[source], True
        for batch in decode(self.model, source, notes, self._options):
            if len(batch) and len(batch := screen.check(batch)):
                empty = False
                yield batch
        if empty and isinstance(source, Held):
            yield Objects([], np.zeros(0, np.int64), np.zeros(0))
        elif empty and not screen.heard:
            raise source.fault(notes.with_cause("found no epochs"))

    def _targets_in(self, place: int, screen: Screen) -> dict[str, Batch]:
        notes = self._notes[self.sources[place]]
        parts = list(self._batches(self.sources[place], screen))
        if not parts:
            return {}
        whole = batches.concat(parts, self.model)
        names = set() if whole.targets is None else {*whole.targets.tolist(), *screen.heard} - {""}
        found = (
            targets.split(whole) if len(names) > 1 else {min(names, default=""): replace(whole, targets=None)}
        )
        if names and (unnamed := found.pop("", None)) is not None:
            notes.skip("row", "with no target", int(unnamed.lines[0]), len(unnamed))
        for name, batch in found.items():
            batch = clock.in_order(batch, self.model, notes)
            batch = clock.spread(batch) if screen.rounded else batch
            found[name] = replace(batch, lines=batch.lines + place * _FILE)
        return found

    def _merged(self, parts: list[Batch]) -> Batch:
        if len(parts) == 1:
            return parts[0]
        batch = batches.concat(parts, self.model)
        batch = batch.take(np.argsort(batch.t, kind="stable"))
        return replace(batch, joins=True) if isinstance(batch, Rows) else batch
