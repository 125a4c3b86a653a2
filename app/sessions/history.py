"""One filter's stored log, and the estimates that follow from it.

No estimate is stored. Each is folded again from the nearest checkpoint, by the loop that first gave it.
A checkpoint of another revision of the estimator is not used, so every page comes from one fold.
"""

from __future__ import annotations

import logging
from bisect import bisect_right
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import aclosing, suppress
from functools import partial
from typing import Any, NamedTuple

import orjson

from navfilter.app import metrics
from navfilter.app.sessions.basis import Basis
from navfilter.app.sessions.filter import Filter
from navfilter.app.sessions.folding import Epoch, OnRefusal, fold
from navfilter.app.sessions.pacing import pace
from navfilter.app.sessions.run import Fields
from navfilter.app.stores import Checkpoint, Commit, StoreError
from navfilter.filters import Estimates, FilterError, Track
from navfilter.filters.revision import REVISION, revision_of

logger = logging.getLogger(__name__)

_READ_BYTES = 1 << 16
_SPLIT_BYTES = 1 << 18


class Lines(NamedTuple):
    """Stored epochs of one edition of the model."""

    edition: int
    lines: list[bytes]


def as_lines(epochs: Sequence[Epoch]) -> bytes:
    """The epochs as JSON Lines."""
    lines = bytearray()
    for epoch in epochs:
        lines += orjson.dumps(epoch, option=orjson.OPT_APPEND_NEWLINE)
    return bytes(lines)


def seq_of(line: bytes) -> int:
    """The seq of a stored epoch."""
    return int(orjson.loads(line)["seq"])


class History:
    """A range `after, until` means the epochs with after < seq <= until. `until` must be committed."""

    __slots__ = ("basis", "log")

    def __init__(self, basis: Basis, log: str) -> None:
        self.basis = basis
        self.log = log

    async def trimmed(self) -> int:
        """The seq up to which the epochs have been removed, or 0."""
        base = await self.basis.store.base(self.log)
        return base.seq if base else 0

    async def switch(self, filter: Filter, edition: int) -> None:
        """Go on under that edition of the model."""
        if filter.edition != edition:
            filter.track, filter.edition = filter.track.with_model(await self.basis.model(edition)), edition

    async def advance(
        self, filter: Filter, stored: Lines, on_refusal: OnRefusal | None = None
    ) -> AsyncGenerator[Estimates]:
        """Take the filter through stored epochs, a slice at a time."""
        await self.switch(filter, stored.edition)
        at, pacer = 0, self.basis.pacer
        while lines := stored.lines[at : at + pacer.width]:
            text = b"[%b]" % b",".join(lines)
            epochs = orjson.loads(text)
            work = partial(fold, filter.track, epochs, on_refusal or self.basis.refused)
            estimates = await pacer.run(work, len(epochs))
            filter.passed(epochs[-1]["seq"], len(epochs), len(text))
            at += len(lines)
            if len(estimates):
                yield estimates
            await pace()

    async def lines(self, after: int, until: int) -> AsyncGenerator[Lines]:
        """The stored epochs, as lines of JSON."""
        while after < until:
            commits = await self._read(after, _READ_BYTES)
            if not commits or commits[0].after > after:
                raise await self._missing(after)
            texts, end, edition = [], after, commits[0].edition
            for commit in commits:
                if commit.after > end or end >= until or commit.edition != edition:
                    break
                texts.append(commit.epochs)
                end = commit.seq
            text, start = b"".join(texts), 0
            while start < len(text):
                stop = text.find(b"\n", start + _SPLIT_BYTES) + 1 or len(text)
                lines, start = text[start:stop].splitlines(), stop
                first = bisect_right(lines, after, key=seq_of) if commits[0].after < after else 0
                last = bisect_right(lines, until, key=seq_of) if end > until else len(lines)
                if first < last:
                    yield Lines(edition, lines[first:last])
                await pace()
            after = end

    async def restore(self, seq: int) -> Filter:
        """The filter after every epoch up to `seq` or, if those have been trimmed, at the base."""
        filter = await self._nearest(seq)
        async for stored in self.lines(filter.seq, seq):
            async for _ in self.advance(filter, stored):
                # Twice the usual distance means that checkpoints were lost or unusable: spare the next reader.
                if checkpoint := filter.checkpoint(2 * self.basis.interval, share=6):
                    await self.keep([checkpoint])
        filter.seq, filter.wanted_bytes = max(filter.seq, seq), 0
        return filter

    async def estimates(self, after: int, until: int) -> AsyncGenerator[Estimates]:
        """The estimates of a range, a slice at a time."""
        if after < until:
            filter = await self.restore(after)
            async for stored in self.lines(filter.seq, until):
                async for estimates in self.advance(filter, stored):
                    yield estimates

    async def find_epochs(self, seqs: set[int]) -> dict[int, Epoch]:
        """The epochs under those of `seqs` that are in the log."""

        async def epochs(after: int, until: int) -> AsyncGenerator[list[Epoch]]:
            async for stored in self.lines(after, until):
                yield orjson.loads(b"[%b]" % b",".join(stored.lines))

        trimmed = await self.trimmed()
        return await _find({seq for seq in seqs if seq > trimmed}, epochs, lambda epoch: epoch)

    async def find_answers(self, seqs: set[int], fields: Fields) -> dict[int, bytes]:
        """What those of `seqs` that have an estimate are answered with when they are sent again."""

        async def dicts(after: int, until: int) -> AsyncGenerator[list[dict[str, Any]]]:
            async for estimates in self.estimates(after, until):
                yield estimates.to_dicts(fields)

        return await _find(seqs, dicts, lambda estimate: orjson.dumps({**estimate, "duplicate": True}))

    async def keep(self, checkpoints: Sequence[Checkpoint]) -> None:
        """Store checkpoints. A failure is only logged."""
        try:
            await self.basis.store.keep(self.log, checkpoints)
        except StoreError as error:
            if error.code != "storage_full":  # which has been logged, and would be at every read
                message = "a checkpoint was not saved, which loses nothing: %s"
                logger.warning(message, error, extra=self.basis.names)

    async def trim(self, before: int) -> None:
        """Remove the commits made before that time (in nanoseconds), but never the last."""
        store = self.basis.store
        low = start = await self.trimmed()
        head = high = await store.head(self.log)
        probe = low
        while low < high and (commits := await store.read(self.log, probe, 1)):  # bisection
            if commits[0].time < before and commits[0].seq < head:
                low = commits[0].seq
            else:
                high = min(commits[0].after, probe)
            probe = (low + high) // 2
        if low > start and (filter := await self.restore(low)).seq == low:
            await store.trim(self.log, Checkpoint(low, filter.track.snapshot()))

    async def _read(self, after: int, size: int) -> list[Commit]:
        return await self.basis.store.read(self.log, after, size)

    async def _checkpoint(self, at_most: int) -> Checkpoint | None:
        return await self.basis.store.checkpoint(self.log, at_most)

    async def _missing(self, after: int) -> StoreError:
        await self.basis.store.head(self.basis.header.log)  # raises if the session was deleted
        if (trimmed := await self.trimmed()) > after:
            return StoreError("trimmed", f"the epochs up to seq {trimmed} have just been trimmed; ask again")
        return StoreError("damaged_log", f"the epochs after seq {after} are missing; restore a backup")

    async def _resume(self, checkpoint: Checkpoint) -> Filter:
        commits = await self._read(checkpoint.seq - 1, 1)
        if not commits:
            raise await self._missing(checkpoint.seq - 1)
        model = await self.basis.model(edition := commits[0].edition)
        return Filter(Track.restore(model, checkpoint.state), checkpoint.seq, edition)

    async def _nearest(self, seq: int) -> Filter:
        base, warned = await self.basis.store.base(self.log), False
        while (
            seq and (checkpoint := await self._checkpoint(seq)) and checkpoint.seq > (base.seq if base else 0)
        ):
            seq, revision = checkpoint.seq - 1, revision_of(checkpoint.state)
            if 0 < revision < REVISION and not warned:
                logger.info(
                    "filtering the log again, since the estimator has changed", extra=self.basis.names
                )
                warned = True
                with suppress(StoreError):
                    await self.basis.store.forget(self.log)
            elif revision in (0, REVISION):
                try:
                    return await self._resume(checkpoint)
                except FilterError as error:
                    metrics.BAD_CHECKPOINTS.inc()
                    if not warned:
                        message = "the checkpoint at seq %d is unusable (%s); rebuilding from the log"
                        logger.warning(message, checkpoint.seq, error, extra=self.basis.names)
                    warned = True
            await pace()
        try:
            return await self._resume(base) if base else Filter(Track(self.basis.first))
        except FilterError as error:
            raise StoreError("damaged_log", f"the base of the trimmed log is unusable: {error}") from None


async def _find(
    seqs: set[int],
    scan: Callable[[int, int], AsyncGenerator[list[dict[str, Any]]]],
    kept: Callable[[dict[str, Any]], Any],
) -> dict[int, Any]:
    """Read on through stretches that hold something wanted, and jump over the rest."""
    found: dict[int, Any] = {}
    wanted = sorted(seqs, reverse=True)
    while wanted:
        async with aclosing(scan(wanted[-1] - 1, wanted[0])) as slices:
            async for items in slices:
                found.update((item["seq"], kept(item)) for item in items if item["seq"] in seqs)
                if wanted[-1] > items[-1]["seq"]:
                    break
                while wanted and wanted[-1] <= items[-1]["seq"]:
                    wanted.pop()
            else:
                break
    return found
