"""The filter as a pure function: a memory and some epochs in time order give a new memory and estimates.

The results do not depend on how the epochs are cut into calls.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from navfilter.filters import records
from navfilter.filters.errors import FilterError
from navfilter.filters.expressions import python
from navfilter.filters.matrices import Array
from navfilter.filters.noise.fixes import as_white
from navfilter.filters.runtime.memory import Memory, Past, joined, new_tuple
from navfilter.filters.runtime.plan import Plan, Purpose
from navfilter.filters.runtime.reckoned import reckoned
from navfilter.filters.runtime.workspace import Workspace
from navfilter.filters.smoothing.trace import Trace, trace_fields
from navfilter.filters.starting.review import review
from navfilter.filters.state import lag
from navfilter.filters.state.batch import NO_OUTPUTS, Batch
from navfilter.filters.state.events import add_events
from navfilter.filters.state.present import keep_updates, present, withhold_considered
from navfilter.filters.tables.epochs import Epochs
from navfilter.filters.tables.estimates import Estimates
from navfilter.filters.tracking import loop, monitoring, zones

LONG = 200  # epochs from which a run releases the GIL


class Fold(NamedTuple):
    memories: tuple[Memory, ...]  # the model's own form, then those of `compare`
    tail: lag.Tail = ()

    @property
    def t(self) -> float:
        """The filter's time; NaN if it has none yet."""
        return self.memories[0].t

    def run(self, batch: Batch) -> Fold:
        """Filter the batch into its estimates, and return what follows."""
        memories, tail = self
        lagging = batch.lagged is not NO_OUTPUTS
        after: tuple[Memory, ...] = (advance(memories[0], batch, 0, "lag" if lagging else "filter"),)
        while len(after) < len(memories):
            after += (advance(memories[len(after)], batch, len(after)),)
        return new_tuple(Fold, (after, lag.complete(tail, batch, after[0]) if lagging else tail))

    def smooth(self, epochs: Epochs) -> tuple[Fold, Estimates]:
        """Estimates that each use all these epochs. The fold that comes with them serves only for a summary."""
        batch = Batch(epochs, lag=False)
        fold = Fold(tuple(advance(memory, batch, i, "smooth") for i, memory in enumerate(self.memories)))
        if len(self.memories[0].plan.considered):  # the run that was smoothed estimated them
            filtered = Batch(epochs, lag=False)
            fold = self.run(filtered)
            for out, own in zip(batch.estimates, filtered.estimates, strict=True):
                keep_updates(out, own)
        return fold, batch.out


@functools.lru_cache(maxsize=32)
def beginning(plan: Plan) -> Fold:
    """The fold before the first epoch."""
    return Fold(
        tuple(Workspace.begin(plan, form).close() for form in (plan.model.filter, *plan.model.compare))
    )


def advance(
    memory: Memory,
    batch: Batch,
    which: int = 0,
    purpose: Purpose = "filter",
    raw: bool = False,
    movements: list[Any] | None = None,
) -> Memory:
    """Drive the loop over a batch into its estimates number `which`, doing for it what it cannot do itself.

    `raw` estimates are left in the loop's own coordinates. `movements` collects what `monitoring.schedule` needs.
    """
    space = Workspace.open(memory)
    plan, track, observations = space.plan, space.track, batch.observations
    if batch.bound is not space.ids:
        _bind_sources(space, batch)
    if plan.reckons:
        observations = reckoned(plan, space.reckoner, track.head.t, observations)
    if purpose == "smooth":
        track.trace = _whole_trace(space, batch, observations.inputs.shape[1])
        track.movement.schedule = _dated_movements(memory, batch.epochs)
    earlier: list[tuple[int, Array]] = []  # the origins that the map has had, each until an epoch
    k, resume = 0, loop.BEGIN
    while True:
        program = plan.program(space.acting_form, purpose)
        run = plan.loop.long if batch.count - k >= LONG else plan.loop.short
        signal = run(program, track, observations, batch.outputs[which], batch.lagged, k, batch.count, resume)
        if signal <= loop.UNFINISHED:
            break
        k, resume = _assist(signal, space, memory.window, batch, which, purpose, earlier, movements)
    if signal == loop.DONE and not (plan.zoned or plan.gridded or purpose == "smooth"):
        return space.close()
    out = batch.estimates[which]
    if track.doubt.noted:
        add_events(space, out)
    if purpose == "smooth":
        _smooth(space, batch, which)
        earlier = []
    if plan.zoned:
        _follow_zones(space, batch, which, earlier)
    if (track.marks & records.UNDETERMINED or plan.gridded or purpose == "smooth") and not raw:
        present(out, space.origin, earlier)
    if purpose == "smooth":
        withhold_considered(plan, out)
    window = int(track.now.window)
    return space.close(_window(memory.window, batch, window) if window else ())


def _bind_sources(space: Workspace, batch: Batch) -> None:
    """Give the batch the SOURCE records of its ids, and the track a tally for each that it uses."""
    sources = space.ids.table(batch.ids)
    if sources is None:
        space.add_ids(_in_order(batch.epochs))
        sources = space.ids.table(batch.ids)
    batch.bound = None if sources is None else space.ids
    if sources is None:
        sources = space.ids.table_of_any(batch.ids)
    if batch.observations.sources is not sources:
        batch.observations.sources = sources


def _assist(
    signal: int,
    space: Workspace,
    window: Past,
    batch: Batch,
    which: int,
    purpose: Purpose,
    earlier: list[tuple[int, Array]],
    movements: list[Any] | None,
) -> tuple[int, int]:
    """Do what the loop has stopped for. Returns the epoch with which it goes on, and how."""
    track, out, k = space.track, batch.estimates[which], space.track.k
    if signal == loop.NEEDS_FIX:
        events: list[dict[str, Any]] = []
        origin = None if space.origin is None else space.origin.copy()
        recent = _recent(window, batch.epochs, k + 1, int(track.now.window) + 1)
        if space.plan.noise:
            errors = space.plan.program(space.acting_form, purpose).errors
            recent = as_white(errors, track.noise, track.state.x, recent, space.ids.table_of_any(recent.ids))
        resume = review(space, recent, events, optimal=purpose == "smooth")
        if events:
            out._events.setdefault(k, []).extend(events)
        if origin is not None and (origin != space.origin).any():
            earlier.append((k, origin))
        return k, resume
    if signal == loop.DETERMINED:
        space.load(track.state.x, *space.factors())
    elif signal == loop.MOVED:
        out._events.setdefault(k, []).append(monitoring.moved_event(track.movement))
        if movements is not None:
            movements.append((track.movement.ledger.copy(), track.movement.size.copy()))
    elif signal == loop.NOTES_FULL:
        add_events(space, out)
    else:
        raise _refusal(signal, space, batch.epochs, k)
    return k + 1, loop.BEGIN


def _follow_zones(space: Workspace, batch: Batch, which: int, earlier: list[tuple[int, Array]]) -> None:
    """Give the estimates their zones, each on the map that the track had at the time."""
    flags = batch.estimates[which]._zones = np.empty((batch.count, len(space.members)), np.uint8)
    site, first = space.track.room.site, 0
    for stop, origin in [*earlier, (batch.count, site.origin.copy())]:
        site.origin[:] = origin
        zones.follow(space.plan.zones, site, batch.outputs[which], first, space.members, flags[:stop])
        first = stop


def _dated_movements(memory: Memory, epochs: Epochs) -> Array:
    """A movement is found some epochs after it began, so a first run dates those that are to be smoothed."""
    if memory.plan.model._movement != "follow":
        return np.zeros(0)
    found: list[Any] = []
    advance(memory, Batch(epochs, lag=False), raw=True, movements=found)
    return monitoring.schedule(epochs.t, found)


def _whole_trace(space: Workspace, batch: Batch, width: int) -> Trace:
    width = space.plan.layout.width + space.plan.kept if space.plan.kept else width
    fields = trace_fields(batch.count, space.plan.n, width, len(space.track.room.hidden), space.plan.informed)
    arrays = {name: np.zeros(shape, dtype) for name, dtype, shape in fields}
    return Trace(**arrays, smoothed=space.ring.smoothed)


def _smooth(space: Workspace, batch: Batch, which: int) -> None:
    track, program = space.track, space.plan.program(space.acting_form, "smooth")
    if batch.count:
        run = batch.estimates[which].navigation.get("distance_run", [0.0])[0]
        track.trace.smoothed.odometer.run = run if run > 0 else 0.0
        arguments = program.system, program.smoother, track.trace, -1, batch.outputs[which], track.room
        program.smooth.call(arguments, batch.count >= LONG)  # type: ignore[attr-defined]
    track.trace, track.movement.schedule = space.ring, np.zeros(0)


def _in_order(epochs: Epochs) -> list[str]:
    """The ids that are used, in order of appearance. Usually they all appear at once."""
    used = dict.fromkeys(epochs.index[:64].tolist())
    if len(used) < len(epochs.ids):
        first = np.full(len(epochs.ids), len(epochs.index))
        np.minimum.at(first, epochs.index, np.arange(len(epochs.index)))
        used = dict.fromkeys(np.argsort(first)[: np.count_nonzero(first < len(epochs.index))].tolist())
    return [epochs.ids[i] for i in used]


def _window(before: Past, batch: Batch, count: int) -> Past:
    """The fewest parts that hold the last `count` epochs."""
    parts = (*before, batch.kept(count))
    for first in range(len(parts) - 1, 0, -1):
        if (count := count - len(parts[first])) <= 0:
            return parts[first:]
    return parts


def _recent(before: Past, epochs: Epochs, stop: int, count: int) -> Epochs:
    """The `count` epochs before `stop`, reaching back into earlier calls if need be."""
    if count <= stop or not before:
        return epochs[max(stop - count, 0) : stop]
    return joined((*before, epochs[:stop]))[-count:]


def _refusal(signal: int, space: Workspace, epochs: Epochs, k: int) -> BaseException:
    if signal == loop.OUT_OF_DOMAIN:
        return python.refusal(space.track.room.site, k)
    t, now, model = float(epochs.t[k]), float(space.track.head.t), epochs.model
    if signal == loop.BACKWARDS:
        message = (
            f"t = {t!r} is before the filter's time, {now!r}; to accept late epochs, set `late` in the model"
        )
        if model.late:
            message = f"t = {t!r} is before {now!r}, when the model was changed; a late epoch cannot go back past that"
        if model.initial and model.initial.t is not None and t < model.initial.t:
            message = f"t = {t!r} is before the model's `initial.t`, {model.initial.t!r}"
        return FilterError("out_of_order", message, "t", k)
    if signal == loop.TOO_LONG:
        message = (
            f"t = {t!r} is {t - now:g} s after the filter's time, more than the model's `max_step` of "
            f"{model.max_step:g} s; check the clock and its units"
        )
        return FilterError("step_too_long", message, "t", k)
    if signal == loop.NO_INVERSE:
        message = f"this step's transition is singular, which {space.acting_form} cannot carry; use a form such as ud"
        return FilterError("unsupported", message, "F", k)
    message = "this epoch would make the state or its covariance overflow; check its values and the dynamics"
    return FilterError("overflow", message, None, k)
