"""The square-root information smoother (Bierman X.2), for epochs that were filtered in information form."""

from __future__ import annotations

import math

from navfilter.filters.epoch.system import Room
from navfilter.filters.factors import factor_rows, gram, triangularise
from navfilter.filters.forms import elimination, information
from navfilter.filters.forms.base import Scratch
from navfilter.filters.forms.srif import invert_root
from navfilter.filters.motion.step import Step
from navfilter.filters.native import Matrix, Vector, kernel, local, routine
from navfilter.filters.rows import add_scaled, clear, copy_matrix, copy_vector, dot
from navfilter.filters.smoothing.trace import Trace, has_jump, noises_of

# What is known of the later epoch: nothing, its smoothed U-D factors, its smoothed root, or the equations of the
# backward filter.
NOTHING, FACTORS, ROOT, EQUATIONS = range(4)


@kernel
def add_equation(R: Matrix, z: Vector, n: int, h: Vector, value: float) -> None:
    """Rotate h dx = value, of unit variance, into the triangle R dx = z. Destroys h."""
    for j in range(n):
        if h[j] != 0.0:
            length = math.hypot(R[j, j], h[j])
            c, s = R[j, j] / length, h[j] / length
            for i in range(j, n):
                R[j, i], h[i] = c * R[j, i] + s * h[i], c * h[i] - s * R[j, i]
            z[j], value = c * z[j] + s * value, c * value - s * z[j]


@kernel
def fewest_noises(step: Step, jump: Vector, scratch: Scratch) -> int:
    """Write at most n noise vectors for the step and its jumps in scratch.A, and return how many."""
    n, V = step.n, scratch.V
    count = noises_of(step, jump, V, 0)
    if count > n:
        triangularise(V, count, n, n)
    for c in range(min(count, n)):
        copy_vector(V[c], scratch.A[c], n)
    return min(count, int(n))


@kernel
def pull_back(step: Step, p: int, origins: Vector, scratch: Scratch) -> None:
    """Turn p + n rows of scratch.W over [rest, x_new | z] into a triangle over [w, x | z], by x_new = F x + G' w.

    The noise vectors are in scratch.A, and `origins` says which of w and x the rest are.
    """
    n, W, M, row = step.n, scratch.W, scratch.V, local()
    elimination.equations(step, scratch.A, p, M)
    for i in range(p + n):
        copy_vector(W[i], row, p + n)
        clear(W[i], p + n)
        for c in range(p):
            W[i, int(origins[c])] = row[c]
        for j in range(n):
            if row[p + j] != 0.0:
                add_scaled(W[i], row[p + j], M[j], p + n)
    triangularise(W, p + n, p + n, p + n + 1)


@kernel
def _step_back(trace: Trace, row: int, later: int, room: Room) -> None:
    """Join the later epoch's smoothed root to the equations that the time update set aside, and eliminate again."""
    step, root, W, origins = room.step, trace.smoothed.root, room.form.W, local()
    n, p = step.n, fewest_noises(step, trace.jump[later], room.form)
    elimination.eliminate(trace.S[row], trace.s[row], step, p, room.form, origins)
    for i in range(n):
        for j in range(n):
            W[p + i, p + j] = root.S[i, j]
        W[p + i, p + n] = root.s[i] + dot(root.S[i], trace.change[later], n)
    pull_back(step, p, origins, room.form)
    elimination.keep_root(W, p, n, root.S, root.s)


@routine
def root_step(trace: Trace, row: int, later: int, known: int, singular: bool, room: Room) -> None:
    """Smooth one row, given what is `known` of the row `later` and the step to it in room.step.

    Writes the root, its covariance, the change and, unless the root is `singular`, the factors of trace.smoothed.
    """
    smoothed, system = trace.smoothed, room.form.triangle
    n, root = room.step.n, smoothed.root
    if known == NOTHING or known == EQUATIONS:
        copy_matrix(trace.S[row], root.S, n)
        copy_vector(trace.s[row], root.s, n)
        for i in range(n if known == EQUATIONS else 0):
            copy_vector(smoothed.B[i], smoothed.change, n)
            add_equation(root.S, root.s, n, smoothed.change, smoothed.z[i])
    else:
        if known == FACTORS:
            information.root_from_factors(smoothed.factors.U, smoothed.factors.d, 0, n, root.S)
            for i in range(n):
                root.s[i] = dot(root.S[i], smoothed.change, n)
        if room.step.dt > 0.0 or has_jump(trace, later):
            _step_back(trace, row, later, room)
        else:
            for i in range(n):
                root.s[i] += dot(root.S[i], trace.change[later], n)
    for i in range(n):  # a state that had no prior, and that the step forgot
        singular |= root.S[i, i] == 0.0
    invert_root(root, n, singular, room.form)
    information.backward(system, n, 0, smoothed.change)
    gram(room.form.W, system.rank, n, smoothed.P)
    information.mark_undetermined(system, 0, smoothed.P)
    root.standing.rank = system.rank
    if system.rank == n:
        factor_rows(room.form.W, n, smoothed.factors)
