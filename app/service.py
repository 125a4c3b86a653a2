"""The running service: its store, sessions and workers, and their periodic maintenance."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from navfilter.app import metrics
from navfilter.app.fleets import Fleets
from navfilter.app.jobs import Jobs
from navfilter.app.memory import Collector, Pending
from navfilter.app.sessions import Sessions
from navfilter.app.sessions.compiler import Compiler
from navfilter.app.sessions.pacing import Turnstile
from navfilter.app.settings import Settings
from navfilter.app.stores import Store, StoreError, open_store

logger = logging.getLogger(__name__)

_LAG_SECONDS = 0.05
_CHECK_SECONDS = 2


class Service:
    def __init__(self, settings: Settings, store: Store) -> None:
        self.settings = settings
        self.store = store
        self.jobs = Jobs(settings)
        self.pending = Pending(settings)
        self.turnstile = Turnstile()
        self.ready = asyncio.Event()
        self.compiler = Compiler(self.jobs)
        self.sessions = Sessions(store, self.compiler, settings)
        self.fleets = Fleets(store, self.compiler, settings, self.sessions.quota)
        self.sockets: set[Callable[[], None]] = set()  # for each open socket, what makes it leave
        self._fault: str | None = None

    @classmethod
    @asynccontextmanager
    async def running(cls, settings: Settings) -> AsyncIterator[Service]:
        """Open the store, and do the periodic work for the length of the block."""
        service = cls(settings, await open_store(settings.store, settings.data))
        work = (service._warm_up(), service._unload(), service._age(), service._check_often(), _measure_lag())
        tasks = [asyncio.create_task(each) for each in work]
        try:
            yield service
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            await service.fleets.stop()
            await service.jobs.retire()
            await service.store.close()

    async def check(self) -> None:
        """Raise unless the store takes epochs now. The metrics and the log get the result too."""
        fault = None
        try:
            await self.store.check()
        except StoreError as error:
            if (fault := error.code) != self._fault:
                logger.error("the store takes no epochs: %s", error, extra={"code": fault})
            raise
        else:
            if self._fault:
                logger.info("the store takes epochs again")
        finally:
            self._fault = fault
            metrics.WRITABLE.set(fault is None)
            metrics.STORE_BYTES.set(await self.store.used())

    async def _warm_up(self) -> None:
        try:
            await self.compiler.ensure(None)
        except Exception:
            logger.exception("the filter could not be compiled")
            return
        collector = Collector()
        self.ready.set()
        logger.info("ready")
        await collector.run()

    async def _check_often(self) -> None:
        while True:
            with suppress(StoreError):
                await self.check()
            await asyncio.sleep(_CHECK_SECONDS)

    async def _unload(self) -> None:
        idle = self.settings.idle_seconds
        while True:
            await asyncio.sleep(min(idle / 2, 30))
            since = time.monotonic() - idle
            await self.sessions.unload(since)
            await self.fleets.unload(since)
            await self.jobs.retire(since)

    async def _age(self) -> None:
        """Delete what has outlived `retention_days`, and trim what has outlived `history_days`."""

        def ago(days: float) -> int:
            return int(max(time.time_ns() - days * 86400e9, 0))

        retention, history = self.settings.retention_days, self.settings.history_days
        await self.ready.wait()
        while retention or history:
            for registry in (self.sessions, self.fleets):
                try:
                    if retention:
                        await registry.expire(ago(retention))
                    if history:
                        await registry.trim(ago(history))
                except StoreError as error:
                    logger.warning("old epochs could not be removed: %s", error)
                except Exception:
                    logger.exception("old epochs could not be removed")
            await asyncio.sleep(min(3600, *(days * 86400 / 10 for days in (retention, history) if days)))


async def _measure_lag() -> None:
    while True:
        start = time.perf_counter()
        await asyncio.sleep(_LAG_SECONDS)
        metrics.LOOP_LAG.observe(max(time.perf_counter() - start - _LAG_SECONDS, 0))
