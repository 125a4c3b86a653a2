"""One filter's history with its newest state in memory: a session's, or that of a fleet's target."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator, Sequence

from navfilter.app.sessions.basis import Basis
from navfilter.app.sessions.filter import Filter
from navfilter.app.sessions.history import History
from navfilter.app.sessions.run import Columns, Run
from navfilter.app.stores import StoreError


class Series(History):
    """What it holds in memory is never ahead of the store, and can be dropped at any time."""

    __slots__ = ("_folding", "filter", "recent", "seq")

    def __init__(self, basis: Basis, log: str, seq: int) -> None:
        super().__init__(basis, log)
        self.seq = seq
        self.filter: Filter | None = None  # it is behind `seq` if another node has written
        self.recent: tuple[Run, ...] = ()
        self._folding: asyncio.Lock | None = None

    async def current(self, keep: int = 0) -> Filter:
        """The filter at `seq`, to be read or copied. `keep` is passed to `remember`."""
        if self.filter and self.filter.seq == self.seq:
            return self.filter
        self._folding = self._folding or asyncio.Lock()
        async with self._folding:
            filter, seq = self.filter, self.seq
            if filter and filter.seq == seq:
                return filter
            if filter is None or seq - filter.seq > 2 * self.basis.interval:
                filter = await self.restore(seq)
            else:
                filter = await self._follow(filter.copy(), seq, keep)
            if self.filter is None or self.filter.seq < filter.seq:
                self.filter = filter
            return filter

    def remember(self, runs: Sequence[Run], keep: int) -> None:
        """Hold the last `keep` runs for watchers. One that is further behind reads the log."""
        self.recent = (*self.recent, *runs)[-keep:] if keep else ()

    def held(self, after: int, until: int) -> list[Run]:
        """The runs in memory that follow on from `after`."""
        runs = []
        for run in self.recent:
            if run.after == after and run.seq <= until:
                runs.append(run)
                after = run.seq
        return runs

    async def runs(self, after: int, until: int) -> AsyncGenerator[Run]:
        """The runs that cover a range of the log: from memory where they are still there."""
        for run in self.held(after, until):
            yield run
            after = run.seq
        async for estimates in self.estimates(after, until):
            yield (run := Columns(after, estimates))
            after = run.seq

    async def latest(self, seq: int) -> Run | None:
        """The estimate of the epoch `seq`, which is or was the last."""
        for run in reversed(self.recent):
            if run.seq == seq:
                return run.last()
        runs = [run async for run in self.runs(max(seq - 1, 0), seq)]
        return runs[0].last() if runs else None

    def unload(self) -> None:
        """Free the filter's memory until it is needed again."""
        self.filter, self.recent = None, ()

    async def _follow(self, filter: Filter, seq: int, keep: int) -> Filter:
        after = filter.seq
        try:
            async for stored in self.lines(after, seq):
                async for estimates in self.advance(filter, stored):
                    self.remember([run := Columns(after, estimates)], keep)
                    after = run.seq
        except StoreError as error:
            if error.code != "trimmed":
                raise
            return await self.restore(seq)
        return filter
