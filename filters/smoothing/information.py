"""The square-root information smoother (Bierman X.2), for epochs that were filtered in information form."""

from __future__ import annotations

from navfilter.filters.epoch.system import Room
from navfilter.filters.factors import copy_matrix, copy_vector, dot, factor_rows, gram, triangularise
from navfilter.filters.forms import information
from navfilter.filters.forms.srif import eliminate, invert_root, keep_root
from navfilter.filters.motion.step import append_noise
from navfilter.filters.native import kernel, local, routine
from navfilter.filters.smoothing.trace import Trace

# What is known of the later epoch: nothing, its smoothed U-D factors, or its smoothed root.
NOTHING, FACTORS, ROOT = range(3)


@kernel
def _step_back(trace: Trace, row: int, later: int, room: Room) -> None:
    """Put x_new = F x + G noise into the equations that the time update set aside, and eliminate again."""
    step, root, W, T, a = room.step, trace.smoothed.root, room.form.W, room.form.V, local()
    n, noises = step.n, step.noises
    old = eliminate(trace.S[row], trace.s[row], step, room.form)
    for i in range(n):  # the smoothed root of the later epoch stands in for the predicted one
        for j in range(n):
            W[old + i, old + j] = root.S[i, j]
        W[old + i, old + n] = root.s[i] + dot(root.S[i], trace.change[later], n)
    append_noise(step, room.form.A, 0)
    for i in range(old + n):
        for j in range(n):
            a[j] = W[i, old + j]
        for c in range(old):
            T[i, c] = dot(a, room.form.A[c], n) + (W[i, c] if c < noises else 0.0)
        c = noises
        for j in range(n):
            T[i, old + j] = a[j] * step.decay[j] if j >= step.moving else 0.0
            if j < step.moving:
                for through in range(step.moving):
                    T[i, old + j] += a[through] * step.F[through, j]
            elif step.drive[j] > 0.0:
                T[i, old + j] += W[i, c]
                c += 1
        T[i, old + n] = W[i, old + n]
    triangularise(T, old + n, old + n, old + n + 1)
    keep_root(T, old, root)


@routine
def root_step(trace: Trace, row: int, later: int, known: int, singular: bool, room: Room) -> None:
    """Smooth one row, given what is `known` of the row `later` and the step to it in room.step.

    Writes the root, its covariance, the change and, unless the root is `singular`, the factors of trace.smoothed.
    """
    smoothed, system = trace.smoothed, room.form.triangle
    n, root = room.step.n, smoothed.root
    if known == NOTHING:
        copy_matrix(trace.S[row], root.S, n)
        copy_vector(trace.s[row], root.s, n)
    else:
        if known == FACTORS:
            information.root_from_factors(smoothed.factors.U, smoothed.factors.d, 0, n, root.S)
            for i in range(n):
                root.s[i] = dot(root.S[i], smoothed.change, n)
        if room.step.dt > 0.0:
            _step_back(trace, row, later, room)
        else:
            for i in range(n):
                root.s[i] += dot(root.S[i], trace.change[later], n)
    invert_root(root, n, singular, room.form)
    information.backward(system, n, 0, smoothed.change)
    gram(room.form.W, system.rank, n, smoothed.P)
    information.mark_undetermined(system, 0, smoothed.P)
    root.standing.rank = system.rank
    if system.rank == n:
        factor_rows(room.form.W, n, smoothed.factors)
