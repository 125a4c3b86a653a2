"""Where the epochs of `navfilter feed` come from: files, a pipe or a link."""

from __future__ import annotations

import os
import stat
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from navfilter.app.cli.inputs import open_inputs
from navfilter.app.cli.terminal import tell, warn
from navfilter.app.formats import models
from navfilter.app.formats.batches import Batch, Numbered
from navfilter.app.formats.heights import Geoid
from navfilter.app.formats.live import Feed, Listeners
from navfilter.app.formats.options import Options
from navfilter.app.formats.reader import Reader
from navfilter.app.formats.source import Source
from navfilter.app.links import sources
from navfilter.app.links.address import Address, is_address
from navfilter.app.links.inbox import MOST_BYTES, Inbox
from navfilter.app.links.status import Status
from navfilter.filters.errors import FilterError

if TYPE_CHECKING:
    from navfilter.filters import Model


class Input:
    """Opens `[MODEL] SOURCE`. Files are read and checked at once; a live source starts to fill its buffer.

    When `stack` closes, so does the source, and what was skipped is printed. `count` is 0 for a live source.
    """

    def __init__(
        self,
        names: Sequence[str],
        options: Options,
        height: float | None,
        on_fault: Callable[[FilterError], None],
        stack: ExitStack,
    ) -> None:
        self._options, self._height = options, height
        self._model: Model | None = None
        self._feed: Feed | None = None
        self._reader: Reader | None = None
        self._found: dict[str, Batch] = {}
        self._told: set[str] = set()
        self._opened, self._stamps, self.count = False, True, 0
        name, path = names[-1], Path(names[-1])
        self.is_link = is_address(name)
        self.is_pipe = not self.is_link and (name == "-" or path.is_char_device() or path.is_fifo())
        self.live = self.is_link or self.is_pipe
        stack.callback(self._tell_warnings)
        if not self.live:
            opened = open_inputs(names, options, height)
            self._model = self._only_model(opened.models) or opened.reader.model
            self._read(opened.reader)
            return
        if len(names) > 2:
            raise typer.BadParameter("a live source is read alone; give [MODEL] SOURCE")
        if len(names) == 2:
            self._model = self._only_model(
                models.read_models(Source.of(Path(names[0])), height, options.decimal)
            )
        self._start(name, on_fault, stack)

    def model(self) -> Model:
        """The model. If none was given, this waits for data to make one from."""
        if self._model is None:
            self._open()
        assert self._model
        return self._model

    @property
    def lacks_model(self) -> bool:
        """Whether the model is still to be made from live data."""
        return self._model is None

    def use(self, model: Model) -> None:
        """Read the live data for this model."""
        self._model = model

    def geoid(self) -> Geoid:
        """What the source has said of the geoid."""
        return self._feed.notes.geoid if self._feed else self._reader.geoid if self._reader else Geoid()

    def targets(self) -> list[str] | None:
        """The names of a file's targets. None for a live source, where they are not known."""
        return None if self._feed else list(self._found)

    def epochs(self, latest: Callable[[str], float | None]) -> Iterator[Numbered]:
        """Each epoch with its line, and with `target` if it has one. `latest` is the time a target has reached."""
        self._open()
        if self._feed:
            yield from self._feed.numbered(
                self.model(), latest if self.is_link else lambda _: None, self._stamps
            )
        elif self._reader:
            yield from self._reader.numbered(self._found, named="" not in self._found)

    def blame(self, error: FilterError, line: int) -> FilterError:
        """An error about an epoch, with its place."""
        origin = self._feed.source if self._feed else self._reader
        return origin.blame(error, line) if origin else error

    def _only_model(self, found: Mapping[str, Model]) -> Model | None:
        if len(found) > 1 and self._options.only not in found:
            cure = "choose a target with --only, or give one model for all"
            raise FilterError(
                "bad_model", f"the file has a model for each target, and a feed takes one; {cure}"
            )
        return models.chosen(dict(found), self._options.only) if found else None

    def _start(self, name: str, on_fault: Callable[[FilterError], None], stack: ExitStack) -> None:
        address = Address.parse(name, sources.SCHEMES) if self.is_link else None
        label = address.name if address else "standard input" if name == "-" else name
        status = Status(label, tell, warn)
        full = f"data comes faster than it is filtered, and {MOST_BYTES >> 20} MiB wait, so the oldest is dropped"
        inbox = Inbox(lambda: status.warn(full))
        stack.callback(
            lambda: status.warn(f"{inbox.dropped:,} bytes were dropped") if inbox.dropped else None
        )
        if address:
            stack.enter_context(sources.reading(address, inbox, status))
        else:
            descriptor = sys.stdin.fileno() if name == "-" else os.open(name, os.O_RDONLY)
            self._stamps = not stat.S_ISREG(os.fstat(descriptor).st_mode)  # a file's lines all come at once
            sources.read_pipe(descriptor, inbox)
            stack.callback(inbox.close)
        self._feed = Feed(label, inbox.groups, self._options, Listeners(on_fault, self._warn), self.is_link)

    def _open(self) -> None:
        if self._feed is None or self._opened:
            return
        self._opened = True
        found = self._feed.open(self._model, self._height)
        if isinstance(found, Source):
            self._model = self._model or models.model_of_files([found], self._options, self._height)
            self._feed = None
            self._read(Reader(self._model, found, options=self._options))
        else:
            self._model = found

    def _read(self, reader: Reader) -> None:
        self._reader, self._found = reader, reader.targets(distinct=True)
        self.count = sum(len(reader.checked(batch)) for batch in self._found.values())

    def _warn(self, sentence: str) -> None:
        self._told.add(sentence)
        warn(sentence)

    def _tell_warnings(self) -> None:
        sentences = (
            self._feed.notes.sentences() if self._feed else self._reader.warnings() if self._reader else []
        )
        for sentence in sentences:
            if sentence not in self._told:
                warn(sentence)
