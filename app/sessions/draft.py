"""What a batch of epochs would do to one filter, worked out on a copy of it."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import Any, TypeAlias

import orjson

from navfilter.app import metrics
from navfilter.app.formats.plausibility.clock import cause_of_step
from navfilter.app.limits import check_epochs
from navfilter.app.sessions.arrival import Arrival
from navfilter.app.sessions.filter import Filter
from navfilter.app.sessions.folding import Epoch
from navfilter.app.sessions.history import History, as_lines
from navfilter.app.sessions.pacing import pace
from navfilter.app.sessions.run import Columns, Fields, Run, Steps, as_frame
from navfilter.app.settings import Settings
from navfilter.app.stores import Checkpoint
from navfilter.filters import Epochs, FilterError
from navfilter.filters.limits import MAX_OBSERVATIONS
from navfilter.filters.state.alike import decode_numbered

Reply: TypeAlias = bytes | FilterError

_STEPS = 12  # epochs, up to which a step for each is quicker than a batch


def numbered(epoch: Epoch, last: int, filter: Filter) -> Epoch | None:
    """A copy of the epoch with its seq and its time, or None unless it can follow the seq `last`."""
    if (seq := epoch.get("seq")) is not None and (type(seq) is not int or seq <= last):
        return None
    epoch = epoch.copy()
    epoch["seq"] = seq or last + 1
    if type(t := epoch.get("t")) is Arrival:
        epoch["t"] = t.after(filter.track.t)
    return epoch


def _is_old(epoch: Any, last: int) -> bool:
    return type(epoch) is dict and type(seq := epoch.get("seq")) is int and 0 < seq <= last


class Draft:
    """`outcomes` follows the epochs in order: a `Run` for some that are new, the seq of one that is a
    duplicate, or the error of one that is refused.
    """

    def __init__(self, history: History, settings: Settings, filter: Filter, fields: Fields) -> None:
        self.filter = filter.copy()
        self.after = self.seq = filter.seq  # the positions of the log before and after these epochs
        self.outcomes: list[Run | int | FilterError] = []
        self.refusal: FilterError | None = None
        self.accepted: list[Epoch] = []
        self.whole = True  # whether the runs hold every field
        self.count = 0  # of the new epochs
        self.lines: list[bytes] = []
        self.checkpoints: list[Checkpoint] = []
        self._before = filter
        self._stepped: list[bytes] = []  # the answers of `step`
        self._history = history
        self._settings = settings
        self._fields = fields
        self._stored: dict[int, Epoch] | None = None

    @property
    def runs(self) -> list[Run]:
        """The estimates of the new epochs."""
        return [run for run in self.outcomes if isinstance(run, Run)]

    async def take(self, epochs: Sequence[Any], at: int, atomic: bool) -> None:
        """Filter from place `at` on in slices, closing in on any epoch at fault. If `atomic`, stop at the first."""
        pacer = self._history.basis.pacer
        width = pacer.width
        while at < len(epochs) and not (atomic and self.refusal):
            if at:
                await pace()
            fresh = self._number(epochs, at, min(at + width, len(epochs)))
            try:
                if fresh:
                    self._accept(await pacer.run(partial(self._run, fresh), len(fresh)), as_lines(fresh))
                    self.accepted += fresh
                else:
                    self.outcomes.append(await self._duplicate(epochs[at], epochs))
            except FilterError as error:
                if len(fresh) > 1 and error.index != 0:
                    width = error.index or 1  # first those before it, one of which may fail for another cause
                    continue
                self.refusal = FilterError(
                    error.code, error.message + self._hint(error, epochs[at]), error.path, at
                )
                self.outcomes.append(self.refusal)
                at, width = at + 1, 1
            else:
                at, width = at + max(len(fresh), 1), min(2 * width, pacer.width)

    def step(self, epochs: Sequence[Any]) -> int:
        """Begin with a step for each of a few epochs, while they are new, sound and quick. Returns how many were."""
        filter, basis = self.filter, self._history.basis
        if len(epochs) > _STEPS or not basis.small or self._settings.max_observations < MAX_OBSERVATIONS:
            return 0
        track, pacer, seq = filter.track, basis.pacer, filter.seq
        frames, lines = self._stepped, b""
        for given in epochs:
            if type(given) is not dict or not pacer.quick or not (epoch := numbered(given, seq, filter)):
                break
            try:
                frames.append(as_frame(pacer.run_here(track.step, epoch), self._fields))
            except FilterError:
                break
            seq, lines = epoch["seq"], lines + orjson.dumps(epoch) + b"\n"
            self.accepted.append(epoch)
        if frames:
            run = Steps(filter.seq, seq, len(frames), self._before, lines)
            run.printed = {self._fields: frames}
            self._accept(run, lines)
        return len(frames)

    async def replies(self) -> list[Reply]:
        """For each epoch its estimate as JSON, or its refusal."""
        if self._stepped and len(self.outcomes) == 1:
            return [*self._stepped]
        duplicates = {outcome for outcome in self.outcomes if type(outcome) is int}
        first = await self._history.find_answers(duplicates, self._fields) if duplicates else {}
        replies: list[Reply] = []
        for outcome in self.outcomes:
            if replies:
                await pace()
            if isinstance(outcome, Run):
                replies += outcome.frames(self._fields)
            elif not isinstance(outcome, int):
                replies.append(outcome)
            elif outcome in first:
                metrics.DUPLICATES.inc()
                replies.append(first[outcome])
            else:
                cause = "is stored, but this release refuses its time, so it has no estimate"
                replies.append(FilterError("no_estimate", f"epoch {outcome} {cause}", "t"))
        return replies

    def _hint(self, error: FilterError, epoch: Any) -> str:
        """What may have happened to a device's clock, if the epoch is refused for its time."""
        if (
            error.code != "out_of_order"
            or type(t := epoch.get("t")) not in (int, float)
            or self.filter.track.t is None
        ):
            return ""
        cause = cause_of_step(self.filter.track.t, t)
        return cause and f"; {cause}"

    def _number(self, epochs: Sequence[Any], start: int, stop: int) -> list[Any]:
        """The epochs up to the first with an old seq, numbered and timed. The library refuses the malformed."""
        fresh, last = [], self.filter.seq
        for place in range(start, stop):
            if type(epoch := epochs[place]) is dict:
                if new := numbered(epoch, last, self.filter):
                    epoch, last = new, new["seq"]
                elif _is_old(epoch, last):
                    break
            fresh.append(epoch)
        return fresh

    def _run(self, fresh: list[Epoch]) -> Run:
        return self._columns(decode_numbered(self.filter.track.model, fresh), None)

    def _columns(self, epochs: Epochs, fields: Fields) -> Run:
        estimates = self.filter.track.run(check_epochs(epochs, self._settings), fields=fields)
        return Columns(self.filter.seq, estimates)

    def _accept(self, run: Run, lines: bytes) -> None:
        self.outcomes.append(run)
        self.seq, self.count = run.seq, self.count + run.count
        self.lines.append(lines)
        self.filter.passed(run.seq, run.count, len(lines))
        interval = self._history.basis.interval
        if self.filter.unsaved >= interval and (checkpoint := self.filter.checkpoint(interval)):
            self.checkpoints.append(checkpoint)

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
        if first and first == ({**epoch, "t": first["t"]} if type(epoch.get("t")) is Arrival else epoch):
            return seq
        cause = "already holds another epoch" if first and first["seq"] == seq else "has been passed"
        cure = f"number a new epoch above {self.seq}, or leave seq out"
        raise FilterError("seq_conflict", f"seq {seq} {cause}; {cure}", "seq")
