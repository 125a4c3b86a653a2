"""The running service: its store, sessions and workers, and their periodic maintenance."""

from __future__ import annotations

import asyncio
import gc
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from navfilter.app.jobs import Jobs
from navfilter.app.sessions import Sessions
from navfilter.app.sessions.compiler import Compiler
from navfilter.app.settings import Settings
from navfilter.app.stores import Store, StoreError, open_store

logger = logging.getLogger(__name__)


class Service:
    def __init__(self, settings: Settings, store: Store) -> None:
        self.settings = settings
        self.store = store
        self.jobs = Jobs(settings)
        self.ready = asyncio.Event()
        self._compiler = Compiler(self.jobs)
        self.sessions = Sessions(store, self._compiler, settings)

    @classmethod
    @asynccontextmanager
    async def running(cls, settings: Settings) -> AsyncIterator[Service]:
        """Open the store, and do the periodic work for the length of the block."""
        service = cls(settings, await open_store(settings.store, settings.data))
        tasks = [asyncio.create_task(work) for work in (service._warm_up(), service._maintain())]
        try:
            yield service
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            await service.jobs.retire()
            await service.store.close()

    async def _warm_up(self) -> None:
        try:
            await self._compiler.ensure(None)
        except Exception:
            logger.exception("the filter could not be compiled")
            return
        # The libraries' million objects would otherwise be walked by every full collection, in one pause.
        gc.freeze()
        gc.set_threshold(200_000, 1, 100)  # thousands of epochs in flight are not garbage either
        self.ready.set()
        logger.info("ready")

    async def _maintain(self) -> None:
        idle, days = self.settings.idle_seconds, self.settings.retention_days
        next_expiry = 0.0
        while True:
            now = time.monotonic()
            await self.sessions.unload(now - idle)
            await self.jobs.retire(now - idle)
            if days and now >= next_expiry:
                next_expiry = now + min(days * 86400 / 10, 3600)
                try:
                    await self.sessions.expire(int(max(time.time_ns() - days * 86400e9, 0)))
                except StoreError as error:
                    logger.warning("old sessions could not be deleted: %s", error)
            await asyncio.sleep(min(idle / 2, (days or 1) * 86400 / 10, 30))
