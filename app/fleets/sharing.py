"""The targets of a batch that have only a few ordinary epochs, which are decoded, filtered and printed together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import accumulate, compress
from typing import Any, TypeAlias

from navfilter.app.fleets import journal
from navfilter.app.fleets.target import Target, named
from navfilter.app.limits import check_epochs
from navfilter.app.sessions import Fields, pace
from navfilter.app.sessions.basis import Basis
from navfilter.app.sessions.draft import numbered
from navfilter.app.sessions.filter import Filter, Packed
from navfilter.app.sessions.folding import Epoch
from navfilter.app.sessions.history import as_lines
from navfilter.app.sessions.run import Run, Steps
from navfilter.app.settings import Settings
from navfilter.app.stores import Checkpoint
from navfilter.filters import Estimates, FilterError, Track
from navfilter.filters.runtime.memory import Memory
from navfilter.filters.runtime.plan import plan_of
from navfilter.filters.state import many
from navfilter.filters.state.alike import decode_numbered
from navfilter.filters.tables.text import as_texts

# A target, its new filter, its epochs as JSON Lines, their estimates, and its new checkpoints.
Heard: TypeAlias = tuple[Target, Filter, bytes, tuple[Run, ...], Sequence[Checkpoint]]
Groups: TypeAlias = dict[str, list[int]]  # by target, the places of its epochs in the batch
Member: TypeAlias = tuple[Target, Filter, list[int]]

_FEWEST_TARGETS = 8  # for fewer, a step for each is as quick
_MOST_EPOCHS = 32  # of one target
_SHORT_LINE = 256  # bytes of an epoch that has too few observations to be slow


class Sharing:
    """It takes a target's epochs only if all of them are new and sound, and puts their answers in `replies`."""

    def __init__(
        self, basis: Basis, settings: Settings, fields: Fields, watched: bool, replies: list[Any]
    ) -> None:
        self.count = 0
        self.heard: list[Heard] = []
        self.lines: list[bytes] = []  # for the journal
        self.checkpoints: list[Checkpoint] = []
        self._basis = basis
        self._settings = settings
        self._fields = fields
        self._watched = watched
        self._replies = replies
        self._left: Groups = {}

    async def take(
        self,
        epochs: Sequence[Epoch],
        groups: Groups,
        targets: Mapping[str, Target],
        edition: int,
        roomy: bool,
    ) -> Groups:
        """Take the groups that it can, and return the others. It takes new targets only if `roomy`."""
        basis, left = self._basis, self._left
        if len(groups) < _FEWEST_TARGETS or not basis.small or not many.serves(plan_of(basis.first)):
            return groups
        blank, width = Filter(Track(basis.first)), 2 * basis.pacer.width
        members: list[Member] = []
        own: list[Epoch] = []
        for name, places in groups.items():
            if target := targets.get(name):
                filter = target.filter
            else:
                target, filter = Target(basis, name), blank if roomy else None
            if (
                not filter
                or filter.seq != target.seq
                or filter.edition != edition
                or len(places) > _MOST_EPOCHS
            ):
                left[name] = places
                continue
            last = filter.seq
            for place in places:
                if (epoch := numbered(epochs[place], last, filter)) is None:
                    del own[len(own) - places.index(place) :]
                    left[name] = places
                    break
                del epoch["target"]
                own.append(epoch)
                last = epoch["seq"]
            else:
                members.append((target, filter, places))
            if len(own) >= width:
                await self._take_slice(members, own)
                members, own, width = [], [], 2 * basis.pacer.width
                await pace()
        if members:
            await self._take_slice(members, own)
        return left

    async def _take_slice(self, members: list[Member], own: list[Epoch]) -> None:
        lines, seqs = as_lines(own).splitlines(keepends=True), [epoch["seq"] for epoch in own]
        work, even = partial(self._filter, members, own), max(map(len, lines)) <= _SHORT_LINE
        try:
            memories, estimates = await self._basis.pacer.run(work, len(own), even)
        except FilterError:
            self._left.update({target.name: places for target, _, places in members})
            return
        if len(estimates) < len(own):
            pairs = list(zip(members, memories, strict=True))
            self._left.update({target.name: places for (target, _, places), memory in pairs if not memory})
            rows = [memory for (_, _, places), memory in pairs for _ in places]
            members, lines, seqs = (
                list(compress(members, memories)),
                [*compress(lines, rows)],
                [*compress(seqs, rows)],
            )
        texts = as_texts(estimates, self._fields)
        quoted = [target.quoted for target, _, places in members for _ in places]
        for place, reply in zip(
            [each for _, _, places in members for each in places], named(quoted, texts), strict=True
        ):
            self._replies[place] = reply
        self.lines.append(journal.write_lines(seqs, quoted, lines))
        self.count += len(lines)
        self._hear(members, [memory for memory in memories if memory], seqs, lines, texts)

    def _filter(self, members: list[Member], own: list[Epoch]) -> tuple[list[Memory | None], Estimates]:
        memories = [filter.memory for _, filter, _ in members]
        epochs = check_epochs(decode_numbered(memories[0].plan.model, own), self._settings)
        stops = list(accumulate([len(places) for _, _, places in members]))
        return many.run(memories, epochs, stops, self._fields)

    def _hear(
        self,
        members: list[Member],
        memories: list[Memory],
        seqs: list[int],
        lines: list[bytes],
        texts: list[bytes],
    ) -> None:
        """Note each member's new state. The last three have an item for each of their epochs."""
        interval, watched, stop = self._basis.interval, self._watched, 0
        for (target, before, places), memory in zip(members, memories, strict=True):
            first, stop = stop, stop + (count := len(places))
            seq, text = seqs[stop - 1], lines[first] if count == 1 else b"".join(lines[first:stop])
            filter = Packed(before, memory, seq, count, len(text))
            run = Steps(before.seq, seq, count, before, text)
            if watched:
                run.printed = {self._fields: texts[first:stop]}
            due = filter.unsaved >= interval and filter.checkpoint(interval)
            self.heard.append((target, filter, text, (run,), (due,) if due else ()))
            if due:
                self.checkpoints.append(due)
