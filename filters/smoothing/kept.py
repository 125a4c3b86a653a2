"""The trace of an unscented or a switching filter, whose rows also keep the step that was taken."""

from __future__ import annotations

import math

from navfilter.filters.epoch.readings import Observations
from navfilter.filters.epoch.system import Findings
from navfilter.filters.epoch.variants import Variant, VariantRoom, spread_into
from navfilter.filters.forms.base import Gaussian
from navfilter.filters.motion.step import elapsed
from navfilter.filters.native import Matrix, local, routine
from navfilter.filters.rows import add_scaled, clear, copy_matrix
from navfilter.filters.smoothing.trace import Trace, write_row


@routine
def record_epoch(
    system: Variant,
    state: Gaussian,
    findings: Findings,
    P: Matrix,
    batch: Observations,
    k: int,
    trace: Trace,
    room: VariantRoom,
) -> None:
    """Add epoch k, with one step that stands for those of all the modes.

    It is their mean, by the probabilities after the update, and its noise also has the spread of their predictions.
    """
    row = write_row(system, state, findings, P, batch, k, trace, room)
    n, count = room.step.moving, len(room.chances)
    last = (row + len(trace.entries) - 1) % len(trace.entries)
    if trace.written.epochs < 2 or math.isnan(trace.x[last, 0]):
        return
    if not elapsed(system.dynamics, trace.entries[last].t, batch.t[k]) > 0.0:
        return
    W, G, weights, mean = room.form.W, room.L, local(), local()
    shares, switched = local(), len(state.modes) > 0 and state.modes[2 * count, 4] != 0.0
    clear(mean, n)
    for mode in range(count):
        shares[mode] = state.modes[mode, 0] if switched else room.chances[mode]
        add_scaled(mean, shares[mode], room.ahead[mode], n)
        add_scaled(trace.change[row], room.chances[mode] - shares[mode], room.ahead[mode], n)
    for mode in range(count):
        share, held = shares[mode], n if mode else 0
        copy_matrix(G, W, held)
        for c in range(n):
            weights[c], weights[held + c], W[held + n, c] = 1.0, share, room.ahead[mode, c] - mean[c]
            for i in range(n):
                W[held + c, i] = room.G[mode, c, i]
        weights[held + n] = share
        spread_into(W, weights, held + n + 1, n, G)
    kept, first = trace.inputs[row], len(trace.inputs[row]) - 2 * n * n
    for i in range(n * n):
        kept[first + i], kept[first + n * n + i] = 0.0, G[i // n, i % n]
        for mode in range(count):
            kept[first + i] += shares[mode] * room.F[mode, i // n, i % n]
