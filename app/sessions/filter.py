"""A track, where it stands in a log, and when it is due for a checkpoint."""

from __future__ import annotations

from dataclasses import dataclass

from navfilter.app.stores import Checkpoint
from navfilter.filters import Track
from navfilter.filters.runtime.memory import Memory
from navfilter.filters.track import memory_of, track_of

_LONGEST_INTERVAL = 64  # times the usual one


@dataclass(slots=True)
class Filter:
    """A track, and where it stands in a log. One that others can see is copied, never changed."""

    track: Track
    seq: int = 0
    edition: int = 0
    unsaved: int = 0  # epochs since the last checkpoint
    unsaved_bytes: int = 0
    wanted_bytes: int = 0  # of epochs, before another checkpoint is worth its space

    @property
    def memory(self) -> Memory:
        """The track in its smallest form, for a model that has one: see `memory_of`."""
        return memory_of(self.track)

    def copy(self) -> Filter:
        """An independent filter at the same point."""
        return Filter(
            self.track.copy(), self.seq, self.edition, self.unsaved, self.unsaved_bytes, self.wanted_bytes
        )

    def passed(self, seq: int, count: int, size: int) -> None:
        """Note that the track has taken `count` epochs of `size` bytes, up to `seq`."""
        self.seq = seq
        self.unsaved += count
        self.unsaved_bytes += size

    def checkpoint(self, interval: int, share: int = 3) -> Checkpoint | None:
        """A checkpoint, if `interval` epochs have passed since the last.

        With `late` a snapshot repeats the recent epochs, so it also waits for `share` times its own size of them.
        """
        overdue = self.unsaved >= _LONGEST_INTERVAL * interval
        if self.unsaved < interval or (self.unsaved_bytes < self.wanted_bytes and not overdue):
            return None
        state = self.track.snapshot()
        self.wanted_bytes = share * len(state) if self.track.model.late else 0
        if self.unsaved_bytes < self.wanted_bytes and not overdue:
            return None
        self.unsaved = self.unsaved_bytes = 0
        return Checkpoint(self.seq, state)


class Packed(Filter):
    """A filter that makes its track only when it is asked for it. Most of a fleet's targets never are."""

    __slots__ = ("memory",)
    memory: Memory

    def __init__(self, before: Filter, memory: Memory, seq: int, count: int, size: int) -> None:
        """The filter after `before` has taken some epochs, which are given as to `passed`."""
        self.memory, self.seq, self.edition, self.wanted_bytes = (
            memory,
            seq,
            before.edition,
            before.wanted_bytes,
        )
        self.unsaved, self.unsaved_bytes = before.unsaved + count, before.unsaved_bytes + size

    @property
    def track(self) -> Track:  # type: ignore[override]
        return track_of(self.memory, self.seq)
