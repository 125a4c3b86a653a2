"""The bounded buffer between a link's thread and the feed."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterator

from navfilter.app.formats.live import Arrival

MOST_BYTES = 1 << 22
_OVERHEAD = 200  # bytes that each arrival takes beside its data
_GROUP = 1 << 17


class Inbox:
    """Holds up to `MOST_BYTES`. When it is full, the writer waits, or else the oldest arrivals are dropped."""

    def __init__(self, on_overflow: Callable[[], None]) -> None:
        self._arrivals: deque[Arrival] = deque()
        self._size = 0
        self._changed = threading.Condition()
        self._failure: Exception | None = None
        self._on_overflow = on_overflow
        self.dropped = 0
        self.closed = threading.Event()

    def put(self, arrival: Arrival, wait: bool = False) -> None:
        """Add an arrival. `wait` suits a sender that can be made to wait without loss, such as a pipe."""
        with self._changed:
            if wait:
                self._changed.wait_for(lambda: self._size < MOST_BYTES or self.closed.is_set())
            self._arrivals.append(arrival)
            self._size += len(arrival.data) + _OVERHEAD
            while not wait and self._size > MOST_BYTES and len(self._arrivals) > 1:
                gone = self._take()
                data = self._arrivals[0].data  # its first line may have begun in what was dropped
                whole = data if gone.data.endswith((b"\n", b"\r")) else data.partition(b"\n")[2]
                self._size -= len(data) - len(whole)
                self._arrivals[0] = self._arrivals[0]._replace(data=whole, after_gap=True)
                self.dropped += len(gone.data)
                if self.dropped == len(gone.data):
                    self._on_overflow()
            self._changed.notify_all()

    def close(self, failure: Exception | None = None) -> None:
        """Nothing more will come, or is wanted. A `failure` is raised to the reader after the last arrival."""
        with self._changed:
            self._failure = self._failure or failure
            self.closed.set()
            self._changed.notify_all()

    def groups(self, pause: float) -> Iterator[list[Arrival]]:
        """All that has come since the last group; or an empty one after `pause` seconds of silence."""
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._arrivals or self.closed.is_set(), pause)
                if not self._arrivals and self.closed.is_set():
                    break
                group, full = [], self._size - _GROUP
                while self._arrivals and self._size > full:
                    group.append(self._take())
                self._changed.notify_all()
            yield group
        if self._failure:
            raise self._failure

    def _take(self) -> Arrival:
        arrival = self._arrivals.popleft()
        self._size -= len(arrival.data) + _OVERHEAD
        return arrival
