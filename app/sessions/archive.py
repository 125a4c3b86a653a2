"""A whole session as JSON Lines: a header, every epoch as it was stored, and an end that counts them."""

from __future__ import annotations

import io
import time
from collections.abc import AsyncGenerator, Iterator
from itertools import islice
from typing import Any, NamedTuple

import orjson

from navfilter.app import wire
from navfilter.app.limits import parse_model
from navfilter.app.sessions.folding import Epoch, fold
from navfilter.app.sessions.history import as_lines, checkpoint_interval
from navfilter.app.sessions.session import Session
from navfilter.app.settings import Settings
from navfilter.app.stores import Checkpoint, Commit
from navfilter.filters import FilterError, Track
from navfilter.filters.errors import quote

FORMAT = "navfilter.session"
VERSION = 1
# No release has stored an epoch with one of these faults. Any other refusal may be new in this release.
_NEVER_STORED = ("bad_epoch", "bad_shape", "out_of_order", "unknown_beacon", "unknown_key")


class Opening(NamedTuple):
    id: str | None
    model: dict[str, Any]


async def export(session: Session) -> AsyncGenerator[bytes]:
    """The session up to its present seq, in chunks of whole lines."""
    model = orjson.loads(session.header.model)
    until, count = session.seq, 0
    yield as_lines([{"format": FORMAT, "version": VERSION, "id": session.header.id, "model": model}])
    async for lines in session.history.lines(0, until):
        count += len(lines)
        yield b"\n".join(lines) + b"\n"
    yield as_lines([{"end": {"epochs": count}}])


def unpack(chunks: list[bytes], settings: Settings) -> Iterator[Opening | Commit | Checkpoint]:
    """Check an export by filtering all of it, and yield what to store. This is a heavy job."""
    lines = _documents(b"".join(chunks), settings)
    opening = _opening(next(lines, (1, None))[1])
    model = parse_model(opening.model, settings)
    yield opening
    track, seq, count, end = Track(model), 0, 0, None
    refusals: list[tuple[Epoch, FilterError]] = []
    while batch := list(islice(lines, checkpoint_interval(model))):
        after, epochs = seq, []
        for number, epoch in batch:
            if end is not None:
                raise _fault(number, "something follows the end of the export")
            if isinstance(epoch, dict) and "end" in epoch:
                end = epoch
            elif isinstance(epoch, dict) and type(epoch.get("seq")) is int and epoch["seq"] > seq:
                seq = epoch["seq"]
                epochs.append(epoch)
            else:
                raise _fault(number, f"expected an epoch with a seq above {seq}")
        if epochs:
            fold(track, epochs, lambda epoch, error: refusals.append((epoch, error)))
            for epoch, error in refusals[:1]:  # later ones may follow from the first
                if error.code in _NEVER_STORED:
                    raise _fault(batch[epochs.index(epoch)][0], error.message, error.code, error.path)
            count += len(epochs)
            yield Commit(after, seq, time.time_ns(), as_lines(epochs))
            yield Checkpoint(seq, track.snapshot())
    if end != {"end": {"epochs": count}}:
        finding = "has no end line" if end is None else "has an end line that counts otherwise"
        raise FilterError("bad_export", f"the export holds {count} epochs and {finding}: it is incomplete")


def _fault(line: int, message: str, code: str = "bad_export", path: str | None = None) -> FilterError:
    return FilterError(code, f"line {line} of the export: {message}", path)


def _documents(data: bytes, settings: Settings) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(io.BytesIO(data), 1):
        if not line.isspace():
            try:
                yield number, wire.decode(line, settings)
            except FilterError as error:
                raise _fault(number, error.message.replace("line 1, ", ""), error.code) from None


def _opening(header: Any) -> Opening:
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise FilterError("bad_export", f'this is not an export, whose first line has "format": "{FORMAT}"')
    version, id = header.get("version"), header.get("id")
    if type(version) is int and version > VERSION:
        known = f"this release reads up to version {VERSION}, so upgrade navfilter"
        raise FilterError("newer_format", f"the export is of version {version}; {known}", "version")
    if version != VERSION or not isinstance(id, str | None) or "model" not in header:
        raise _fault(1, "expected `version` 1, `id` and `model`")
    for key in header.keys() - {"format", "version", "id", "model"}:
        raise _fault(1, f"unknown key {quote(key)}", "unknown_key", key[:60])
    return Opening(id, header["model"])
