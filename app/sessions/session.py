"""One session: its position in the log, its filter, and those who watch it."""

from __future__ import annotations

import asyncio
import logging
import random
import time
from collections import deque
from collections.abc import AsyncGenerator, Sequence
from typing import Any

import orjson

from navfilter.app import metrics
from navfilter.app.sessions.draft import Draft
from navfilter.app.sessions.history import Fields, History, pace
from navfilter.app.sessions.run import Run
from navfilter.app.settings import Settings
from navfilter.app.stores import Commit, Conflict, Gone, StoreError, Uncertain
from navfilter.filters import FilterError, Track

logger = logging.getLogger(__name__)

_RACES = 50  # commits lost to other writers before giving up
_REPEATS = 3  # appends of one commit whose outcome stays unknown
_RECENT_RUNS = 16  # a watcher that is further behind reads the log


class Session:
    """What it holds in memory is never ahead of the store, and can be dropped at any time."""

    def __init__(self, history: History, settings: Settings, seq: int) -> None:
        self.history = history
        self.header = history.header
        self.model = history.model
        self.seq = seq
        self.users = 0
        self.used = time.monotonic()
        self._settings = settings
        self._store = history.store
        self._lock = asyncio.Lock()
        self._track: Track | None = None  # replaced by each commit, never changed
        self._unsaved = 0  # epochs since the last checkpoint
        self._doubtful = False  # whether the store may be ahead, though nobody else writes to it
        self._failing = False
        self._asked = self._covered = 0  # calls of `refresh`, and those that a later look has answered
        self._watchers: set[asyncio.Event] = set()
        self._recent: deque[Run] = deque(maxlen=_RECENT_RUNS)

    async def submit(self, epochs: Sequence[Any], fields: Fields, atomic: bool) -> list[bytes | FilterError]:
        """Filter and commit, and only then return for each epoch its estimate as JSON, or its refusal.

        If `atomic`, a refusal is raised and nothing is kept. A `StoreError` applies to all the epochs.
        """
        self.used = time.monotonic()
        async with self._lock:
            if self._doubtful:
                await self._catch_up()
            for race in range(_RACES):
                track = self._track or await self._restore()
                draft = Draft(self.history, self._settings, track, self.seq, self._unsaved)
                await draft.take(epochs, atomic)
                if draft.refusal and self._store.shared and await self._catch_up():
                    continue  # it was judged against an old state
                if draft.refusal and atomic:
                    raise draft.refusal
                if not draft.accepted or await self._commit(draft):
                    break
                metrics.CONFLICTS.inc()
                await asyncio.sleep(random.uniform(0, 0.001 * race))
                await self._catch_up()
            else:
                raise Conflict
        return await self._answer(draft, fields)

    async def refresh(self) -> None:
        """Take in what other processes have committed. Callers that wait together share one look."""
        if self._store.shared or self._doubtful:
            self._asked = asked = self._asked + 1
            async with self._lock:
                if self._doubtful or self._covered < asked:
                    covered = self._asked
                    await self._catch_up()
                    self._covered = covered

    async def current(self) -> tuple[Track, int]:
        """The filter, to be read but not run, and its position."""
        async with self._lock:
            return self._track or await self._restore(), self.seq

    async def runs(self, after: int, until: int) -> AsyncGenerator[Run]:
        """The runs that cover a range of the log: from memory where they are still there."""
        while after < until:
            run = next((run for run in reversed(self._recent) if run.after == after), None)
            if run is None or run.seq > until:
                break
            yield run
            after = run.seq
        async for estimates in self.history.estimates(after, until):
            yield (run := Run(after, estimates))
            after = run.seq

    async def watch(self, after: int) -> AsyncGenerator[Run]:
        """Everything after that position, as it is committed. Raises `Gone` if the session is deleted."""
        news = asyncio.Event()
        self._watchers.add(news)
        try:
            async with self._store.follow(self.header.log, news.set):
                while True:
                    news.clear()
                    await self.refresh()
                    until = self.seq
                    async for run in self.runs(after, until):
                        yield run
                    after = max(after, until)
                    await news.wait()
        finally:
            self._watchers.remove(news)
            if not self._watchers:
                self._recent.clear()

    def unload(self) -> None:
        """Free the filter's memory until it is needed again."""
        if not self._lock.locked():
            self._track = None
            self._recent.clear()

    def deleted(self) -> None:
        """Make every user look at the store again, and so learn that the session is gone."""
        self._doubtful = True
        self._publish([])

    async def _restore(self) -> Track:
        self._track, self._unsaved = await self.history.restore(self.seq)
        return self._track

    async def _catch_up(self) -> bool:
        """Move to the end of the log. Returns whether that was a move."""
        head = await self._store.head(self.header.log)
        self._doubtful = False
        if head <= self.seq:
            return False
        runs: list[Run] = []
        if self._track and head - self.seq <= 2 * self.history.interval:
            track, unsaved = self._track.copy(), self._unsaved
            async for epochs in self.history.epochs(self.seq, head):
                if len(estimates := await self.history.advance(track, epochs)):
                    runs.append(Run(runs[-1].seq if runs else self.seq, estimates))
                unsaved += len(epochs)
            self._track, self._unsaved = track, unsaved
        else:
            self._track = None
        self.seq = head
        self._publish(runs)
        return True

    async def _commit(self, draft: Draft) -> bool:
        """Store the draft and make it the session's state. False if another writer came first."""
        self._doubtful = True
        started = time.perf_counter()
        try:
            stored = await self._append(Commit(draft.after, draft.seq, time.time_ns(), b"".join(draft.lines)))
        except StoreError as error:
            if not self._failing and not isinstance(error, Gone):  # once, however often the client tries
                logger.error("a commit failed: %s", error, extra={**self.history.names, "code": error.code})
            self._failing = True
            raise
        if stored:
            self._track, self.seq, self._unsaved = draft.track, draft.seq, draft.unsaved
            self._doubtful = self._failing = False
            metrics.COMMIT_SECONDS.observe(time.perf_counter() - started)
            metrics.EPOCHS.inc(len(draft.accepted))
            if self._watchers:
                self._publish([run for run in draft.outcomes if isinstance(run, Run)])
            if draft.checkpoints:
                await self.history.keep(draft.checkpoints)
        return stored

    async def _append(self, commit: Commit) -> bool:
        doubt: Uncertain | None = None
        for _ in range(_REPEATS):
            try:
                await self._store.append(self.header.log, commit)
            except Uncertain as error:
                doubt = error
            except Conflict:
                if doubt is None:
                    return False
            except StoreError:
                if doubt is None:
                    raise
            else:
                return True
            # Only one commit can ever follow a position, so the log settles it, if anything is there yet.
            try:
                if following := await self._store.read(self.header.log, commit.after, 1):
                    return following[0] == commit
            except StoreError:
                continue
        assert doubt is not None
        raise doubt

    def _publish(self, runs: list[Run]) -> None:
        if self._watchers:
            self._recent.extend(runs)
        for news in self._watchers:
            news.set()

    async def _answer(self, draft: Draft, fields: Fields) -> list[bytes | FilterError]:
        duplicates = {outcome for outcome in draft.outcomes if isinstance(outcome, int)}
        try:
            first = await self.history.find_estimates(duplicates, fields) if duplicates else {}
        except StoreError as error:
            if draft.accepted:  # "nothing has changed" would be untrue
                raise Uncertain(error.message) from error
            raise
        replies: list[bytes | FilterError] = []
        for outcome in draft.outcomes:
            if replies:
                await pace()
            if isinstance(outcome, Run):
                replies += outcome.frames(fields)
            elif isinstance(outcome, int) and outcome not in first:
                cause = "is stored, but this release refuses its time, so it has no estimate"
                replies.append(FilterError("no_estimate", f"epoch {outcome} {cause}", "t"))
            elif isinstance(outcome, int):
                metrics.DUPLICATES.inc()
                replies.append(orjson.dumps({**first[outcome], "duplicate": True}))
            else:
                replies.append(outcome)
        return replies
