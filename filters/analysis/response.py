"""How the real filter responds to errors, learned from its run over observations that have none."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from navfilter.filters import records
from navfilter.filters.analysis.system import System
from navfilter.filters.errors import FilterError
from navfilter.filters.matrices import Array
from navfilter.filters.runtime.memory import Memory
from navfilter.filters.runtime.workspace import Workspace
from navfilter.filters.state.batch import Batch
from navfilter.filters.state.fold import advance
from navfilter.filters.state.present import present
from navfilter.filters.tables.epochs import Epochs
from navfilter.filters.tables.estimates import Estimates
from navfilter.filters.tracking.phases import SETTLING

MAX_START = 400  # observations before the state is determined; each costs two runs of the start
PROBE = 0.1  # sigmas by which they are moved


class Response(NamedTuple):
    """The filter's run, in the loop's own coordinates.

    A filter with no prior has no gains until its state is determined, at epoch `start` (else -1). Up to
    there, `gains` holds the derivatives of the estimate at `start` by each observation, and `H` is zero.
    """

    start: int
    states: Array  # (N, n)
    gains: Array  # (M, n)
    H: Array  # (M, n)
    shown: Estimates  # as `replay` would give them
    warnings: list[str]


def respond(system: System) -> Response:
    """Run the filter over the system's epochs."""
    epochs, model = system.epochs, system.model
    memory, out = _run(system, epochs)
    states, gains, counts = out.state.copy(), out._gains.copy(), np.diff(epochs.bounds)
    start = _start(system, out)
    # An iterated update is linearised at its result, and any other at the prediction.
    settling = (not model.initial) & (np.cumsum((counts > 0) & (np.arange(len(out)) > start)) <= SETTLING)
    rows = system.rows(
        np.where((settling | ((model.iterations or 1) > 1))[:, None], states, states - out.correction)
    )
    H, early = np.nan_to_num(rows.H), epochs.bounds[start + 1]
    if start >= 0:
        H[:early], gains[:early] = 0.0, _probe(system, epochs[: start + 1], rows.variance, out)
    present(out, memory.origin)
    return Response(start, states, gains, H, out, _warnings(out))


def _run(system: System, epochs: Epochs) -> tuple[Memory, Estimates]:
    space, batch = Workspace.begin(system.plan, system.model.filter), Batch(epochs)
    space.origin = system.origin
    try:
        return advance(space.close(), batch, raw=True), batch.out
    except FilterError as error:
        where = "" if error.index is None else f"at t = {epochs.t[error.index]:g}: "
        raise FilterError(error.code, where + error.message, "schedule") from None


def _start(system: System, out: Estimates) -> int:
    if system.model.initial and np.isfinite(system.plan.priors).all():
        return -1
    known = np.isfinite(np.diagonal(out.covariance, axis1=1, axis2=2))
    if not known[-1].all():
        names = ", ".join(np.array(out.states)[~known[-1]][:12])
        message = f"these observations never determine {names}; plan more of them, or give the model a prior"
        raise FilterError("unobservable", message, "schedule")
    return int(known.all(axis=1).argmax())


def _probe(system: System, epochs: Epochs, variances: Array, out: Estimates) -> Array:
    """Differentiate the filter's first whole estimate by running it on slightly wrong observations."""
    count, k = len(epochs.value), len(epochs) - 1
    if count > MAX_START:
        message = (
            f"the filter takes {count:,} observations to determine its state, and the limit is {MAX_START}; "
            "give the model an `initial`, and every bias a sigma"
        )
        raise FilterError("too_large", message, "schedule")
    slopes = np.zeros((count, system.plan.n))
    for j in np.flatnonzero(np.isfinite(variances[:count])).tolist():
        size = PROBE * variances[j] ** 0.5
        low, high = (_run(system, system.misread(epochs, j, sign * size))[1].state[k] for sign in (-1, 1))
        if not (np.abs(low + high - 2 * out.state[k]) <= out.sigma[k]).all():
            message = (
                "the first fix jumps when an observation changes a little, so the layout is ambiguous there; "
                "move a beacon, or give the model `start.side`, `start.near` or `initial`"
            )
            raise FilterError("unobservable", message, "schedule")
        slopes[j] = (high - low) / (2 * size)
    return slopes


def _warnings(out: Estimates) -> list[str]:
    events = [(event["type"], out.t[k]) for k, found in sorted(out._events.items()) for event in found]
    first = dict(reversed(events))
    warnings = []
    if "ambiguous" in first:
        warnings.append(
            f"at t = {first['ambiguous']:g} a mirror position fits as well as the true one, and the analysis "
            "does not count that risk; move a beacon, or set `start.side` or `start.near`"
        )
    if "restarted" in first:
        warnings.append(
            f"at t = {first['restarted']:g} the filter has to find itself again after a gap, "
            "and the actual errors just after that are approximate"
        )
    if (out._outcomes["marks"] & records.INACCURATE).any():
        warnings.append(f"the {out._model.filter} form loses its accuracy on this problem; use ud")
    return warnings
