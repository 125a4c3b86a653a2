"""The targets of a batch that have only a few ordinary epochs, which are decoded, filtered and printed together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import accumulate
from typing import Any, TypeAlias

from navfilter.app.fleets import journal
from navfilter.app.fleets.target import Target
from navfilter.app.limits import check_epochs
from navfilter.app.sessions import Fields, pace
from navfilter.app.sessions.basis import Basis
from navfilter.app.sessions.draft import numbered
from navfilter.app.sessions.folding import Epoch
from navfilter.app.sessions.history import Filter, as_lines
from navfilter.app.sessions.run import Run, Steps
from navfilter.app.settings import Settings
from navfilter.app.stores import Checkpoint
from navfilter.filters import Epochs, Estimates, FilterError, Track
from navfilter.filters.runtime.plan import plan_of
from navfilter.filters.state.many import serves
from navfilter.filters.tables.text import as_texts
from navfilter.filters.track import run_each

# A target, its new filter, its epochs as JSON Lines, their estimates, and its new checkpoints.
Heard: TypeAlias = tuple[Target, Filter, bytes, tuple[Run, ...], Sequence[Checkpoint]]
Member: TypeAlias = tuple[Target, Filter, list[int]]  # with the places of its epochs in the batch

_FEWEST_TARGETS = 8  # for fewer, a step for each is as quick
_MOST_EPOCHS = 32  # of one target


class Sharing:
    """It takes a target's epochs only if all of them are new and sound. It refuses nothing."""

    def __init__(self, basis: Basis, settings: Settings, edition: int, fields: Fields, watched: bool) -> None:
        self.count = 0
        self.heard: list[Heard] = []
        self.lines: list[bytes] = []  # for the journal
        self.checkpoints: list[Checkpoint] = []
        self._basis = basis
        self._settings = settings
        self._edition = edition
        self._fields = fields
        self._watched = watched

    async def take(
        self,
        epochs: Sequence[Epoch],
        groups: dict[str, list[int]],
        targets: Mapping[str, Target],
        roomy: bool,
        replies: list[Any],
    ) -> None:
        """Take what it can out of `groups`, and put its answers in `replies`. New targets only if `roomy`."""
        basis = self._basis
        if len(groups) < _FEWEST_TARGETS or not basis.small:
            return
        blank = Filter(Track(await basis.model(self._edition)), edition=self._edition)
        if not serves(plan_of(blank.track.model)):
            return
        members: list[Member] = []
        own: list[Epoch] = []
        for name, places in list(groups.items()):
            if target := targets.get(name):
                filter = target.filter
            elif roomy and not self._edition:
                target, filter = Target(basis, name), blank
            else:
                continue
            if not filter or filter.seq != target.seq or filter.edition != self._edition:
                continue
            first, last = len(own), filter.seq
            for place in places if len(places) <= _MOST_EPOCHS else ():
                if (epoch := numbered(epochs[place], last, filter.track)) is None:
                    del own[first:]
                    break
                del epoch["target"]
                own.append(epoch)
                last = epoch["seq"]
            if len(own) > first:
                members.append((target, filter, places))
            if len(own) >= 2 * basis.pacer.width:
                await self._take_slice(members, own, groups, replies)
                members, own = [], []
                await pace()
        if members:
            await self._take_slice(members, own, groups, replies)

    async def _take_slice(
        self, members: list[Member], own: list[Epoch], groups: dict[str, list[int]], replies: list[Any]
    ) -> None:
        try:
            tracks, estimates = await self._basis.pacer.run(partial(self._filter, members, own), len(own))
        except FilterError:
            return
        interval, fields = self._basis.interval, self._fields
        texts = as_texts(estimates, fields)
        lines = as_lines(own).splitlines(keepends=True)
        row = answered = 0
        for (target, before, places), track in zip(members, tracks, strict=True):
            first, row = row, row + (count := len(places))
            if track is None:
                continue
            del groups[target.name]
            for k, place in enumerate(places, first):
                seq = own[k]["seq"]
                replies[place] = target.named(texts[answered])
                self.lines.append(journal.line(seq, target.quoted, lines[k]))
                answered += 1
            text = b"".join(lines[first:row])
            filter = before.followed(track, seq, count, len(text))
            run = Steps(before.seq, seq, count, before.track, text)
            if self._watched:
                run.printed = {fields: texts[answered - count : answered]}
            due = filter.unsaved >= interval and filter.checkpoint(interval)
            self.heard.append((target, filter, text, (run,), (due,) if due else ()))
            if due:
                self.checkpoints.append(due)
        self.count += answered

    def _filter(self, members: list[Member], own: list[Epoch]) -> tuple[list[Track | None], Estimates]:
        tracks = [filter.track for _, filter, _ in members]
        epochs = check_epochs(Epochs.from_dicts(tracks[0].model, own), self._settings)
        return run_each(tracks, epochs, list(accumulate([len(places) for _, _, places in members])))
