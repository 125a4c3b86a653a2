"""One target of a fleet, and which targets have their filter in memory."""

from __future__ import annotations

import time
from bisect import bisect_right
from collections import OrderedDict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import orjson

from navfilter.app import metrics
from navfilter.app.fleets import journal
from navfilter.app.sessions.basis import Basis
from navfilter.app.sessions.history import seq_of
from navfilter.app.sessions.run import Fields, Run
from navfilter.app.sessions.series import Series
from navfilter.app.stores import Checkpoint, Commit, Conflict

_PIECE_BYTES = 1 << 16
_LONG_RUN = 4  # estimates
_LONG_RUNS = 64  # that are held in all


def named(quoted: Iterable[bytes], frames: Iterable[bytes]) -> list[bytes]:
    """Estimates as JSON, each with `target` added from a name as JSON."""
    return [b'{"target":%b,%b' % (name, frame[1:]) for name, frame in zip(quoted, frames, strict=True)]


@dataclass(slots=True)
class _Piece:
    """A commit that the target's own log is yet to get."""

    after: int
    seq: int
    time: int
    edition: int
    epochs: bytearray

    def commit(self) -> Commit:
        return Commit(self.after, self.seq, self.time, bytes(self.epochs), self.edition)


class Target(Series):
    """Its older epochs are in a log of its own. The newer are in the fleet's journal, and here in memory."""

    __slots__ = ("_checkpoints", "_pieces", "name", "quoted", "seen")

    def __init__(self, basis: Basis, name: str) -> None:
        super().__init__(basis, journal.log_of(basis.header.log, name), 0)
        self.name = name
        self.quoted = orjson.dumps(name)
        self.seen = 0
        self._pieces: list[_Piece] = []
        self._checkpoints: tuple[Checkpoint, ...] = ()

    @property
    def uncopied(self) -> bool:
        """Whether it has anything that its own log lacks."""
        return bool(self._pieces or self._checkpoints)

    def frames(self, run: Run, fields: Fields) -> list[bytes]:
        """The run's estimates as JSON, each with `target`."""
        return named([self.quoted] * run.count, run.frames(fields))

    def add(self, seq: int, epochs: bytes, commit: Commit, checkpoints: Sequence[Checkpoint] = ()) -> None:
        """Take this target's epochs, up to `seq`, of a commit to the journal."""
        last = self._pieces[-1] if self._pieces else None
        if last and last.edition == commit.edition and len(last.epochs) < _PIECE_BYTES:
            last.epochs += epochs
            last.seq, last.time = seq, commit.time
        else:
            self._pieces.append(_Piece(self.seq, seq, commit.time, commit.edition, bytearray(epochs)))
        self.seq, self.seen = seq, commit.time
        if checkpoints:
            self._checkpoints += tuple(checkpoints)

    def stored(self, entry: journal.Entry) -> None:
        """Note that the target's own log has reached `entry.seq`."""
        if entry.seq > self.seq:
            self.seq, self.seen = entry.seq, entry.seen
        if self._pieces:
            self._pieces = [piece for piece in self._pieces if piece.seq > entry.seq]
            if self._pieces and (first := self._pieces[0]).after < entry.seq:
                first.after, first.epochs = entry.seq, bytearray(_beyond(bytes(first.epochs), entry.seq))

    async def copy_out(self, seq: int) -> None:
        """Bring the target's own log to at least `seq`. Another node may be doing the same."""
        store = self.basis.store
        while self._pieces and self._pieces[0].after < seq:
            commit = self._pieces[0].commit()
            try:
                await store.append(self.log, commit)
                reached = commit.seq
            except Conflict:
                if (reached := await store.head(self.log)) <= commit.after:
                    raise
            self.stored(journal.Entry(self.name, min(reached, self.seq), self.seen))
        if due := [each for each in self._checkpoints if each.seq <= seq]:
            await self.keep(due)
            self._checkpoints = self._checkpoints[len(due) :]

    async def _read(self, after: int, size: int) -> list[Commit]:
        for piece in self._pieces:
            if piece.after <= after < piece.seq:
                return [piece.commit()]
        return await super()._read(after, size)

    async def _checkpoint(self, at_most: int) -> Checkpoint | None:
        held = [each for each in self._checkpoints if each.seq <= at_most]
        return held[-1] if held else await super()._checkpoint(at_most)


def _beyond(epochs: bytes, seq: int) -> bytes:
    lines = epochs.splitlines(keepends=True)
    return b"".join(lines[bisect_right(lines, seq, key=seq_of) :])


class Loaded:
    """The targets, of all fleets, that hold a filter or estimates, from the longest unused."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._used: OrderedDict[Target, float] = OrderedDict()
        self._long: deque[Target] = deque()

    def touch(self, targets: Sequence[Target]) -> None:
        """Note that these have just been used, and unload others if there are too many."""
        now, used = time.monotonic(), self._used
        for target in targets:
            used[target] = now
            used.move_to_end(target)
            if target.recent and target.recent[-1].count > _LONG_RUN:
                self._long.append(target)
        while len(self._long) > _LONG_RUNS:
            target = self._long.popleft()
            if target not in self._long:
                target.recent = tuple(run.last() for run in target.recent[-1:])
        while len(used) > self._most:
            used.popitem(last=False)[0].unload()
        metrics.TARGETS.set(len(used))

    def unload(self, idle_since: float, most: int) -> bool:
        """Unload up to `most` that were last used before that monotonic time. Returns whether more may be."""
        while most and self._used and next(iter(self._used.values())) < idle_since:
            self._used.popitem(last=False)[0].unload()
            most -= 1
        if not self._used:
            self._long.clear()
        metrics.TARGETS.set(len(self._used))
        return not most
