"""Heavy work, in worker processes: it cannot hold the server's GIL or memory, and it can be stopped."""

from __future__ import annotations

import asyncio
import logging
import os
import pickle
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from types import SimpleNamespace
from typing import Any, TypeVar

from navfilter.app import metrics
from navfilter.app.settings import Settings
from navfilter.app.worker import LENGTH, End
from navfilter.filters.errors import FilterError

logger = logging.getLogger(__name__)

T = TypeVar("T")
Admit = Callable[[Any], Awaitable[None]]

# Ctrl-C reaches the whole process group, and is the server's to act on.
_START = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); from navfilter.app.worker import main; main({})"


class _Worker:
    def __init__(self, process: asyncio.subprocess.Process) -> None:
        self.process = process
        self.used = time.monotonic()

    @classmethod
    async def start(cls, memory: int) -> _Worker:
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        environment.pop(metrics.SHARED_FOLDER, None)  # or each would leave its files there
        # Each thread of a pool reserves memory, which on a machine with many cores would use up the limit.
        for pool in ("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS"):
            environment.setdefault(pool, str(min(os.cpu_count() or 1, 4)))
        pipe = asyncio.subprocess.PIPE
        command = (sys.executable, "-P", "-c", _START.format(memory))
        return cls(await asyncio.create_subprocess_exec(*command, stdin=pipe, stdout=pipe, env=environment))

    async def run(self, job: tuple[Any, ...], admit: Admit | None) -> tuple[list[Any], End]:
        jobs, results = self.process.stdin, self.process.stdout
        assert jobs is not None
        assert results is not None
        parts: list[bytes] = []  # the pickler hands over large byte strings without copying them
        pickle.dump(job, SimpleNamespace(write=parts.append), pickle.HIGHEST_PROTOCOL)
        for part in parts:
            jobs.write(part)
            await jobs.drain()
        items: list[Any] = []
        while True:
            (length,) = LENGTH.unpack(await results.readexactly(LENGTH.size))
            item = pickle.loads(await results.readexactly(length))
            if isinstance(item, End):
                self.used = time.monotonic()
                return items, item
            if admit and not items:
                await admit(item)
            items.append(item)

    async def stop(self) -> None:
        with suppress(ProcessLookupError):
            self.process.kill()
        await self.process.communicate(b"")  # closes the pipes


class Jobs:
    """Workers start on demand, and stay for the next job until they have been idle for a while."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._turns = asyncio.Semaphore(settings.max_jobs)
        self._idle: list[_Worker] = []
        self._admitted: Counter[str] = Counter()
        # An owner's jobs wait among themselves first, so another's never waits behind more than are running.
        self._own_turns = defaultdict[str, asyncio.Semaphore](lambda: asyncio.Semaphore(settings.max_jobs))

    @contextmanager
    def admission(self, owner: str) -> Iterator[None]:
        """A place in the owner's queue. Hold it while a job's input or output is in memory."""
        settings = self._settings
        if self._admitted[owner] >= settings.max_jobs + settings.max_waiting_jobs:
            finding = (
                f"the server runs {settings.max_jobs} heavy jobs at once (NAVFILTER_MAX_JOBS) and no more of "
                "this owner's can wait, so try again shortly"
            )
            raise settings.refusal("max_waiting_jobs", finding, "busy")
        self._admitted[owner] += 1
        try:
            with metrics.JOBS.track_inprogress():
                yield
        finally:
            self._admitted[owner] -= 1

    async def run(
        self, owner: str, function: Callable[..., Iterable[T]], *arguments: Any, admit: Admit | None = None
    ) -> list[T]:
        """What a module-level function yields. Keep each item small: the server unpickles it in one go.

        `admit` is given the first item, and the rest stay in the worker until it returns.
        """
        async with self._own_turns[owner], self._turns:
            with metrics.JOB_SECONDS.time():
                return await self.run_now(function, *arguments, admit=admit)

    async def run_now(
        self, function: Callable[..., Iterable[T]], *arguments: Any, admit: Admit | None = None
    ) -> list[T]:
        """The same without waiting for a turn, for the server's own needs."""
        settings = self._settings
        self._idle = [worker for worker in self._idle if worker.process.returncode is None]
        worker = self._idle.pop() if self._idle else await _Worker.start(settings.max_job_memory_bytes)
        reusable = False
        try:
            async with asyncio.timeout(settings.max_job_seconds):
                items, end = await worker.run((function, arguments), admit)
            reusable = not end.out_of_memory and not end.traceback
        except TimeoutError:
            raise settings.refusal("max_job_seconds", "the job took too long, and was stopped") from None
        except (asyncio.IncompleteReadError, OSError, RuntimeError):
            logger.error("a worker process died during a job")
            finding = "the job's process died, most likely for want of memory"
            raise settings.refusal("max_job_memory_bytes", finding) from None
        finally:
            if reusable:
                self._idle.append(worker)
            else:
                await worker.stop()
        if end.refusal:
            raise end.refusal
        if end.out_of_memory:
            raise settings.refusal("max_job_memory_bytes", "the job needs too much memory")
        if end.traceback:
            logger.error("a job failed", extra={"traceback": end.traceback})
            raise FilterError("internal", "the job failed through a fault of the server, which has logged it")
        return items

    async def retire(self, idle_since: float = float("inf")) -> None:
        """Stop the idle workers that were last used before that monotonic time."""
        while self._idle and self._idle[0].used < idle_since:
            await self._idle.pop(0).stop()
