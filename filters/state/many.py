"""Many tracks of one model, each with a few epochs of one batch.

Decoding, binding and printing cost more than a small filter's epoch, and here all the tracks share them. Each
track still goes through the loop by itself, so its results are those that it would get alone.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from navfilter.filters.runtime.memory import OTHERS, Ids, Memory
from navfilter.filters.runtime.plan import Plan
from navfilter.filters.runtime.workspace import Workspace
from navfilter.filters.state.batch import NO_OUTPUTS, Batch
from navfilter.filters.tables.epochs import Epochs
from navfilter.filters.tables.estimates import Estimates
from navfilter.filters.tables.results import checked_fields
from navfilter.filters.tracking import loop, zones


def serves(plan: Plan) -> bool:
    """Whether tracks of this model can share a batch. The others need work that spans all the rows of one."""
    model = plan.model
    return not (model.late or model.lag or model.compare or plan.reckons or plan.gridded)


def run(
    memories: Sequence[Memory], epochs: Epochs, stops: Sequence[int], fields: Collection[str] | None = None
) -> tuple[list[Memory | None], Estimates]:
    """What follows each track's memory, whose numbered epochs are those from the stop before its own.

    That is None for a track that needs more than the loop, such as a fix, an event or a refusal. It must then
    be run by itself, and the estimates have no rows for it.
    """
    plan, fields = memories[0].plan, checked_fields(fields)
    batch = Batch(epochs, fields=fields)
    observations, outputs, out = batch.observations, batch.outputs[0], batch.out
    slots, flags = _Slots(plan, batch), np.empty((batch.count, len(plan.model.zones)), np.uint8)
    following: list[Memory | None] = []
    advance, first, form, zoned = plan.loop.short, 0, plan.model.filter, plan.zoned
    program = plan.program(form)
    for memory, stop in zip(memories, stops, strict=True):
        space = Workspace.open(memory)
        track = space.track
        if space.ids is not slots.complete:
            slots.point_at(space, first, stop)
        if (
            space.acting_form == form
            and advance(program, track, observations, outputs, NO_OUTPUTS, first, stop, loop.BEGIN)
            == loop.DONE
        ):
            if zoned:
                zones.follow(plan.zones, track.room.site, outputs, first, space.members, flags[:stop])
            following.append(space.close())
        else:
            track.doubt.noted = track.marks = 0
            space.close()
            following.append(None)
        first = stop
    out._zones = flags if plan.zoned else None
    if not all(kept := [memory is not None for memory in following]):
        out = out._part(np.flatnonzero(np.repeat(kept, np.diff(stops, prepend=0))))
    out._keep(fields)
    return following, out


class _Slots:
    """The tally of each of a batch's ids, which differs from track to track."""

    def __init__(self, plan: Plan, batch: Batch) -> None:
        self.complete: Ids | None = None  # the ids that it points at, if they have all the batch's
        self._ids: Ids | None = None
        self._names = batch.ids
        self._index, self._bounds = batch.epochs.index, batch.epochs.bounds
        batch.observations.sources = sources = plan.sources(batch.ids)
        self._column = sources["slot"]

    def point_at(self, space: Workspace, first: int, stop: int) -> None:
        """Make it that of this track, which first gets a tally for each new id of its epochs."""
        used = [self._names[i] for i in self._index[self._bounds[first] : self._bounds[stop]].tolist()]
        if not all(map(space.ids.slots.__contains__, used)):
            space.add_ids(used)
        if space.ids is not self._ids:
            self._ids, slots = space.ids, space.ids.slots
            others = slots.get(OTHERS, 0)
            self._column[:] = [slots.get(name, others) for name in self._names]
            self.complete = space.ids if slots.keys() >= set(self._names) else None
