"""A fold, carried over to a model with other beacons, zones or noise values."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from navfilter.filters import matrices
from navfilter.filters.errors import FilterError
from navfilter.filters.model.changes import moved_beacons
from navfilter.filters.runtime.memory import OTHERS, Memory, ids_of, joined, layout
from navfilter.filters.runtime.plan import Plan
from navfilter.filters.runtime.workspace import Workspace
from navfilter.filters.state.fold import Fold, beginning
from navfilter.filters.tracking import phases

# The fields of a memory that say what the state is. The others hold for any states.
_STATE = ("now", "standing", "x", "S", "s")


def transfer(fold: Fold, plan: Plan) -> Fold:
    """The same fold under another plan, whose model has passed `check_change`."""
    old, new = fold.memories[0].plan, beginning(plan)
    if fold.memories[0].data == beginning(old).memories[0].data:
        return new
    moved = moved_beacons(old.model, plan.model)
    # What was learnt of a beacon's own errors includes the error of its old place, so those states begin again.
    own = tuple(f".{name}" for name in moved)
    places = {name: i for i, name in enumerate(old.model.states)}
    kept = {
        i: places[name]
        for i, name in enumerate(plan.model.states)
        if name in places
        and not (plan.moving <= i < plan.shown - len(plan.model.biases) and name.endswith(own))
    }
    same_states = plan.model.states == old.model.states and len(kept) == len(places)
    if old.noise or plan.noise:
        alike = bool(old.noise and plan.noise and plan.noise.is_like(old.noise))
        same_states &= alike and not moved
        if alike and old.noise and plan.noise:  # the calibration errors hold for any beacons
            kept |= dict(
                zip(range(plan.shown, plan.noise.pool), range(old.shown, old.noise.pool), strict=False)
            )
    # The fixed-lag smoother needs the states and the dynamics with which its epochs were filtered.
    same_trace = same_states and plan.model.dynamics == old.model.dynamics
    memories = []
    for before, blank in zip(fold.memories, new.memories, strict=True):
        memory = _copied(before, blank, moved, () if same_trace else ("trace",))
        if plan.noise and not same_states:
            fields = _writable(memory)
            plan.noise.carry_over(fields["noise"], blank.fields["noise"], old.noise, before.fields)
            memory = memory._replace(data=fields.tobytes() + memory.tally.tobytes())
        memories.append(memory if same_states else _with_states(before, memory, blank, kept))
    return Fold(tuple(memories), fold.tail if same_trace else ())


def _writable(memory: Memory) -> Any:
    return np.frombuffer(bytearray(memory.data), layout(memory.plan.sizes), 1).reshape(())


def _copied(old: Memory, blank: Memory, moved: set[str], dropped: tuple[str, ...]) -> Memory:
    """A new track's memory, with each field of the old one that still fits."""
    plan, fields, before = blank.plan, _writable(blank), old.fields
    for name in fields.dtype.names:
        if name not in dropped and fields.dtype[name] == before.dtype[name]:
            fields[name] = before[name]
    if old.origin is None and blank.origin is not None:
        fields["origin"], fields["head"]["mapped"] = blank.origin, 1
    fields["movement"]["ledger"]["begun"] *= not moved  # positions from other beacons are not comparable
    fields["rival"]["contest"]["alive"] *= plan.model.states == old.plan.model.states
    members = dict(zip(old.plan.model.zones, before["zones"].tolist(), strict=True))
    fields["zones"] = np.array(
        [members.get(name, (0, 0)) for name in plan.model.zones], before["zones"].dtype
    )

    tally, slots = old.tally.copy(), []
    for slot, id in enumerate(old.ids.names):
        try:
            if id != OTHERS and plan.layout.source(id).beacon in moved:
                tally["streak"][slot], tally["samples"][slot], tally["value"][slot] = 0, np.nan, np.nan
            slots.append(slot)
        except FilterError:  # its beacon is gone, and the model cannot take it without
            fields["hearing"]["seen"] -= tally["heard"][slot] > 0

    # The epochs that wait for a fix were read with the old beacons and sensors.
    waiting = old.window if not moved and plan.model.sensors == old.plan.model.sensors else ()
    if not waiting:
        fields["now"]["window"] = 0
    return Memory(
        plan,
        old.form,
        old.acting_form,
        fields.tobytes() + tally[slots].tobytes(),
        ids_of(plan, tuple(old.ids.names[slot] for slot in slots)),
        (dataclasses.replace(joined(waiting), model=plan.model),) if waiting else (),
    )


def _with_states(old: Memory, new: Memory, blank: Memory, kept: dict[int, int]) -> Memory:
    """With the marginal distribution of the old states kept[i] as the states i, and the others at their priors.

    A state that is not yet determined has no such distribution, so that track starts again.
    """
    plan, before = new.plan, old.fields
    if before["now"]["phase"][0] == phases.SEEKING or before["standing"]["rank"][0] < old.plan.n:
        fields = _writable(new)
        for name in _STATE:
            fields[name] = blank.fields[name]
        fields["head"]["borrowed"] = blank.fields["head"]["borrowed"]
        return new._replace(acting_form=blank.acting_form, data=fields.tobytes() + new.tally.tobytes())
    space = Workspace.open(old)
    U, d = space.factors()
    space.close()
    to, source = list(kept), list(kept.values())
    x, P = np.zeros(plan.n), np.diag(np.append(np.zeros(plan.motion), plan.priors))
    x[to], P[np.ix_(to, to)] = before["x"][source], (U[:, source].T * d) @ U[:, source]
    space = Workspace.open(new)
    space.load(x, *matrices.ud_factors(P))
    return space.close()
