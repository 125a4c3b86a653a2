"""One fleet: its journal, and the targets that it has heard."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import cached_property
from typing import Any

from navfilter.app import metrics
from navfilter.app.fleets import journal
from navfilter.app.fleets.batch import Batch
from navfilter.app.fleets.target import Loaded, Target
from navfilter.app.sessions import Fields, LiveLog, Registry, pace
from navfilter.app.sessions.basis import Basis
from navfilter.app.sessions.draft import Reply
from navfilter.app.sessions.quota import FLEETS, Quota
from navfilter.app.sessions.run import Run
from navfilter.app.settings import Settings
from navfilter.app.stores import Checkpoint, Commit, Gone, StoreError
from navfilter.filters import FilterError
from navfilter.filters.errors import quote

logger = logging.getLogger(__name__)

RECENT_RUNS = 4  # of each target, while the fleet is watched

# The journal is copied out once it has this many epochs for each target, so that the copies cost little.
_EPOCHS_EACH = 64
_FEWEST_EPOCHS = 8192
_MOST_BYTES = 1 << 26
_AT_ONCE = 128  # targets
_RETRY_SECONDS = 10


class Fleet(LiveLog[Batch]):
    """`seq` counts the epochs of all targets."""

    def __init__(self, basis: Basis, settings: Settings, quota: Quota, loaded: Loaded) -> None:
        super().__init__(basis, settings, quota)
        self.targets: dict[str, Target] = {}
        self._loaded = loaded
        # For each watcher, the targets that it has yet to look at.
        self._changes: list[dict[Target, None]] = []
        self._base = 0  # the position up to which the journal has been copied out
        self._bytes = 0  # in the journal beyond that
        self._copier: asyncio.Task[None] | None = None
        self._retry = 0.0

    def target(self, name: str) -> Target:
        """A target that has been heard."""
        if name not in self.targets:
            raise FilterError("not_found", f"the fleet has not heard the target {quote(name)}", "target")
        self._loaded.touch([self.targets[name]])
        return self.targets[name]

    async def latest(self, target: Target) -> Run | None:
        """The target's last estimate, which stays in memory for the next reader."""
        if target.filter:
            await self.follow(target)
        run = await target.latest(target.seq)
        if run and not (target.recent and target.recent[-1].seq >= run.seq):
            target.recent = (run,)
            self._loaded.touch([target])
        return run

    async def follow(self, target: Target) -> None:
        """Filter what other nodes have committed for the target, once for all of this node's readers."""
        if target.filter is None or target.filter.seq < target.seq:
            await target.current(RECENT_RUNS)
            self._loaded.touch([target])

    @asynccontextmanager
    async def changes(self) -> AsyncIterator[tuple[asyncio.Event, dict[Target, None]]]:
        """An event that is set when the fleet may have changed, and a dict that gets each target that has."""
        changed: dict[Target, None] = {}
        self._changes.append(changed)
        try:
            async with self._watching() as news:
                yield news, changed
        finally:
            self._changes = [each for each in self._changes if each is not changed]

    async def submit(self, epochs: Sequence[Any], fields: Fields, atomic: bool) -> list[Reply]:
        if self._copier and self._fullness() > 2:  # the store sets the pace, or memory would grow
            await asyncio.wait([self._copier])
        return await super().submit(epochs, fields, atomic)

    async def unload(self) -> None:
        self._start_copying()

    async def trim(self, before: int) -> None:
        if copier := self._start_copying():
            await asyncio.shield(copier)
        for target in list(self.targets.values()):
            await target.trim(before)
            await pace()

    async def stop(self) -> None:
        """Stop copying the journal out. What is left is done the next time."""
        if self._copier:
            self._copier.cancel()
            await asyncio.wait([self._copier])

    async def _draft(self, epochs: Sequence[Any], fields: Fields, atomic: bool) -> Batch:
        batch = Batch(self.basis, self._settings, self.seq, self.edition, fields, bool(self._changes))
        await batch.take(epochs, self.targets, atomic)
        self._loaded.touch([part.target for part in batch.parts if part.target.seq and not part.draft.count])
        return batch

    async def _adopt(self, draft: Batch, commit: Commit) -> None:
        for start in range(0, len(draft.heard), _AT_ONCE):
            if start:
                await pace()
            heard = []
            for target, filter, lines, runs, checkpoints in draft.heard[start : start + _AT_ONCE]:
                if not target.seq:
                    self.targets[target.name] = target
                target.add(filter.seq, lines, commit, checkpoints)
                target.filter = filter
                target.recent = (target.recent + runs)[-RECENT_RUNS:] if self._changes else runs[-1:]
                heard.append(target)
            self._loaded.touch(heard)
            self._announce(heard)
        self._passed(commit, 1)
        self._notify()

    async def _reach(self, seq: int) -> None:
        if not self.seq:
            await self._take_base()
        while self.seq < seq:
            commits = await self._store.read(self.header.log, self.seq, 1 << 18)
            if not commits or commits[0].after != self.seq:  # another node has trimmed the journal
                if not await self._take_base():
                    await self._store.head(self.header.log)  # raises if the fleet was deleted
                    raise StoreError(
                        "damaged_log", "some of the fleet's epochs are missing; restore a backup"
                    )
                continue
            for commit in commits:
                if commit.after != self.seq or self.seq >= seq:
                    break
                await self._take(commit)

    async def _take(self, commit: Commit) -> None:
        for number, (name, seq, epoch) in enumerate(journal.read_lines(commit.epochs)):
            if number % 256 == 255:
                await pace()
            if seq > (target := self._made(name)).seq:
                target.add(seq, epoch, commit)
                self._announce([target])
        self._passed(commit, 1.5)  # a node that only reads leaves the copying to the writer, if there is one
        await pace()

    async def _take_base(self) -> bool:
        """Learn how far the journal has been copied out. Returns whether that is beyond `seq`."""
        base = await self._store.base(self.header.log)
        if base is None or base.seq <= self._base:
            return False
        for number, entry in enumerate(journal.read_base(base.state)):
            if number % 256 == 255:
                await pace()
            if entry.name in self.targets or base.seq > self.seq:
                if entry.seq > (target := self._made(entry.name)).seq:
                    self._announce([target])
                target.stored(entry)
        ahead = base.seq > self.seq
        self._bytes = 0 if ahead else self._bytes * (self.seq - base.seq) // (self.seq - self._base)
        self._base, self.seq = base.seq, max(self.seq, base.seq)
        return ahead

    def _made(self, name: str) -> Target:
        return self.targets.get(name) or self.targets.setdefault(name, Target(self.basis, name))

    def _announce(self, targets: list[Target]) -> None:
        for changed in self._changes:
            changed.update(dict.fromkeys(targets))

    def _passed(self, commit: Commit, fullness: float) -> None:
        self.seq = commit.seq
        self._bytes += len(commit.epochs)
        if self._fullness() >= fullness and time.monotonic() > self._retry:
            self._start_copying()

    def _fullness(self) -> float:
        enough = max(_FEWEST_EPOCHS, _EPOCHS_EACH * len(self.targets))
        return max((self.seq - self._base) / enough, self._bytes / _MOST_BYTES)

    def _start_copying(self) -> asyncio.Task[None] | None:
        if self._copier is None and self.seq > self._base:
            self._copier = asyncio.create_task(self._copy_out())
        return self._copier

    async def _copy_out(self) -> None:
        """Copy the journal to the targets' logs, and trim it. Any step can be repeated, by any node."""
        try:
            async with self._lock:
                if self._store.shared:
                    await self._take_base()
                seq, size, targets = self.seq, self._bytes, list(self.targets.values())
                entries = [journal.Entry(target.name, target.seq, target.seen) for target in targets]
            if seq > self._base:
                await self._copy_targets(targets, entries)
                await self._store.trim(self.header.log, Checkpoint(seq, journal.write_base(entries)))
                self._base, self._bytes = max(self._base, seq), max(self._bytes - size, 0)
            self._retry = 0.0
        except Gone:
            pass
        except StoreError as error:
            if not self._retry:
                message = "a fleet's journal stays as it is for now, which loses nothing: %s"
                logger.warning(message, error, extra=self.basis.names)
            self._retry = time.monotonic() + _RETRY_SECONDS
        finally:
            self._copier = None

    async def _copy_targets(self, targets: list[Target], entries: list[journal.Entry]) -> None:
        for start in range(0, len(targets), _AT_ONCE):
            some = zip(targets[start : start + _AT_ONCE], entries[start : start + _AT_ONCE], strict=True)
            copies = [target.copy_out(entry.seq) for target, entry in some if target.uncopied]
            for outcome in await asyncio.gather(*copies, return_exceptions=True):
                if outcome is not None:
                    raise outcome
            await pace()


class Fleets(Registry[Fleet]):
    """All the fleets."""

    kind = "fleet"
    _suffix = FLEETS
    _gauge = metrics.FLEETS

    @cached_property
    def _targets(self) -> Loaded:
        return Loaded(self._settings.max_loaded_targets)

    async def unload(self, idle_since: float) -> None:
        await super().unload(idle_since)
        while self._targets.unload(idle_since, 500):
            await pace()

    async def stop(self) -> None:
        """End the work in the background, before the store closes."""
        for fleet in list(self._loaded.values()):
            await fleet.stop()

    def _make(self, basis: Basis) -> Fleet:
        return Fleet(basis, self._settings, self.quota, self._targets)
