"""What a batch of epochs would do to a fleet: a draft for each target, and one commit for all."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from navfilter.app.fleets import journal
from navfilter.app.fleets.target import Target
from navfilter.app.sessions import Fields, pace
from navfilter.app.sessions.basis import Basis
from navfilter.app.sessions.draft import Draft, Reply
from navfilter.app.sessions.history import Filter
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


class Batch:
    """A `Proposal` for a fleet whose journal is at `seq`."""

    def __init__(self, basis: Basis, settings: Settings, seq: int) -> None:
        self.seq = seq
        self.count = 0
        self.refusal: FilterError | None = None  # of the first epoch at fault
        self.parts: list[Part] = []
        self.lines: list[bytes] = []
        self.checkpoints: list[Checkpoint] = []
        self._basis = basis
        self._settings = settings
        self._replies: list[Any] = []

    async def take(
        self, epochs: Sequence[Any], targets: Mapping[str, Target], edition: int, fields: Fields, atomic: bool
    ) -> None:
        """Filter each target's epochs. A target that is not in `targets` is made, but not added to them."""
        room = self._settings.max_targets - len(targets)
        for number, (name, (places, own)) in enumerate((await self._sort(epochs)).items()):
            if number % 4 == 3:
                await pace()
            if target := targets.get(name):
                held = target.filter
                filter = (held if held and held.seq == target.seq else await target.current()).copy()
            elif room > 0:
                target, filter = Target(self._basis, name), Filter(Track(self._basis.first))
            else:
                finding = f"the fleet has no room for the new target {quote(name)}"
                error = self._settings.refusal("max_targets", finding, "too_many_targets")
                for place in places:
                    self._refuse(place, error)
                continue
            if filter.edition != edition:
                await target.switch(filter, edition)
            draft = Draft(target, self._settings, filter, fields)
            await draft.take(own, atomic)
            self.parts.append(Part(target, places, draft))
            if draft.refusal:
                self._refuse(places[draft.refusal.index or 0], draft.refusal)
            if draft.accepted:
                room -= not target.seq
                self.count += len(draft.accepted)
                self.checkpoints += draft.checkpoints
                seqs = [epoch["seq"] for epoch in draft.accepted]
                self.lines.append(journal.write_lines(target.quoted, seqs, b"".join(draft.lines)))
        self.seq += self.count

    async def replies(self) -> list[Reply]:
        """For each epoch its estimate as JSON, or its refusal."""
        for number, (target, places, draft) in enumerate(self.parts):
            if number % 4 == 3:
                await pace()
            for place, reply in zip(places, await draft.replies(), strict=True):
                self._replies[place] = target.named(reply) if isinstance(reply, bytes) else reply
                if place % 1024 == 1023:
                    await pace()
        return self._replies

    async def _sort(self, epochs: Sequence[Any]) -> dict[str, tuple[list[int], list[Any]]]:
        """By target: the places of its epochs, and the epochs without `target`."""
        groups: dict[str, tuple[list[int], list[Any]]] = {}
        self._replies = [None] * len(epochs)
        for place, epoch in enumerate(epochs):
            if place % 1024 == 1023:
                await pace()
            name = epoch.get("target") if type(epoch) is dict else None
            if type(name) is not str or not 0 < len(name) <= MAX_NAME:
                self._refuse(place, _fault(epoch))
                continue
            own = epoch.copy()
            del own["target"]
            if group := groups.get(name):
                group[0].append(place)
                group[1].append(own)
            else:
                groups[name] = [place], [own]
        return groups

    def _refuse(self, place: int, error: FilterError) -> None:
        self._replies[place] = error
        if self.refusal is None or place < (self.refusal.index or 0):
            self.refusal = FilterError(error.code, error.message, error.path, place)
