"""What a batch of epochs would do to a session, worked out on a copy of its filter."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

from navfilter.app.limits import check_epochs
from navfilter.app.sessions.folding import Epoch
from navfilter.app.sessions.history import History, as_lines, pace
from navfilter.app.sessions.run import Run
from navfilter.app.settings import Settings
from navfilter.app.stores import Checkpoint
from navfilter.filters import Epochs, FilterError, Track
from navfilter.filters.limits import MAX_OBSERVATIONS


def _is_old(epoch: Any, last: int) -> bool:
    return type(epoch) is dict and type(seq := epoch.get("seq")) is int and 0 < seq <= last


class Draft:
    """`outcomes` follows the epochs in order: a `Run` for some that are new, the seq of one that is a
    duplicate, or the error of one that is refused.
    """

    def __init__(self, history: History, settings: Settings, track: Track, seq: int, unsaved: int) -> None:
        self.track = track.copy()
        self.after = self.seq = seq
        self.unsaved = unsaved
        self.outcomes: list[Run | int | FilterError] = []
        self.refusal: FilterError | None = None
        self.accepted: list[Epoch] = []
        self.lines: list[bytes] = []
        self.checkpoints: list[Checkpoint] = []
        self._history = history
        self._settings = settings
        self._stored: dict[int, Epoch] | None = None

    async def take(self, epochs: Sequence[Any], atomic: bool) -> None:
        """Filter in slices, closing in on any epoch at fault. If `atomic`, stop at the first."""
        at, width = 0, self._history.slice
        while at < len(epochs) and not (atomic and self.refusal):
            if at:
                await pace()
            fresh = self._number(epochs[at : at + width])
            try:
                if fresh:
                    await self._fold(fresh)
                else:
                    self.outcomes.append(await self._duplicate(epochs[at], epochs))
            except FilterError as error:
                if len(fresh) > 1 and error.index != 0:
                    width = error.index or 1  # first those before it, one of which may fail for another cause
                    continue
                self.refusal = FilterError(error.code, error.message, error.path, at)
                self.outcomes.append(self.refusal)
                at, width = at + 1, 1
            else:
                at, width = at + max(len(fresh), 1), min(2 * width, self._history.slice)

    def _number(self, epochs: Sequence[Any]) -> list[Any]:
        """The epochs up to the first with an old seq, all numbered. The library refuses the malformed."""
        fresh, last = [], self.seq
        for epoch in epochs:
            seq = epoch.get("seq") if type(epoch) is dict else False
            if seq is None:
                last += 1
                epoch = {**epoch, "seq": last}
            elif type(seq) is int and seq > last:
                last = seq
            elif _is_old(epoch, last):
                break
            fresh.append(epoch)
        return fresh

    async def _fold(self, fresh: list[Epoch]) -> None:
        history = self._history
        unlimited = self._settings.max_observations == MAX_OBSERVATIONS
        if len(fresh) == 1 and history.small and unlimited and type(fresh[0]) is dict:
            run = Run(self.seq, self.track.step(fresh[0]))
        else:
            epochs = check_epochs(Epochs.from_dicts(history.model, fresh), self._settings)
            run = Run(self.seq, await history.advance(self.track, epochs))
        self.outcomes.append(run)
        self.accepted += fresh
        self.lines.append(as_lines(fresh))
        self.seq = run.seq
        self.unsaved += len(fresh)
        if self.unsaved >= history.interval:
            self.checkpoints.append(Checkpoint(self.seq, self.track.snapshot()))
            self.unsaved = 0

    async def _duplicate(self, epoch: Epoch, batch: Sequence[Any]) -> int:
        """The seq of an epoch that was sent before; an error if that seq holds something else."""
        seq: int = epoch["seq"]
        first: Epoch | None
        if seq > self.after:
            first = self.accepted[bisect_left(self.accepted, seq, key=itemgetter("seq"))]
        else:
            if self._stored is None:
                old = {each["seq"] for each in batch if _is_old(each, self.after)}
                self._stored = await self._history.find_epochs(old)
            first = self._stored.get(seq)
        if first == epoch:
            return seq
        cause = "already holds another epoch" if first and first["seq"] == seq else "has been passed"
        cure = f"number a new epoch above {self.seq}, or leave seq out"
        raise FilterError("seq_conflict", f"seq {seq} {cause}; {cure}", "seq")
