"""One step of Rauch, Tung and Striebel's smoother, on U-D factors.

Gram-Schmidt on the joint factor of x_k and x_k+1 splits x_k into C x_k+1 and an independent rest. So

    P_k|N = P_rest + C P_k+1|N C'

is a sum of factors: nothing is subtracted or inverted, and a singular Q or P needs no special case.
"""

from __future__ import annotations

from navfilter.filters.factors import gram_schmidt, orthogonalise, rank_one
from navfilter.filters.forms.base import Scratch
from navfilter.filters.motion.step import Step, advance_all, append_noise
from navfilter.filters.native import Matrix, Vector, inline, kernel, local
from navfilter.filters.rows import clear, copy_vector
from navfilter.filters.smoothing.trace import Smoothed, noises_of

ROUNDING = 1e-28  # a conditional variance this small beside the whole one is a true zero


@inline
def step_back(U: Matrix, d: Vector, step: Step, jump: Vector, smoothed: Smoothed, scratch: Scratch) -> None:
    """Smooth the epoch with the filtered factors U and d, from which `step` and `jump` lead to the one in `smoothed`.

    smoothed.change comes in as that epoch's smoothed minus predicted state.
    """
    n, W, later, weights, variances = step.n, scratch.W, smoothed.factors, local(), local()
    # Rows of [x_k | x_k+1]. The smoothed factor and state go along without weight, to be multiplied by -C.
    advance_all(step, U, scratch.V, scratch.A)
    for j in range(n):
        for i in range(n):
            W[j, i], W[j, n + i] = U[j, i], scratch.V[j, i]
            W[n + j, i], W[n + j, n + i] = 0.0, later.U[j, i]
            W[2 * n, j], W[2 * n, n + j] = 0.0, smoothed.change[j]
        weights[j], weights[n + j], weights[2 * n] = d[j], 0.0, 0.0
    count = 2 * n + 1
    for c in range(noises_of(step, jump, scratch.V, 0)):
        for i in range(n):
            W[count, i], W[count, n + i] = 0.0, scratch.V[c, i]
        weights[count] = 1.0
        count += 1
    clear(variances, n)
    for c in range(count):
        for j in range(n):
            variances[j] += weights[c] * W[c, n + j] * W[c, n + j]
    for j in range(n - 1, -1, -1):
        orthogonalise(W, weights, count, n + j, ROUNDING * variances[j] + 1e-300, local())
    for j in range(n):
        weights[n + j], smoothed.change[j] = later.d[j], -W[2 * n, j]
    gram_schmidt(W, weights, count, later.U, later.d, n)


@kernel
def undo_jumps(jump: Vector, mean: Vector, smoothed: Smoothed) -> None:
    """Carry the smoothed estimate back over an epoch's jumps, of which nothing earlier is known."""
    n, unit = len(smoothed.x), local()
    for i in range(n):
        smoothed.x[i] -= mean[i]
        if jump[i] > 0.0:
            clear(unit, n)
            unit[i] = 1.0
            rank_one(smoothed.factors.U, smoothed.factors.d, n, jump[i], unit)


@kernel
def predict_back(step: Step, smoothed: Smoothed, scratch: Scratch) -> None:
    """Carry the smoothed estimate along a backward `step`, to an epoch that had none of its own."""
    n, factors, weights = step.n, smoothed.factors, local()
    copy_vector(step.ahead, smoothed.x, n)
    advance_all(step, factors.U, scratch.W, scratch.A)
    count = append_noise(step, scratch.W, n)
    for c in range(count):
        weights[c] = factors.d[c] if c < n else 1.0
    gram_schmidt(scratch.W, weights, count, factors.U, factors.d, n)
