"""A whole session as JSON Lines: a header, every epoch as it was stored, and an end that counts them.

Version 2 adds `base` to the header of a trimmed session, and a line `{"model": ...}` where the model was changed.
A session that needs neither is written as version 1.
"""

from __future__ import annotations

import base64
import time
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from typing import Any

import orjson

from navfilter.app import wire
from navfilter.app.limits import parse_model
from navfilter.app.sessions.basis import Basis
from navfilter.app.sessions.filter import Filter
from navfilter.app.sessions.folding import Epoch
from navfilter.app.sessions.history import History, Lines, as_lines
from navfilter.app.sessions.pacing import pace
from navfilter.app.sessions.quota import Quota
from navfilter.app.sessions.series import Series
from navfilter.app.settings import Settings
from navfilter.app.stores import Checkpoint, Commit, End
from navfilter.filters import FilterError, Model, Track
from navfilter.filters.errors import quote

FORMAT = "navfilter.session"
VERSION = 2
# No release has stored an epoch with one of these faults. Any other refusal may be new in this release.
_NEVER_STORED = ("bad_epoch", "bad_shape", "out_of_order", "unknown_beacon", "unknown_key")
_COMMIT_BYTES = 1 << 17


async def export(series: Series, edition: int) -> AsyncGenerator[bytes]:
    """The series up to its present seq, in chunks of whole lines. `edition` is the model's present one."""

    async def model(edition: int) -> dict[str, Any]:
        return (await series.basis.model(edition)).to_dict()

    until, count = series.seq, 0
    base = await series.basis.store.base(series.log)
    written = (await series.restore(base.seq)).edition if base else 0
    version = VERSION if base or edition else 1
    header = {
        "format": FORMAT,
        "version": version,
        "id": series.basis.header.id,
        "model": await model(written),
    }
    if base:
        header["base"] = {"seq": base.seq, "snapshot": base64.b64encode(base.state).decode()}
    yield as_lines([header])
    async for stored in series.lines(base.seq if base else 0, until):
        if stored.edition != written:
            yield as_lines([{"model": await model(written := stored.edition)}])
        count += len(stored.lines)
        yield b"\n".join(stored.lines) + b"\n"
    if edition > written:
        yield as_lines([{"model": await model(edition)}])
    yield as_lines([{"end": {"epochs": count}}])


class Import:
    """An export that is checked, filtered and stored as it arrives, so it may be of any length."""

    def __init__(self, chunks: AsyncIterator[bytes], settings: Settings, quota: Quota) -> None:
        self._settings = settings.model_copy(update={"max_depth": settings.max_depth + 1})  # for the header
        self._documents = _documents(chunks, self._settings)
        self._quota = quota
        self._header: dict[str, Any] = {}
        self._numbers: dict[int, int] = {}  # the line of each epoch that waits to be stored, by seq
        self._lines: list[bytes] = []
        self._size = 0
        self._refused = False

    async def open(self) -> tuple[str | None, Model]:
        """Read the header: the id that the session had, and its model."""
        first = await anext(self._documents, None)
        self._header = header = _checked(first and first[1])
        return header.get("id"), parse_model(header["model"], self._settings)

    async def fill(self, basis: Basis, prepare: Callable[[Model], Awaitable[None]]) -> None:
        """Read the rest into the new session's log."""
        history, count, edition, end = History(basis, basis.header.log), 0, 0, None
        filter = await self._begin(history)
        seq = filter.seq
        async for number, line in self._documents:
            if end is not None:
                raise _fault(number, "something follows the end of the export")
            if isinstance(line, dict) and "end" in line:
                end = line
            elif isinstance(line, dict) and line.keys() == {"model"} and self._header["version"] > 1:
                await self._store(history, filter, edition)
                try:
                    filter.track.with_model(model := parse_model(line["model"], self._settings))
                except FilterError as error:
                    raise _fault(number, error.message, error.code, error.path) from None
                await prepare(model)
                await self._quota.admit(basis.header.owner, len(basis.header.model))
                before, edition = End(seq, edition), await basis.add(model)
                await basis.store.switch(history.log, before, edition)
            elif isinstance(line, dict) and type(line.get("seq")) is int and seq < line["seq"] <= 2**53:
                seq, count = line["seq"], count + 1
                self._numbers[seq] = number
                self._lines.append(orjson.dumps(line))
                self._size += len(self._lines[-1])
                if self._size >= _COMMIT_BYTES or len(self._lines) >= 2 * basis.interval:
                    await self._store(history, filter, edition)
            else:
                raise _fault(number, f"expected an epoch with a seq above {seq}")
        await self._store(history, filter, edition)
        if end != {"end": {"epochs": count}}:
            finding = "has no end line" if end is None else "has an end line that counts otherwise"
            raise FilterError(
                "bad_export", f"the export holds {count} epochs and {finding}: it is incomplete"
            )

    async def _begin(self, history: History) -> Filter:
        basis, given = history.basis, self._header.get("base")
        if given is None:
            return Filter(Track(basis.first))
        try:
            base = Checkpoint(given["seq"], base64.b64decode(given["snapshot"], validate=True))
            if type(base.seq) is not int or not 0 < base.seq <= 2**53:
                raise ValueError("`seq` should be a positive integer")
            track = Track.restore(basis.first, base.state)
        except (TypeError, KeyError, ValueError) as error:
            raise _fault(1, f"the base is unusable: {error}", path="base") from None
        await self._quota.admit(basis.header.owner, len(base.state))
        await basis.store.append(history.log, Commit(0, base.seq, time.time_ns(), b""))
        await basis.store.trim(history.log, base)
        return Filter(track, base.seq)

    async def _store(self, history: History, filter: Filter, edition: int) -> None:
        basis, after, checkpoints = history.basis, filter.seq, []
        if not self._lines:
            return
        async for _ in history.advance(filter, Lines(edition, self._lines), self._on_refusal):
            if checkpoint := filter.checkpoint(basis.interval):
                checkpoints.append(checkpoint)
        await self._quota.admit(basis.header.owner, self._size + sum(len(each.state) for each in checkpoints))
        text = b"\n".join(self._lines) + b"\n"
        await basis.store.append(history.log, Commit(after, filter.seq, time.time_ns(), text, edition))
        if checkpoints:
            await history.keep(checkpoints)
        self._numbers, self._lines, self._size = {}, [], 0

    def _on_refusal(self, epoch: Epoch, error: FilterError) -> None:
        if error.code in _NEVER_STORED and not self._refused:  # later refusals may follow from the first
            raise _fault(self._numbers[epoch["seq"]], error.message, error.code, error.path)
        self._refused = True


def _fault(line: int, message: str, code: str = "bad_export", path: str | None = None) -> FilterError:
    return FilterError(code, f"line {line} of the export: {message}", path)


async def _documents(chunks: AsyncIterator[bytes], settings: Settings) -> AsyncIterator[tuple[int, Any]]:
    """Each line that is not blank, with its number."""
    number, rest, ended = 0, bytearray(), False
    while not ended:
        chunk = await anext(chunks, None)
        first, *lines = (b"\n" if (ended := chunk is None) else chunk or b"").split(b"\n")
        rest += first
        if len(rest) > settings.max_body_bytes:
            raise settings.refusal("max_body_bytes", f"line {number + 1} of the export is too long")
        if lines:
            lines, rest = [bytes(rest), *lines[:-1]], bytearray(lines[-1])
        for line in lines:
            number += 1
            if line and not line.isspace():
                try:
                    document = wire.decode(line, settings)
                except FilterError as error:
                    raise _fault(number, error.message.replace("line 1, ", ""), error.code) from None
                yield number, document
            if not number % 64:
                await pace()


def _checked(header: Any) -> dict[str, Any]:
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise FilterError("bad_export", f'this is not an export, whose first line has "format": "{FORMAT}"')
    version = header.get("version")
    if type(version) is int and version > VERSION:
        known = f"this release reads up to version {VERSION}, so upgrade navfilter"
        raise FilterError("newer_format", f"the export is of version {version}; {known}", "version")
    if version not in (1, 2) or not isinstance(header.get("id"), str | None) or "model" not in header:
        raise _fault(1, "expected `version`, `id` and `model`")
    for key in header.keys() - {"format", "version", "id", "model", *["base"] * (version > 1)}:
        raise _fault(1, f"unknown key {quote(key)}", "unknown_key", key[:60])
    return header
