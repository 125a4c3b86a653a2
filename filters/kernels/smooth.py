"""The backward pass over a filtered run: Rauch, Tung and Striebel's smoother, on U-D factors.

Gram-Schmidt on the joint factor of x_k and x_k+1 splits x_k into C x_k+1 and an independent rest. So

    P_k|N = P_rest + C P_k+1|N C'

is a sum of factors: nothing is subtracted or inverted, and a singular Q or P needs no special case. Epochs
that were filtered in information form go through the square-root information smoother instead.

Between epochs, w.U and w.d carry the smoothed factors, w.step the smoothed minus the filtered state, and
w.saved_s the smoothed state.
"""

from __future__ import annotations

import math

from navfilter.filters.forms.srif import BEGIN, CONTINUE, CONVERT
from navfilter.filters.kernels.dynamics import advance_all, append_noise
from navfilter.filters.kernels.factors import (
    clear,
    copy_matrix,
    copy_vector,
    expand,
    gram_schmidt,
    orthogonalise,
)
from navfilter.filters.kernels.records import BLIND, FRESH, LOST, ROOTED
from navfilter.filters.kernels.work import Work
from navfilter.filters.native import Vector, call, inline, kernel, routine

ROUNDING = 1e-28  # a conditional variance this small beside the whole one is a true zero


@inline
def _transition(w: Work, k: int, x: Vector, dt: float) -> None:
    """The step between epochs k and k + 1."""
    w.now.k, w.now.dt = k + 1, dt
    if dt != 0.0:
        copy_vector(x, w.x, w.n)
        call(w.transition, w)
    w.now.k = k


@inline
def _step_back(w: Work, k: int) -> None:
    n, W, weights = w.n, w.W, w.weights
    for i in range(n):
        w.step[i] += w.corrections[k + 1, i]
    if w.now.dt == 0.0:
        return
    # Rows of [x_k | x_k+1]. The smoothed factor and state ride along without weight, to be multiplied by -C.
    advance_all(w, w.trace_S[k], w.T, w.A)
    for j in range(n):
        for i in range(n):
            W[j, i], W[j, n + i] = w.trace_S[k, j, i], w.T[j, i]
            W[n + j, i], W[n + j, n + i] = 0.0, w.U[j, i]
            W[2 * n, j], W[2 * n, n + j] = 0.0, w.step[j]
        weights[j], weights[n + j], weights[2 * n] = w.trace_s[k, j], 0.0, 0.0
    count = 2 * n + 1
    for c in range(append_noise(w, w.A, 0)):
        for i in range(n):
            W[count, i], W[count, n + i] = 0.0, w.A[c, i]
        weights[count] = 1.0
        count += 1
    clear(w.b, n)
    for c in range(count):
        for j in range(n):
            w.b[j] += weights[c] * W[c, n + j] * W[c, n + j]
    for j in range(n - 1, -1, -1):
        orthogonalise(W, weights, count, n + j, ROUNDING * w.b[j] + 1e-300, w.a)
    for j in range(n):
        weights[n + j], w.step[j] = w.d[j], -W[2 * n, j]
    gram_schmidt(W, weights, count, w.U, w.d, n)


@kernel
def _predict_back(w: Work) -> None:
    """Carry the smoothed estimate back to an epoch that had none of its own."""
    if w.now.dt != 0.0:
        copy_vector(w.ahead, w.saved_s, w.n)
        advance_all(w, w.U, w.W, w.A)
        count = append_noise(w, w.W, w.n)
        for c in range(count):
            w.weights[c] = w.d[c] if c < w.n else 1.0
        gram_schmidt(w.W, w.weights, count, w.U, w.d, w.n)


@kernel
def _smooth(w: Work, first: int, last: int, every: bool) -> None:
    """Smooth from epoch `last` back to `first`, and write the results of every epoch or only of `first`."""
    n, now = w.n, w.now
    carried = broken = was_rooted = False
    end = overruled = last  # the newest epoch of this unbroken stretch; the oldest that its fix explains
    for k in range(last, first - 1, -1):
        outcome = w.outcomes[k]
        rooted, empty = outcome.marks & ROOTED != 0, math.isnan(w.states[k, 0])
        dt = w.t[k + 1] - w.t[k] if carried else 0.0
        filling = carried and broken and (empty or outcome.status == LOST or k >= overruled)
        if filling and w.order > 0 and not w.outcomes[end].marks & BLIND:
            _transition(w, k, w.saved_s, -dt)
            _predict_back(w)
            rooted = False
        elif empty:
            carried = False
        else:
            linked = carried and not broken
            if linked:
                _transition(w, k, w.states[k], dt)
            else:
                end, now.k, now.rank = k, k, 0 if outcome.marks & BLIND else n
            if rooted:
                now.answer = (CONTINUE if was_rooted else CONVERT) if linked else BEGIN
                call(w.root_step, w)
            elif linked:
                _step_back(w, k)
            else:
                copy_matrix(w.trace_S[k], w.U, n)
                copy_vector(w.trace_s[k], w.d, n)
                clear(w.step, n)
            for i in range(n):
                w.saved_s[i] = w.states[k, i] + w.step[i]
            overruled = k - outcome.back
            carried, broken, was_rooted = True, outcome.marks & FRESH != 0, rooted
        if every or k == first:
            P = w.smoothed_covariances[k]
            if not carried:
                copy_vector(w.states[k], w.smoothed_states[k], n)
                copy_matrix(w.covariances[k], P, n)
                continue
            copy_vector(w.saved_s, w.smoothed_states[k], n)
            if rooted:
                copy_matrix(w.saved_S, P, n)
            else:
                expand(w.U, w.d, n, P)
                for i in range(n if w.outcomes[end].marks & BLIND else 0):
                    if w.covariances[end, i, i] == math.inf:
                        P[i, i] = math.inf


@routine
def smooth(w: Work) -> None:
    """With no w.now.lag, smooth the whole run. Else smooth each epoch from w.now.first on over that many more."""
    lag, last = w.now.lag, len(w.t) - 1
    for k in range(w.now.first, last - lag + 1 if lag else 1):
        _smooth(w, k, k + lag if lag else last, lag == 0)
