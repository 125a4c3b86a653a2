"""A session's stored log, and the estimates that follow from it.

No estimate is stored. Each is folded again from the nearest checkpoint, by the loop that first gave it.
A checkpoint of another revision of the estimator is not used, so every page comes from one fold.
"""

from __future__ import annotations

import asyncio
import logging
import time
from bisect import bisect_right
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import aclosing
from typing import Any, TypeAlias

import orjson

from navfilter.app import metrics
from navfilter.app.limits import covariances
from navfilter.app.sessions.folding import Epoch, fold
from navfilter.app.stores import Checkpoint, Header, Store, StoreError
from navfilter.filters import Epochs, Estimates, FilterError, Model, Track
from navfilter.filters.revision import REVISION, revision_of

logger = logging.getLogger(__name__)

Fields: TypeAlias = frozenset[str] | None

_READ_BYTES = 1 << 16
_TURN_SECONDS = 0.002
_last_turn = 0.0


async def pace() -> None:
    """Let other sessions run, unless they just have. Call it between the steps of long work."""
    global _last_turn
    if time.monotonic() - _last_turn > _TURN_SECONDS:
        await asyncio.sleep(0)
        _last_turn = time.monotonic()


def slice_size(model: Model) -> int:
    """How many epochs can be filtered and encoded in a few milliseconds."""
    return max(1, min(256, 16384 // (covariances(model) * (1 + model.lag // 16))))


def checkpoint_interval(model: Model) -> int:
    """The epochs between checkpoints."""
    return max(64, min(4 * slice_size(model), 512), 2 * model.lag)


def as_lines(epochs: Sequence[Epoch]) -> bytes:
    """The epochs as JSON Lines."""
    lines = bytearray()
    for epoch in epochs:
        lines += orjson.dumps(epoch, option=orjson.OPT_APPEND_NEWLINE)
    return bytes(lines)


def _seq(line: bytes) -> int:
    return int(orjson.loads(line)["seq"])


class History:
    """A range `after, until` means the epochs with after < seq <= until. `until` must be committed."""

    def __init__(self, store: Store, header: Header, model: Model) -> None:
        self.store = store
        self.header = header
        self.model = model
        self.slice = slice_size(model)
        self.small = self.slice >= 64  # a whole estimate costs little, whatever fields are wanted
        self.interval = checkpoint_interval(model)
        self._warned = False

    @property
    def names(self) -> dict[str, str]:
        """Which session this is, as fields for the server's log."""
        return {"owner": self.header.owner, "session": self.header.id}

    async def advance(self, track: Track, epochs: Epochs | list[Epoch]) -> Estimates:
        """Run new `Epochs`, which may be refused, or a list of stored ones, which may not."""

        def run() -> Estimates:
            return track.run(epochs) if isinstance(epochs, Epochs) else fold(track, epochs, self._refused)

        # With very many states, even one epoch is slow.
        return run() if self.slice > 1 else await asyncio.to_thread(run)

    async def lines(self, after: int, until: int) -> AsyncGenerator[list[bytes]]:
        """The stored epochs, as lines of JSON."""
        while after < until:
            commits = await self.store.read(self.header.log, after, _READ_BYTES)
            lines: list[bytes] = []
            end = after
            for commit in commits:
                if commit.after > end or end >= until:
                    break
                lines += commit.epochs.splitlines()
                end = commit.seq
            if not lines:
                await self.store.head(self.header.log)  # raises if the session was deleted
                raise StoreError("damaged_log", f"the epochs after seq {after} are missing; restore a backup")
            first = bisect_right(lines, after, key=_seq) if commits[0].after < after else 0
            last = bisect_right(lines, until, key=_seq) if end > until else len(lines)
            if first < last:
                yield lines[first:last]
            after = end
            await pace()

    async def epochs(self, after: int, until: int) -> AsyncGenerator[list[Epoch]]:
        """The stored epochs, a slice at a time."""
        async for lines in self.lines(after, until):
            for start in range(0, len(lines), self.slice):
                yield orjson.loads(b"[%b]" % b",".join(lines[start : start + self.slice]))
                await pace()

    async def restore(self, seq: int) -> tuple[Track, int]:
        """The filter after every epoch up to `seq`, and how many of them lie past the last checkpoint."""
        track, after = await self._nearest(seq)
        unsaved = 0
        async for epochs in self.epochs(after, seq):
            await self.advance(track, epochs)
            unsaved += len(epochs)
            if unsaved >= 2 * self.interval:  # checkpoints were lost or damaged: spare the next reader
                await self.keep([Checkpoint(epochs[-1]["seq"], track.snapshot())])
                unsaved = 0
        return track, unsaved

    async def estimates(self, after: int, until: int) -> AsyncGenerator[Estimates]:
        """Their estimates, a slice at a time."""
        if after < until:
            track, _ = await self.restore(after)
            async for epochs in self.epochs(after, until):
                if len(estimates := await self.advance(track, epochs)):
                    yield estimates

    async def find_epochs(self, seqs: set[int]) -> dict[int, Epoch]:
        """The epochs under those of `seqs` that are in the log."""
        return await self._find(seqs, self.epochs)

    async def find_estimates(self, seqs: set[int], fields: Fields) -> dict[int, dict[str, Any]]:
        """The estimates under those of `seqs` that are in the log."""

        async def dicts(after: int, until: int) -> AsyncGenerator[list[dict[str, Any]]]:
            async for estimates in self.estimates(after, until):
                yield estimates.to_dicts(fields)

        return await self._find(seqs, dicts)

    async def keep(self, checkpoints: Sequence[Checkpoint]) -> None:
        """Store checkpoints. A failure is only logged."""
        try:
            await self.store.keep(self.header.log, checkpoints)
        except StoreError as error:
            logger.warning("a checkpoint was not saved, which loses nothing: %s", error, extra=self.names)

    async def _nearest(self, seq: int) -> tuple[Track, int]:
        warned = False
        while seq and (checkpoint := await self.store.checkpoint(self.header.log, seq)):
            if revision_of(checkpoint.state) not in (REVISION, 0):
                seq = checkpoint.seq - 1
                await pace()
                continue
            try:
                return Track.restore(self.model, checkpoint.state), checkpoint.seq
            except FilterError as error:
                metrics.BAD_CHECKPOINTS.inc()
                if not warned:
                    message = "the checkpoint at seq %d is unusable (%s); rebuilding from the log"
                    logger.warning(message, checkpoint.seq, error, extra=self.names)
                seq, warned = checkpoint.seq - 1, True
                await pace()
        return Track(self.model), 0

    def _refused(self, epoch: Epoch, error: FilterError) -> None:
        if not self._warned:
            message = "this release refuses the stored epoch %d (%s), so its observations are not used"
            logger.warning(message, epoch["seq"], error, extra=self.names)
        self._warned = True

    @staticmethod
    async def _find(
        seqs: set[int], scan: Callable[[int, int], AsyncGenerator[list[dict[str, Any]]]]
    ) -> dict[int, dict[str, Any]]:
        """Read on through stretches that hold something wanted, and jump over the rest."""
        found: dict[int, dict[str, Any]] = {}
        wanted = sorted(seqs, reverse=True)
        while wanted:
            async with aclosing(scan(wanted[-1] - 1, wanted[0])) as slices:
                async for items in slices:
                    found.update((item["seq"], item) for item in items if item["seq"] in seqs)
                    if wanted[-1] > items[-1]["seq"]:
                        break
                    while wanted and wanted[-1] <= items[-1]["seq"]:
                        wanted.pop()
                else:
                    break
        return found
