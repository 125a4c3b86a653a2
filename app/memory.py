"""The server's memory: a cap on replies that wait to be read, and when garbage is collected."""

from __future__ import annotations

import asyncio
import gc
import sys
import time
from collections import Counter
from contextlib import ExitStack

from navfilter.app import metrics
from navfilter.app.settings import Settings

SMALL = 1 << 16  # bytes that any connection may hold without asking

_CHEAP_BLOCKS = 100_000  # of memory; a full collection over so many is short
_YOUNG_SECONDS = 0.2  # objects that replace others do not count towards the threshold, so they need a timer
_MOST_YOUNG_SECONDS = 5
_YOUNG_SHARE = 0.01  # of the time, at most, so far as the longest pause between two allows
_FULL_SECONDS = 10
_COSTLY_SECONDS = 3600


class Pending:
    """Replies are built whole, and stay in memory until their client has read them.

    Large ones may take three quarters of the cap, so that ordinary frames go on beside them. Where there are
    several owners, each may take half.
    """

    def __init__(self, settings: Settings) -> None:
        self._most = int(settings.max_pending_bytes)
        self._most_each = self._most // min(2, len({key.owner for key in settings.api_keys}) or 1)
        self._held: Counter[str] = Counter()
        self._freed = asyncio.Event()

    async def reserve(self, owner: str, size: int) -> ExitStack:
        """Wait until there is room for `size` bytes. They are given back when the result is closed."""
        reservation = ExitStack()
        if size > SMALL:
            share = 1 if size <= self._most // 128 else 3 / 4
            size = min(size, int(share * self._most_each))
            while (
                self._held.total() + size > share * self._most
                or self._held[owner] + size > share * self._most_each
            ):
                await self._freed.wait()
            self._change(owner, size)
            reservation.callback(self._change, owner, -size)
        return reservation

    def _change(self, owner: str, size: int) -> None:
        self._held[owner] += size
        metrics.PENDING_BYTES.inc(size)
        if size < 0:
            self._freed.set()
            self._freed.clear()


class Collector:
    """Collects cycles in short pauses. A full collection stops the loop for as long as it takes to visit every
    object, so it runs often only while there are few. Serving leaves no cycles that would need it.
    """

    def __init__(self) -> None:
        gc.freeze()  # the libraries' million objects are never visited again
        gc.set_threshold(20_000, 2**30, 2**30)  # what outlives one collection waits for a full one
        self._frozen = self._after = sys.getallocatedblocks()

    async def run(self) -> None:
        """Collect until cancelled."""
        last = looked = time.monotonic()
        cost = 0.0
        while True:
            await asyncio.sleep(min(max(_YOUNG_SECONDS, cost / _YOUNG_SHARE), _MOST_YOUNG_SECONDS))
            now, start = time.monotonic(), time.thread_time()
            gc.collect(0)  # a few small objects may hold large arrays
            cost = time.thread_time() - start
            if now > looked + _FULL_SECONDS:
                looked = now
                if self._worth_it(now - last):
                    gc.collect()
                    last, self._after = now, sys.getallocatedblocks()

    def _worth_it(self, waited: float) -> bool:
        blocks = sys.getallocatedblocks()
        return blocks - self._frozen < _CHEAP_BLOCKS or (
            waited > _COSTLY_SECONDS and blocks > 2 * self._after
        )
