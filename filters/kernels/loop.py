"""The epoch loop: predict, linearise, test, update, report. Every estimate comes from here.

It runs from epoch w.now.k, and returns with w.now.signal when it is done or needs Python: to refuse an
epoch, to find a fix, or to hand a now determined state to the model's own form.
"""

from __future__ import annotations

import math

from navfilter.filters.kernels import quality
from navfilter.filters.kernels.factors import clear, copy_matrix, copy_vector
from navfilter.filters.kernels.geodesy import locate
from navfilter.filters.kernels.navigation import navigate, no_navigation
from navfilter.filters.kernels.records import (
    ADRIFT,
    BACKWARDS,
    BLIND,
    COASTING,
    DETERMINED,
    DONE,
    FIXED,
    INACCURATE,
    LOST,
    NEEDS_FIX,
    NO_FIX,
    OVERFLOW,
    RUNNING,
    SEEKING,
    STARTING,
    TOO_LONG,
    TRACKING,
    UNASKED,
    WINDOW,
)
from navfilter.filters.kernels.update import skip, update
from navfilter.filters.kernels.work import Work
from navfilter.filters.native import call, inline, kernel, routine


@inline
def _predict(w: Work) -> None:
    head, now = w.head, w.now
    now.dt = w.t[now.k] - head.t  # NaN at the first epoch of a track that has no time yet
    if now.dt < 0.0:
        now.signal = BACKWARDS
    elif now.dt > w.max_step:
        now.signal = TOO_LONG
    else:
        head.t = w.t[now.k]
        if now.dt > 0.0 and head.phase != SEEKING:
            call(w.transition, w)
            copy_vector(w.ahead, w.x, w.n)
            call(w.propagate, w)


@inline
def _needs_fix(w: Work) -> bool:
    head = w.head
    if w.now.answer != UNASKED or w.bounds[w.now.k + 1] == w.bounds[w.now.k]:
        return False
    if head.phase == RUNNING and w.restart and w.order > 0 and 0.0 < 4.0 * head.pace < head.t - head.t_used:
        quality.check_gap(w)
    if head.phase == RUNNING and not head.due:
        return False
    head.wait -= 1
    return bool(head.wait < 0)


@kernel
def _hold(w: Work) -> None:
    """An epoch with nothing to compare its observations with. They wait in the window for a fix."""
    k = w.now.k
    for j in range(w.bounds[k], w.bounds[k + 1]):
        skip(w, j, NO_FIX)
    clear(w.corrections[k], w.n)
    w.outcomes[k].nis, w.outcomes[k].dof = math.nan, 0
    if w.head.trouble > 0 or w.bounds[k + 1] > w.bounds[k]:
        w.head.trouble = min(w.head.trouble + 1, WINDOW)


@kernel
def _report_nothing(w: Work) -> None:
    k = w.now.k
    for i in range(w.n):
        w.states[k, i] = w.corrections[k, i] = math.nan
        for j in range(w.n):
            w.covariances[k, i, j] = math.nan
    no_navigation(w.navigation[k])


@inline
def _report(w: Work, used: int) -> int:
    """Write the state, its covariance and what follows from them. Returns the status."""
    n, k, head, now = w.n, w.now.k, w.head, w.now
    copy_vector(w.x, w.states[k], n)
    call(w.covariance, w)
    P, known = w.covariances[k], True
    for i in range(n):
        if now.marks & BLIND and P[i, i] == math.inf:
            known &= i >= w.motion
        elif not (abs(w.x[i]) < 1e140 and abs(P[i, i]) < 1e280):
            now.signal = OVERFLOW
    if len(w.trace_S) > 0:
        call(w.trace, w)
        copy_matrix(w.U, w.trace_S[k], n)
        copy_vector(w.d, w.trace_s[k], n)
    if not known:
        no_navigation(w.navigation[k])
        return STARTING
    if w.order > 0:
        navigate(w, w.x, P, w.navigation[k])
    if used > 0:
        if head.t != head.t_used:
            head.pace, head.t_used = head.t - head.t_used, head.t
        head.spread = 0.0
        for i in range(w.axes):
            head.spread += P[i, i]
    if head.phase == ADRIFT or head.lost:
        return LOST
    return TRACKING if used > 0 else COASTING


@routine
def run(w: Work) -> None:
    head, now = w.head, w.now
    now.signal = DONE
    while now.k < len(w.t):
        outcome = w.outcomes[now.k]
        _predict(w)
        if now.signal == DONE and _needs_fix(w):
            now.signal = NEEDS_FIX
        if now.signal != DONE:
            return
        used = 1
        if now.answer != FIXED:
            outcome.back = 0
        if head.phase == RUNNING and now.answer != FIXED:
            used = update(w)
            head.settle -= used > 0 and head.settle > 0
        else:
            if now.answer != FIXED:  # a fix comes with its observations' results already written
                _hold(w)
                used = 0
            if head.phase != SEEKING:
                locate(w, w.x)
        if outcome.dof > 0:
            head.nis += outcome.nis
            head.dof += outcome.dof
        else:
            outcome.nis = math.nan
        quality.account(w)
        if head.phase == SEEKING:
            _report_nothing(w)
            outcome.status = STARTING
        else:
            outcome.status = _report(w, used)
        if now.signal != DONE:
            return
        head.starting += outcome.status == STARTING
        head.tracking += outcome.status == TRACKING
        head.coasting += outcome.status == COASTING
        head.lost_epochs += outcome.status == LOST
        head.inaccurate += now.marks & INACCURATE
        outcome.marks = now.marks
        now.k, now.answer, now.marks = now.k + 1, UNASKED, 0
        if head.borrowed and head.rank == w.n:
            now.signal = DETERMINED
            return
