"""Getting compiled code ready without holding up the sessions that are running."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

from navfilter.app.jobs import Jobs
from navfilter.filters import FilterError, Model, is_prepared, prepare
from navfilter.filters.preparation import prepare_share

logger = logging.getLogger(__name__)

_MANY_STATES = 32


def _fill_cache(work: Callable[[], object]) -> Iterable[None]:
    work()
    return ()


class Compiler:
    """numba holds the GIL while it compiles, so a worker process does it, and this one loads the result."""

    def __init__(self, jobs: Jobs) -> None:
        self._jobs = jobs
        self._lock = asyncio.Lock()

    async def ensure(self, model: Model | None) -> None:
        """Return once `model`, or for None the default form, can be run at once."""
        large = model is not None and len(model.states) > _MANY_STATES  # even looking it up takes a while
        if await asyncio.to_thread(is_prepared, model) if large else is_prepared(model):
            return
        async with self._lock:
            if await asyncio.to_thread(prepare, model, cached_only=True):
                return
            logger.info("compiling the filter; this takes some seconds, and is cached for later starts")
            if model is None:  # at the start there is nobody to hold up, so this process takes a share
                await asyncio.gather(
                    asyncio.to_thread(prepare_share, 0), self._in_worker(partial(prepare_share, 1))
                )
                await self._jobs.retire()
            else:
                await self._in_worker(partial(prepare, model))
            await asyncio.to_thread(prepare, model)

    async def _in_worker(self, work: Callable[[], object]) -> None:
        with suppress(FilterError, OSError):  # if the worker fails, this process compiles for itself
            await self._jobs.run_now(_fill_cache, work)
