"""One session: a log with one filter, and those who watch it."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Sequence
from typing import Any

from navfilter.app import metrics
from navfilter.app.sessions.basis import Basis
from navfilter.app.sessions.draft import Draft
from navfilter.app.sessions.filter import Filter
from navfilter.app.sessions.live_log import LiveLog
from navfilter.app.sessions.quota import Quota
from navfilter.app.sessions.registry import Registry
from navfilter.app.sessions.run import Fields, Run
from navfilter.app.sessions.series import Series
from navfilter.app.sessions.tables import Table, TableDraft
from navfilter.app.settings import Settings
from navfilter.app.stores import Commit
from navfilter.filters import Estimates, Model

_RECENT_RUNS = 16


class Session(LiveLog[Draft]):
    def __init__(self, basis: Basis, settings: Settings, quota: Quota) -> None:
        super().__init__(basis, settings, quota)
        self.series = Series(basis, basis.header.log, 0)

    async def submit_tables(self, tables: Sequence[Table], fields: Fields) -> list[Estimates]:
        """Filter and commit tables of new epochs. If any is not new, or is refused, nothing is kept or returned."""

        async def make() -> Draft:
            draft = TableDraft(
                self.series, self._settings, await self._current(), None if self._watchers else fields
            )
            await draft.take_tables(tables)
            return draft

        return await self._propose(make, atomic=True)

    async def watch(self, after: int, models: bool = False) -> AsyncGenerator[Run | Model]:
        """Everything after that position as it is committed and, if asked for, each changed model.

        Raises `Gone` if the session is deleted.
        """
        series, edition = self.series, self.edition
        try:
            async with self._watching() as news:
                while True:
                    news.clear()
                    await self.refresh()
                    if models and edition != (edition := self.edition):
                        yield self.model
                    until = series.seq
                    if self._store.shared and after < until:  # all of this node's watchers share one fold
                        await series.current(_RECENT_RUNS)
                    async for run in series.runs(after, until):
                        yield run
                    after = max(after, until)
                    await news.wait()
        finally:
            if not self._watchers:
                series.recent = ()

    async def unload(self) -> None:
        if not self._lock.locked():
            self.series.unload()

    async def trim(self, before: int) -> None:
        await self.series.trim(before)

    async def _draft(self, epochs: Sequence[Any], fields: Fields, atomic: bool) -> Draft:
        filter = self.series.filter
        if not (filter and filter.seq == self.seq and filter.edition == self.edition):
            filter = await self._current()
        draft = Draft(self.series, self._settings, filter, fields)
        if (stepped := draft.step(epochs)) < len(epochs):
            await draft.take(epochs, stepped, atomic)
        return draft

    async def _current(self) -> Filter:
        """A copy of the filter for the next epoch."""
        filter = (await self.series.current(self._kept)).copy()
        await self.series.switch(filter, self.edition)
        return filter

    async def _adopt(self, draft: Draft, commit: Commit) -> None:
        self.seq = self.series.seq = draft.seq
        self.series.filter = draft.filter
        if self._watchers:
            self.series.remember(draft.runs if draft.whole else (), _RECENT_RUNS)
            self._notify()
        if draft.checkpoints:
            await self.series.keep(draft.checkpoints)

    async def _reach(self, seq: int) -> None:
        self.seq = self.series.seq = seq

    @property
    def _kept(self) -> int:
        return _RECENT_RUNS if self._watchers else 0


class Sessions(Registry[Session]):
    """All the sessions."""

    kind = "session"
    _gauge = metrics.SESSIONS

    def _make(self, basis: Basis) -> Session:
        return Session(basis, self._settings, self.quota)
