"""What a batch of epochs would do to a fleet: a new state for each target, and one commit for all."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from navfilter.app.fleets import journal
from navfilter.app.fleets.sharing import Groups, Heard, Sharing
from navfilter.app.fleets.target import Target, named
from navfilter.app.sessions import Fields, pace
from navfilter.app.sessions.basis import Basis
from navfilter.app.sessions.draft import Draft, Reply
from navfilter.app.sessions.filter import Filter
from navfilter.app.settings import Settings
from navfilter.app.stores import Checkpoint
from navfilter.filters import FilterError, Track
from navfilter.filters.errors import quote

MAX_NAME = 128


class Part(NamedTuple):
    target: Target
    places: list[int]  # of its epochs in the batch
    draft: Draft


def _fault(epoch: Any) -> FilterError:
    if type(epoch) is not dict:
        return FilterError("bad_epoch", f"an epoch should be an object; got {quote(epoch)}")
    if epoch.get("target") is None:
        return FilterError("bad_target", 'an epoch of a fleet needs `target`, such as "tag-7"', "target")
    message = f"`target` should be text of 1 to {MAX_NAME} characters; got {quote(epoch['target'])}"
    return FilterError("bad_target", message, "target")


def _without_target(epoch: dict[str, Any]) -> dict[str, Any]:
    return {key: item for key, item in epoch.items() if key != "target"}


class Batch:
    """A `Proposal` for a fleet whose journal is at `seq`."""

    def __init__(
        self, basis: Basis, settings: Settings, seq: int, edition: int, fields: Fields, watched: bool
    ) -> None:
        self.seq = seq
        self.count = 0
        self.refusal: FilterError | None = None  # of the first epoch at fault
        self.heard: list[Heard] = []
        self.parts: list[Part] = []  # the targets that were filtered by themselves
        self.lines: list[bytes] = []
        self.checkpoints: list[Checkpoint] = []
        self._basis = basis
        self._settings = settings
        self._edition = edition
        self._fields = fields
        self._watched = watched
        self._replies: list[Any] = []

    async def take(self, epochs: Sequence[Any], targets: Mapping[str, Target], atomic: bool) -> None:
        """Filter each target's epochs. A target that is not in `targets` is made, but not added to them."""
        groups, room = await self._sort(epochs), self._settings.max_targets - len(targets)
        # Where room is short, the new targets get it in their order, and only those whose epochs are taken.
        roomy = room >= len(groups) or room >= sum(name not in targets for name in groups)
        sharing = Sharing(self._basis, self._settings, self._fields, self._watched, self._replies)
        left = await sharing.take(epochs, groups, targets, self._edition, roomy)
        self.heard, self.lines, self.checkpoints = sharing.heard, sharing.lines, sharing.checkpoints
        self.count = sharing.count
        for number, (name, places) in enumerate(left.items()):
            if number:
                await pace()
            if target := targets.get(name):
                filter = (await target.current()).copy()
            elif room > 0:
                target, filter = Target(self._basis, name), Filter(Track(self._basis.first))
            else:
                finding = f"the fleet has no room for the new target {quote(name)}"
                error = self._settings.refusal("max_targets", finding, "too_many_targets")
                for place in places:
                    self._refuse(place, error)
                continue
            if filter.edition != self._edition:
                await target.switch(filter, self._edition)
            draft = Draft(target, self._settings, filter, self._fields)
            own = [_without_target(epochs[place]) for place in places]
            await draft.take(own, draft.step(own), atomic)
            self._add(Part(target, places, draft))
            room -= bool(draft.count and not target.seq)
        self.seq += self.count

    async def replies(self) -> list[Reply]:
        """For each epoch its estimate as JSON, or its refusal."""
        for number, (target, places, draft) in enumerate(self.parts):
            if number % 4 == 3:
                await pace()
            for place, reply in zip(places, await draft.replies(), strict=True):
                self._replies[place] = (
                    named([target.quoted], [reply])[0] if isinstance(reply, bytes) else reply
                )
                if place % 1024 == 1023:
                    await pace()
        return self._replies

    def _add(self, part: Part) -> None:
        target, places, draft = part
        self.parts.append(part)
        if draft.refusal:
            self._refuse(places[draft.refusal.index or 0], draft.refusal)
        if draft.count:
            lines = b"".join(draft.lines)
            self.heard.append((target, draft.filter, lines, tuple(draft.runs), draft.checkpoints))
            self.count += draft.count
            self.checkpoints += draft.checkpoints
            seqs = [epoch["seq"] for epoch in draft.accepted]
            self.lines.append(journal.write_lines(seqs, [target.quoted] * len(seqs), lines.splitlines(True)))

    async def _sort(self, epochs: Sequence[Any]) -> Groups:
        groups: Groups = {}
        self._replies = [None] * len(epochs)
        for place, epoch in enumerate(epochs):
            if place % 1024 == 1023:
                await pace()
            name = epoch.get("target") if type(epoch) is dict else None
            if type(name) is not str or not 0 < len(name) <= MAX_NAME:
                self._refuse(place, _fault(epoch))
            elif name in groups:
                groups[name].append(place)
            else:
                groups[name] = [place]
        return groups

    def _refuse(self, place: int, error: FilterError) -> None:
        self._replies[place] = error
        if self.refusal is None or place < (self.refusal.index or 0):
            self.refusal = FilterError(error.code, error.message, error.path, place)
