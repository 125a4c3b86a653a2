"""From the arrays of a snapshot to a fold.

A snapshot may come from a user, and compiled code checks no index. So every count and index is checked here.
A part that does not fit raises ValueError.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from navfilter.filters import records
from navfilter.filters.limits import MAX_OBSERVATIONS
from navfilter.filters.runtime.memory import MAX_IDS, Memory, ids_of, layout
from navfilter.filters.runtime.plan import Plan
from navfilter.filters.state.fold import Fold, beginning
from navfilter.filters.state.lag import Tail, Tested
from navfilter.filters.tables.columns import bounds_of
from navfilter.filters.tables.epochs import Epochs
from navfilter.filters.tracking import monitoring, phases
from navfilter.filters.tracking.tallies import SAMPLES, TALLY


def _require(*conditions: Any) -> None:
    if not all(conditions):
        raise ValueError("the parts do not fit")


def overlay(target: Any, stored: Any) -> Any:
    """Copy the fields that both have, at every depth, from an array or a dict of arrays. Returns the target."""
    if not target.dtype.names:
        _require(np.shape(stored) == target.shape)
        target[...] = stored
        return target
    for name in set(target.dtype.names) & set(stored if isinstance(stored, dict) else stored.dtype.names):
        # A later release may take more inputs, which come last in their row.
        part = target[name][..., : np.shape(stored[name])[-1]] if name == "inputs" else target[name]
        if part.shape != target[name].shape:
            target[name] = np.nan
        overlay(part, stored[name])
    return target


def epochs(plan: Plan, stored: dict[str, Any]) -> Epochs:
    """A batch of past epochs."""
    columns: dict[str, Any] = {
        name: np.array(column, np.int64 if name in ("seq", "bounds", "index") else float)
        for name, column in stored.items()
        if name != "ids" and column is not None
    }
    batch = Epochs(plan.model, ids=tuple(plan.layout.source(id).id for id in stored["ids"]), **columns)
    count, m = len(batch.t), len(batch.value)
    shapes = {"t": (count,), "seq": (count,), "bounds": (count + 1,), "at": (m, 3), "design": (m, plan.shown)}
    for name, rows, most in (("band", m, MAX_OBSERVATIONS), ("inputs", count, plan.layout.width)):
        shapes[name] = (rows, min(columns[name].shape[-1], most)) if name in columns else ()
    _require(*(column.shape == shapes.get(name, (m,)) for name, column in columns.items()))
    _require(
        batch.bounds[0] == 0,
        batch.bounds[-1] == m,
        ((batch.index >= 0) & (batch.index < len(batch.ids))).all(),
    )
    _require(((batch.counts >= 0) & (batch.counts <= MAX_OBSERVATIONS)).all())
    if batch.inputs is not None:  # each input is there whole, or not at all
        _require(
            batch.inputs.shape[1]
            in (plan.layout.width, *(each.first for each in plan.layout.inputs.values()))
        )
    return batch


def _memory(new: Memory, stored: dict[str, Any], lagging: bool) -> Memory:
    plan, names = new.plan, tuple(stored["ids"])
    fields = overlay(np.frombuffer(bytearray(new.data), layout(plan.sizes)).reshape(()), stored["fields"])
    tally = overlay(np.zeros(len(names), TALLY), stored["tally"])
    _require(len(set(names)) == len(names) <= MAX_IDS + 1, all(isinstance(name, str) for name in names))
    _require(
        0 <= fields["hearing"]["samples"][0] <= SAMPLES, 0 <= fields["trace"]["written"]["epochs"][0] < 2**62
    )
    _require(
        0 <= fields["now"]["phase"][0] <= phases.SEEKING, 0 <= fields["now"]["window"][0] <= phases.WINDOW
    )
    _require(monitoring.counts_fit(fields["movement"]))
    acting = "srif" if fields["head"]["borrowed"][0] else new.form
    least = {"srif": 0, "bayes": 0, "friedland": plan.constants}.get(acting, plan.n)
    _require(least <= fields["standing"]["rank"][0] <= plan.n or fields["now"]["phase"][0] == phases.SEEKING)
    _require(not plan.noise or plan.noise.is_sound(fields["noise"]))
    rival = fields["rival"]
    _require(not rival["contest"]["alive"][0] or (plan.contested and rival["standing"]["rank"][0] == plan.n))
    entries = fields["trace"]["entries"]
    _require(((entries["status"] >= 0) & (entries["status"] < len(records.STATUSES))).all())
    if lagging and (entries["marks"] & records.ROOTED).any():
        plan.program("srif", "lag")  # which makes the information smoother ready
    window = (epochs(plan, stored["window"]),) if stored["window"] else ()
    return Memory(plan, new.form, acting, fields.tobytes() + tally.tobytes(), ids_of(plan, names), window)


def _tail(n: int, stored: dict[str, Any]) -> Tail:
    bounds = bounds_of(np.array([len(ids) for ids in stored["ids"]], np.int64))
    count, m = len(bounds) - 1, bounds[-1]
    outcomes: NDArray[Any] = overlay(np.zeros(count, records.OUTCOME), stored["outcome"])
    results: NDArray[Any] = overlay(np.zeros(m, records.RESULT), stored["results"])
    correction, gains = (
        np.array(stored[name], float).reshape(rows, n) for name, rows in (("correction", count), ("gains", m))
    )
    return tuple(
        Tested(
            tuple(ids), *(each.tobytes() for each in (outcomes[k], correction[k], results[a:b], gains[a:b]))
        )
        for k, (ids, a, b) in enumerate(zip(stored["ids"], bounds, bounds[1:], strict=False))
    )


def fold(plan: Plan, stored: dict[str, Any]) -> Fold:
    """A fold. What the snapshot lacks is as in a new track."""
    pairs = zip(beginning(plan).memories, stored["memories"], strict=True)
    memories = tuple(_memory(new, each, i == 0) for i, (new, each) in enumerate(pairs))
    tail = _tail(plan.shown, stored["tail"]) if stored.get("tail") else ()
    _require(len(tail) <= plan.model.lag)
    return Fold(memories, tail)
