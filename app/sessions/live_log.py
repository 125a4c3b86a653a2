"""A log that is in use: committing to it, beside any other node that does, and changing its model."""

from __future__ import annotations

import asyncio
import logging
import random
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any, Generic, Protocol, TypeVar

from navfilter.app import metrics
from navfilter.app.limits import parse_model
from navfilter.app.sessions.basis import Basis, merged
from navfilter.app.sessions.draft import Reply
from navfilter.app.sessions.quota import Quota
from navfilter.app.sessions.run import Fields
from navfilter.app.settings import Settings
from navfilter.app.stores import Checkpoint, Commit, Conflict, End, Gone, StoreError, Uncertain
from navfilter.filters import FilterError, Model, Track
from navfilter.filters.errors import quote

logger = logging.getLogger(__name__)

_RACES = 50  # commits lost to other writers before giving up
_REPEATS = 3  # appends of one commit whose outcome stays unknown


class Proposal(Protocol):
    """What a batch would do: it takes the log to `seq` with `count` new epochs, stored as `lines`."""

    seq: int
    count: int
    refusal: FilterError | None
    lines: list[bytes]
    checkpoints: list[Checkpoint]

    async def replies(self) -> list[Reply]: ...


P = TypeVar("P", bound=Proposal)


class LiveLog(ABC, Generic[P]):
    """What it holds in memory is never ahead of the store, and can be dropped at any time."""

    def __init__(self, basis: Basis, settings: Settings, quota: Quota) -> None:
        self.basis = basis
        self.header = basis.header
        self.model = basis.first  # for the next epoch
        self.seq = self.edition = 0
        self.users = 0
        self.used = time.monotonic()
        self._settings = settings
        self._quota = quota
        self._store = basis.store
        self._lock = asyncio.Lock()
        self._doubtful = True  # whether the store may be ahead, though nobody else writes to it
        self._failing = False
        self._asked = self._covered = 0  # calls of `refresh`, and those that a later look has answered
        self._watchers: set[asyncio.Event] = set()

    def submit(self, epochs: Sequence[Any], fields: Fields, atomic: bool) -> Coroutine[Any, Any, list[Reply]]:
        """Filter and commit, and only then return for each epoch its estimate as JSON, or its refusal.

        If `atomic`, a refusal is raised and nothing is kept. A `StoreError` applies to all the epochs.
        """
        return self._propose(partial(self._draft, epochs, fields, atomic), atomic)

    async def patch(self, changes: Any, prepare: Callable[[Model], Awaitable[None]]) -> None:
        """Change the model from the next epoch on, by a JSON merge patch. `prepare` compiles for a model."""

        def changed(model: Model) -> Model:
            new = parse_model(merged(model.to_dict(), changes), self._settings)
            Track(model).with_model(new)  # refuses what a running filter cannot take
            return new

        if not isinstance(changes, dict):
            example = '{"beacons": {"A": [1, 2]}}'
            raise FilterError("bad_model", f"a patch is an object, such as {example}; got {quote(changes)}")
        await prepare(await asyncio.to_thread(changed, self.model))
        async with self._lock:
            await self._catch_up()
            for race in range(_RACES):
                if (model := await asyncio.to_thread(changed, self.model)) == self.model:
                    return
                await self._quota.admit(self.header.owner, len(self.header.model))
                self._doubtful = True
                with suppress(Conflict):
                    edition = await self.basis.add(model)
                    await self._store.switch(self.header.log, End(self.seq, self.edition), edition)
                    await self._catch_up()
                    return
                await self._lost(race)
            raise Conflict

    async def refresh(self) -> None:
        """Take in what other processes have committed. Callers that wait together share one look."""
        if self._store.shared or self._doubtful:
            self._asked = asked = self._asked + 1
            async with self._lock:
                if self._doubtful or self._covered < asked:
                    covered = self._asked
                    await self._catch_up()
                    self._covered = covered

    async def confirm(self) -> None:
        """As `refresh`, but it raises if this node has been cut off, and so might read an old state."""
        await self._store.confirm(self.header.log)
        await self.refresh()

    def deleted(self) -> None:
        """Make every user look at the store again, and so learn that the log is gone."""
        self._doubtful = True
        self._notify()

    @abstractmethod
    async def unload(self) -> None:
        """Free what memory can be freed while the log is open but idle."""

    @abstractmethod
    async def trim(self, before: int) -> None:
        """Remove the epochs that were committed before that time, in nanoseconds."""

    @abstractmethod
    async def _draft(self, epochs: Sequence[Any], fields: Fields, atomic: bool) -> P:
        """Filter the epochs, and change nothing."""

    @abstractmethod
    async def _adopt(self, draft: P, commit: Commit) -> None:
        """Make a draft that has been stored the state."""

    @abstractmethod
    async def _reach(self, seq: int) -> None:
        """Move on to at least that position, which others have written."""

    @asynccontextmanager
    async def _watching(self) -> AsyncIterator[asyncio.Event]:
        """An event that is set whenever the log may have changed."""
        news = asyncio.Event()
        self._watchers.add(news)
        try:
            async with self._store.follow(self.header.log, news.set):
                yield news
        finally:
            self._watchers.remove(news)

    async def _propose(self, make: Callable[[], Awaitable[P]], atomic: bool) -> list[Any]:
        """Make a draft and commit it, again and again while other writers come first. Returns its replies."""
        self.used = time.monotonic()
        await self._lock.acquire()
        try:
            if self._doubtful:
                await self._catch_up()
            for race in range(_RACES):
                draft = await make()
                if error := draft.refusal:
                    if self._store.shared and await self._catch_up():
                        continue  # it was judged against an old state
                    if atomic:  # a copy is raised, or its traceback and the draft would hold each other
                        raise FilterError(error.code, error.message, error.path, error.index)
                if not draft.count or await self._commit(draft):
                    break
                await self._lost(race)
            else:
                raise Conflict
        finally:
            self._lock.release()
        try:
            return await draft.replies()
        except StoreError as failure:
            if draft.count:  # "nothing has changed" would be untrue
                raise Uncertain(failure.message) from failure
            raise

    def _notify(self) -> None:
        for news in self._watchers:
            news.set()

    async def _lost(self, race: int) -> None:
        metrics.CONFLICTS.inc()
        await asyncio.sleep(random.uniform(0, 0.001 * race))
        await self._catch_up()

    async def _catch_up(self) -> bool:
        """Move to the end of the log. Returns whether that was a move."""
        end = await self._store.end(self.header.log)
        moved = end.seq > self.seq or end.edition > self.edition
        if end.edition > self.edition:
            self.model, self.edition = await self.basis.model(end.edition), end.edition
        if end.seq > self.seq:
            await self._reach(end.seq)
        self._doubtful = False
        if moved:
            self._notify()
        return moved

    async def _commit(self, draft: P) -> bool:
        """Store the draft and make it the state. False if another writer came first."""
        started = time.perf_counter()
        commit = Commit(self.seq, draft.seq, time.time_ns(), b"".join(draft.lines), self.edition)
        try:
            if self._quota.applies:
                size = len(commit.epochs) + sum(len(checkpoint.state) for checkpoint in draft.checkpoints)
                await self._quota.admit(self.header.owner, size)
            self._doubtful = True
            try:
                await self._store.append(self.header.log, commit)
                stored = True
            except Conflict:
                stored = False
            except Uncertain as error:
                stored = await self._settle(commit, error.cause)
        except StoreError as error:
            if not self._failing and not isinstance(error, Gone):  # once, however often the client tries
                logger.error("a commit failed: %s", error, extra={**self.basis.names, "code": error.code})
            self._failing = True
            raise
        if stored:
            self._doubtful = self._failing = False
            metrics.COMMIT_SECONDS.observe(time.perf_counter() - started)
            metrics.EPOCHS.inc(draft.count)
            await self._adopt(draft, commit)
        return stored

    async def _settle(self, commit: Commit, doubt: str) -> bool:
        """Find out whether a commit of unknown outcome is stored, appending it again while nothing is."""
        for repeat in range(_REPEATS):
            if repeat:
                try:
                    await self._store.append(self.header.log, commit)
                except Uncertain as error:
                    doubt = error.cause
                except StoreError:
                    pass
                else:
                    return True
            # Only one commit can ever follow a position, so the log settles it, if anything is there yet.
            with suppress(StoreError):
                following = await self._store.read(self.header.log, commit.after, 1)
                if following and following[0].after <= commit.after:
                    return following[0] == commit
        raise Uncertain(doubt)
