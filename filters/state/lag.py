"""The rest of a lagged estimate. The loop smooths its state; its tests and its gain are those that it had."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from navfilter.filters import records
from navfilter.filters.runtime.memory import Memory
from navfilter.filters.state.batch import Batch
from navfilter.filters.state.present import present
from navfilter.filters.state.single import SingleEpoch
from navfilter.filters.tables.columns import bounds_of
from navfilter.filters.tables.estimates import Estimates


class Tested(NamedTuple):
    """One epoch's rows of the columns of Estimates, as bytes."""

    ids: tuple[str, ...]
    outcome: bytes
    correction: bytes
    results: bytes
    gains: bytes


Tail = tuple[Tested, ...]  # the last `lag` epochs


def tested(out: Estimates, k: int) -> Tested:
    """Epoch k of some estimates."""
    rows = slice(out._bounds[k], out._bounds[k + 1])
    ids = tuple(out._ids[i] for i in out._index[rows].tolist())
    columns = out._outcomes[k], out.correction[k], out._results[rows], out._gains[rows]
    return Tested(ids, *(column.tobytes() for column in columns))


def complete(tail: Tail, batch: Batch, after: Memory) -> Tail:
    """Finish the batch's lagged estimates, and return the new tail."""
    out, lagged, lag = batch.out, batch.out.lagged, batch.model.lag
    assert lagged is not None
    lagged._model = batch.model
    if after.plan.layout.frame.grid or _any_undetermined(lagged):
        present(lagged, after.origin)
    if isinstance(batch, SingleEpoch):  # it is answered as JSON, in which a lagged estimate has no tests
        columns = (
            out._outcomes.tobytes(),
            out.correction.tobytes(),
            out._results.tobytes(),
            out._gains.tobytes(),
        )
        return (*tail, Tested(batch.ids, *columns))[-lag:]
    _attach(
        lagged, tail[: max(batch.count - (lag - len(tail)), 0)], out._part(slice(max(batch.count - lag, 0)))
    )
    return (*tail, *(tested(out, k) for k in range(max(batch.count - lag, 0), batch.count)))[-lag:]


def _any_undetermined(out: Estimates) -> bool:
    marks = out._outcomes["marks"]
    return bool((marks.item() if len(marks) == 1 else np.bitwise_or.reduce(marks)) & records.UNDETERMINED)


def _attach(lagged: Estimates, older: Tail, newer: Estimates) -> None:
    """Give the last rows of `lagged` the tests and gains of these epochs."""
    n, first = lagged.state.shape[1], len(lagged) - len(older) - len(newer)

    def column(name: str, own: np.ndarray) -> np.ndarray:
        stored = np.frombuffer(b"".join(getattr(each, name) for each in older), own.dtype)
        return np.concatenate([stored.reshape(-1, *own.shape[1:]), own])

    outcomes = column("outcome", newer._outcomes)
    for name in ("nis", "log_likelihood", "dof"):
        lagged._outcomes[name][first:] = outcomes[name]
    lagged.correction[first:] = column("correction", newer.correction).reshape(-1, n)
    lagged._results, lagged._gains = column("results", newer._results), column("gains", newer._gains)
    lagged._at = None
    places = {id: i for i, id in enumerate(newer._ids)}
    index = [places.setdefault(id, len(places)) for each in older for id in each.ids]
    lagged._ids, lagged._index = tuple(places), np.append(np.array(index, np.int64), newer._index)
    counts = [*[0] * first, *(len(each.ids) for each in older), *np.diff(newer._bounds).tolist()]
    lagged._bounds = bounds_of(np.array(counts, np.int64))
