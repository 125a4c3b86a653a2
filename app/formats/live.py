"""Epochs from a pipe or a link, as they arrive. A format that has no lines is read to its end first."""

from __future__ import annotations

import itertools
import math
import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from navfilter.app.formats import inference
from navfilter.app.formats.batches import Batch, Numbered
from navfilter.app.formats.decoding import Decoder, decoder_for, format_of, has_nmea
from navfilter.app.formats.json_epochs import EpochDecoder
from navfilter.app.formats.json_files import strict_message
from navfilter.app.formats.live_decoders import LiveNmea, LiveTable
from navfilter.app.formats.messages import Message, unwrap
from navfilter.app.formats.notes import Notes
from navfilter.app.formats.options import Options
from navfilter.app.formats.plausibility.live_clock import LiveClock, Timed
from navfilter.app.formats.plausibility.screen import MOST_TARGETS, Screen
from navfilter.app.formats.source import LONGEST_LINE, Source, tidy
from navfilter.filters.errors import FilterError

if TYPE_CHECKING:
    from navfilter.filters import Model

_PAUSE = 0.3  # seconds of silence that end a receiver's burst; one sentence takes 0.17 s at 4,800 baud
_OPENING = 1000  # lines that are kept until their format is known
_WAIT_FOR_END = 1.0  # seconds; a piped table that has ended by then is a file
_BULK = 1 << 18  # bytes a second; a pipe that brings more is a file too
_LONGEST_MESSAGE = 1 << 20  # on a link


class Arrival(NamedTuple):
    """Bytes from a pipe or a link, and the computer's time when they came; NaN if they are not new.

    `sender` is the part of an MQTT `topic` that tells senders apart. `after_gap` says that bytes were lost.
    """

    data: bytes
    at: float
    topic: str = ""
    sender: str = ""
    after_gap: bool = False


@dataclass(frozen=True)
class Listeners:
    """Who is told of a line that was refused, and of each new warning."""

    fault: Callable[[FilterError], None]
    warning: Callable[[str], None]


class Feed:
    """The epochs in `arrivals(pause)`, which yields all that has come since the last, or nothing after a pause.

    A bad line goes to the listeners, and the rest go on. A source that is not `endless` may be a whole file.
    """

    def __init__(
        self,
        name: str,
        arrivals: Callable[[float], Iterator[Sequence[Arrival]]],
        options: Options,
        listeners: Listeners,
        endless: bool,
    ) -> None:
        self.source = Source(name, b"")
        self.notes = Notes(name, listener=listeners.warning)
        self._options, self._listeners, self._endless = options, listeners, endless
        self._content = bytearray()
        self._decoder: Decoder | None = None
        self._incoming = self._messages(arrivals(_PAUSE))
        self._opening: list[Message] = []

    def open(self, model: Model | None, height: float | None) -> Model | Source:
        """Wait until the format is known. Return the model; or the content, if it turns out to be a file."""
        started, told, is_file = math.nan, False, False
        for messages in self._incoming:
            self._opening = [*self._opening, *(messages or ())]
            if is_file or not (self._opening and (messages or not told)):
                self._opening = [] if is_file else self._opening
                continue
            if math.isnan(started):
                started = self._opening[0].arrived
            waited = (messages[-1].arrived if messages else time.time()) - started
            if is_file := not self._endless and _is_whole_file(bytes(self._content[: 1 << 16])):
                continue
            slow = waited > _WAIT_FOR_END and len(self._content) < _BULK * waited
            try:
                if found := self._choose(model, height, tables=self._endless or slow):
                    self._content.clear()
                    return found
                problem = (
                    "nothing has come yet that is a known format, or a table with observations for this model"
                )
            except FilterError as error:
                if error.code in ("wrong_frame", "bad_model"):
                    raise
                problem = error.message.removeprefix(f"{self.source.name}: ")
            if slow and waited > 5 and not told:
                told = True
                self.notes.remark(f"{problem}; the last line was {self._opening[-1].whole[:80]!r}")
            is_file = not self._endless and len(self._opening) > _OPENING and not slow
            self._opening = self._opening[-_OPENING:]
        return Source(self.source.name, bytes(self._content))

    def numbered(
        self, model: Model, latest: Callable[[str], float | None], stamps: bool
    ) -> Iterator[Numbered]:
        """Each epoch as it arrives, with its line, and with `target` if it has one.

        `latest` gives the time that a target's filter has reached. With `stamps`, an epoch with no time gets
        that of its arrival.
        """
        screen = Screen(model, self.source, self.notes, self._options, live=True)
        clocks: dict[str, LiveClock] = {}
        holding: dict[LiveClock, None] = {}

        def timed(batch: Batch, arrived: dict[int, float]) -> Iterator[Timed]:
            now = time.time()
            if stamps and not (self._endless or self._options.rate) and np.isnan(batch.t).any():
                self.notes.remark("data with no time is stamped on arrival; for a recorded log, give --rate")
            stamped = np.array([arrived.get(line, now) for line in batch.lines.tolist()]) if stamps else None
            batch = screen.check(batch, stamped).joined(distinct=True)
            names = [""] * len(batch) if batch.targets is None else batch.targets.tolist()
            for name, line, t, epoch in zip(
                names, batch.lines.tolist(), batch.t.tolist(), batch.to_dicts(model), strict=True
            ):
                item = Timed(t, line, arrived.get(line, now), {"target": name, **epoch} if name else epoch)
                if "seq" in epoch:  # its sender numbers it, and may be sending it again
                    yield item
                    continue
                if name not in clocks:
                    if len(clocks) >= MOST_TARGETS:
                        del clocks[next(iter(clocks))]
                    clocks[name] = LiveClock(self.notes, model.late, latest(name))
                yield from clocks[name].push(item if item.arrived > 0 else item._replace(arrived=now))
                if clocks[name].held:
                    holding[clocks[name]] = None

        def overdue(now: float) -> Iterator[Timed]:
            for clock in list(holding):
                yield from clock.overdue(now)
                if not clock.held:
                    del holding[clock]

        for messages in itertools.chain([self._opening], self._incoming, [_END]):
            arrived = {message.line: message.arrived for message in messages or ()}
            items: list[Timed] = []
            for batch in self._decoded(messages):
                try:
                    items += timed(batch, arrived) if len(batch) else ()
                except FilterError as error:
                    self._listeners.fault(error)
            for item in (*items, *overdue(math.inf if messages is _END else time.time())):
                yield item.line, item.epoch if item.moved == 0 else {**item.epoch, "t": item.t}

    def _choose(self, model: Model | None, height: float | None, tables: bool) -> Model | None:
        opening, source, options = self._opening, self.source, self._options

        def decoder(model: Model, notes: Notes) -> Decoder | None:
            if has_nmea("\n".join(message.payload for message in opening if message.data is None)):
                return LiveNmea(model, source, notes)
            found = decoder_for(opening, model, source, notes, options, live=True)
            plain = tables and not any(message.data for message in opening)
            return found or (LiveTable.of(opening, model, source, notes, options) if plain else None)

        def trial(model: Model) -> Iterable[Batch]:
            found = decoder(model, Notes(source.name))
            return found.batches(opening) if found else ()

        model = model or inference.model_of_data(trial, source, height)
        if model is None or decoder(model, Notes(source.name)) is None:
            return None
        self._decoder = decoder(model, self.notes)
        return model

    def _decoded(self, messages: list[Message] | None) -> Iterator[Batch]:
        decoder = self._decoder
        assert decoder
        if not messages:
            if isinstance(decoder, LiveNmea) and (messages is None or messages is _END):
                yield from decoder.flush(ended=messages is _END)
            return
        try:
            found = list(decoder.batches([self._checked(message) for message in messages]))
        except FilterError as error:
            if len(messages) == 1:
                self._listeners.fault(error)
                return
            middle = len(messages) // 2
            found = [*self._decoded(messages[:middle]), *self._decoded(messages[middle:])]
        yield from found

    def _checked(self, message: Message) -> Message:
        """Among the protocol's epochs, a line that is not JSON is a fault."""
        if message.data is None and isinstance(self._decoder, EpochDecoder):
            return message._replace(data=strict_message(message.whole, self.source, message.line).data)
        return message

    def _messages(self, arrivals: Iterator[Sequence[Arrival]]) -> Iterator[list[Message] | None]:
        """The lines that have come, or None for a pause between lines."""
        rest, after_return, numbers = b"", False, itertools.count(1)
        for group in itertools.chain(arrivals, [None]):
            messages = []
            for arrival in [Arrival(b"\n" * bool(rest), time.time())] if group is None else group:
                if self._decoder is None and not self._endless and group:
                    self._content += arrival.data
                data = arrival.data.removeprefix(b"\n") if after_return else arrival.data
                lines = ((b"" if arrival.after_gap else rest) + data).splitlines(keepends=True)
                after_return = data.endswith(b"\r")
                rest = lines.pop() if lines and not lines[-1].endswith((b"\n", b"\r")) else b""
                for line in lines:
                    found = unwrap(next(numbers), tidy(line.decode("utf-8", "navfilter.cp1252")))
                    if arrival.topic:
                        found = found._replace(topic=arrival.topic, sender=arrival.sender)
                    messages.append(found._replace(arrived=arrival.at))
            if self._endless and len(rest) > _LONGEST_MESSAGE:
                self.notes.skip("line", "longer than 1 MiB", next(numbers))
                rest = b""
            if len(rest) > LONGEST_LINE:
                raise self.source.fault(f"a line is longer than {LONGEST_LINE >> 20} MiB", code="too_large")
            yield messages if group is None or group or rest else None


_END: list[Message] = []


def _is_whole_file(opening: bytes) -> bool:
    """Whether a pipe brings a format that has no lines, or UTF-16."""
    if opening.startswith((b"\xff\xfe", b"\xfe\xff", b"PK\x03\x04")) or b'"epochs"' in opening:
        return True
    first = opening.lstrip(b"\xef\xbb\xbf \t\r\n").split(b"\n", 1)[0].rstrip()
    in_list = re.match(rb"\[\s*(?:\{|$)", first) and not first.endswith(b"]")
    return bool(in_list) or first == b"{" or format_of(Source("", opening)) in ("gpx", "frame", "gsi")
