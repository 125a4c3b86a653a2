"""The loop's notes, as the events of estimates."""

from __future__ import annotations

import numpy as np

from navfilter.filters import records
from navfilter.filters.runtime.workspace import Workspace
from navfilter.filters.starting import hints
from navfilter.filters.tables.estimates import Estimates


def add_events(space: Workspace, out: Estimates) -> None:
    """Move the notes to estimates that are still in the loop's own coordinates."""
    doubt, model = space.track.doubt, space.plan.model
    notes, doubt.noted = doubt.notes[: doubt.noted], 0
    mirrored = notes[notes["mark"] == records.AMBIGUOUS]
    rivals = np.column_stack([mirrored[name] for name in "abc"])[:, : model.axes]
    own, other = (hints.as_written(space, each) for each in (out.state[mirrored["k"]], rivals))
    for k, *candidates in zip(mirrored["k"].tolist(), own, other, strict=True):
        out._events.setdefault(k, []).append(hints.ambiguous(candidates))
    for each in notes[notes["mark"] == records.CLOCK_STEP]:
        size = float(each.a + out.correction[each.k, space.plan.clock])
        out._events.setdefault(int(each.k), []).append({"type": "clock_step", "size": size})
