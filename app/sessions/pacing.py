"""Sharing the event loop: long work is done in slices, and filtering of unknown cost in a thread."""

from __future__ import annotations

import asyncio
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

_TURN_SECONDS = 0.002
_SLICE_SECONDS = 0.005
_FEW = 10  # epochs; for so few, handing over to a thread costs more than filtering
_AT_ONCE = 64  # sockets
_SLOW_SECONDS = 10  # how long a filter that was slow is kept off the loop

_threads = ThreadPoolExecutor(3, "filter")  # more would keep the event loop waiting for the GIL
_last_turn = 0.0


async def pace() -> None:
    """Let other sessions run, unless they just have. Call it between the steps of long work."""
    global _last_turn
    if time.monotonic() - _last_turn > _TURN_SECONDS:
        await asyncio.sleep(0)
        _last_turn = time.monotonic()


class Turnstile:
    """Wakes at most so many sockets in one turn of the event loop, in the order of their frames.

    If thousands began at once, each would be out of the processor's cache by its next step, and a server that
    had fallen behind would become slower.
    """

    def __init__(self) -> None:
        self._room = _AT_ONCE
        self._waiting: deque[asyncio.Future[None]] = deque()

    def wake(self, sleeper: asyncio.Future[None]) -> None:
        """Now or in a later turn."""
        if not self._room:
            if not self._waiting:
                sleeper.get_loop().call_soon(self._next_turn)
            self._waiting.append(sleeper)
        elif not sleeper.done():
            self._room -= 1
            sleeper.set_result(None)

    def _next_turn(self) -> None:
        self._room = _AT_ONCE
        while self._room and self._waiting:
            self.wake(self._waiting.popleft())
        if self._waiting:
            asyncio.get_running_loop().call_soon(self._next_turn)


class Pacer:
    """Times one model's filtering, since an epoch that is late or lost can cost a thousand times the usual."""

    __slots__ = ("_fitting", "_most", "_slow_until", "width")

    def __init__(self, most: int) -> None:
        self.width = self._most = most  # how many epochs to filter at once
        self._fitting = 0  # how many would have taken a slice's time, when some were last timed
        self._slow_until = 0.0

    @property
    def quick(self) -> bool:
        """Whether a few epochs may be filtered on the event loop."""
        return self._most > 1 and (not self._slow_until or time.perf_counter() > self._slow_until)

    def run_here(self, work: Callable[..., T], *arguments: object) -> T:
        """Filter a few epochs on the event loop, and note if that was slow."""
        start = time.perf_counter()
        try:
            return work(*arguments)
        finally:
            if time.perf_counter() - start > 2 * _SLICE_SECONDS:
                self._slow_until = start + _SLOW_SECONDS

    async def run(self, work: Callable[[], T], count: int, even: bool = False) -> T:
        """Do `work`, which filters `count` epochs. If `even`, none can cost much more than the model's others."""
        if count <= (self._fitting if even else min(_FEW, self.width)) and self.quick:
            return self.run_here(work)
        # The loop waits for the thread unless the slice turns out long. Taking turns at the GIL would slow both.
        future = _threads.submit(self._timed, work, count)
        try:
            return future.result(2 * _SLICE_SECONDS if self.width > 1 else 0)
        except TimeoutError:
            return await asyncio.wrap_future(future)
        finally:
            del future  # an error that it holds would hold this frame

    def _timed(self, work: Callable[[], T], count: int) -> T:
        start = time.thread_time()
        try:
            return work()
        finally:
            seconds = max(time.thread_time() - start, 1e-6)
            self._fitting = fitting = int(count * _SLICE_SECONDS / seconds)
            if seconds > _SLICE_SECONDS or fitting > self.width:
                self.width = max(1, min(self._most, fitting))
            # If it was only another process that held up the loop, the loop can have this filter back.
            self._slow_until = time.perf_counter() + _SLOW_SECONDS if seconds > _SLICE_SECONDS else 0.0
