"""The time update of information, with no inverse of F.

A step has the unknowns y = [w | x]: p unit noises, and the old states. It ties them to the new states by
x_new = M y, with M = [G' | F]. Each of these equations is solved for the unknown that spreads its new state most,
and that is put into the information. The p unknowns that are left are then eliminated.

Over a short step the pivots are the old states, as in Bierman VI.2. A state that a long step has forgotten is
pivoted on its noise instead, so nothing is divided by its decay. Constant biases keep their rows of the root, and
take no part in the pivoting (Bierman VII.2).
"""

from __future__ import annotations

import math

from navfilter.filters.factors import invert, reflect
from navfilter.filters.forms.base import Scratch
from navfilter.filters.motion.step import Step
from navfilter.filters.native import Matrix, Vector, kernel, local
from navfilter.filters.rows import add_scaled, clear, copy_vector

# A decaying state with no noise gains information without bound. These limits keep its squares finite.
LEAST_SIGMA = 1e-140
LEAST_VARIANCE = 1e-200


@kernel
def refused(step: Step, scratch: Scratch) -> bool:
    """Whether the epoch brought a singular F. The information forms refuse that, as they do in a model."""
    return step.given != 0 and not invert(step.F, step.moving, scratch.A, scratch.V)


@kernel
def equations(step: Step, noises: Matrix, p: int, M: Matrix) -> int:
    """Write M for these p noise vectors. Returns its rows: the later states are constant over the step."""
    lead = step.moving
    for i in range(step.n):
        clear(M[i], p + step.n)
        for c in range(p):
            M[i, c] = noises[c, i]
            if noises[c, i] != 0.0:
                lead = max(lead, i + 1)
        for j in range(step.moving if i < step.moving else 0):
            M[i, p + j] = step.F[i, j]
        if i >= step.moving:
            M[i, p + i] = step.decay[i]
    return int(lead)


@kernel
def substitute(W: Matrix, first: int, stop: int, pivot: int, place: int, solved: Vector, width: int) -> None:
    """In rows first..stop-1, move column `pivot` to `place`, and put solved' y in the place of its unknown."""
    for i in range(first, stop):
        share = W[i, pivot]
        W[i, pivot] = W[i, place]
        W[i, place] = 0.0
        if share != 0.0:
            add_scaled(W[i], share, solved, width)


@kernel
def solve_equation(M: Matrix, i: int, p: int, lead: int, squares: Vector, solved: Vector) -> int:
    """Solve equation i for one unknown, whose column is returned. x_new[i] becomes the unknown of column p + i.

    `squares` is the diagonal of the information. An unknown that has none is preferred to any other.
    """
    place, width = p + i, p + lead
    pivot, spread, free = place, 0.0, False
    for c in range(width):
        if M[i, c] != 0.0 and not p <= c < place:
            unknown = squares[c] <= 0.0
            share = abs(M[i, c]) if unknown else abs(M[i, c]) / math.sqrt(squares[c])
            if (unknown and not free) or (unknown == free and share > spread):
                pivot, spread, free = c, share, unknown
    size = M[i, pivot]
    if spread < LEAST_SIGMA:
        size = LEAST_SIGMA * (math.sqrt(squares[pivot]) if squares[pivot] > 0.0 else 1.0)
    M[i, pivot] = M[i, place]
    for c in range(width):
        solved[c] = -M[i, c] / size
    solved[place] = 1.0 / size
    substitute(M, i + 1, lead, pivot, place, solved, width)
    return int(pivot)


@kernel
def stack(R: Matrix, z: Vector, n: int, p: int, W: Matrix) -> None:
    """W = [I 0 | 0; 0 R | z], with p rows for the noises."""
    for i in range(p + n):
        clear(W[i], p + n + 1)
        if i < p:
            W[i, i] = 1.0
        else:
            for j in range(n):
                W[i, p + j] = R[i - p, j]
            W[i, p + n] = z[i - p]


@kernel
def _square(W: Matrix, count: int, column: int) -> float:
    total = 0.0
    for i in range(count):
        total += W[i, column] * W[i, column]
    return total


@kernel
def eliminate(
    R: Matrix, z: Vector, step: Step, p: int, scratch: Scratch, origins: Vector
) -> tuple[int, float]:
    """Triangularise [rest, x_new | z] in scratch.W, given R x = z and p noise vectors in scratch.A.

    Writes the place in y of each of the p unknowns of the rest. Returns how many directions that had no
    information the step forgets altogether, which is what the rank gains; and the smallest share of a new state's
    spread that the earlier new states left unexplained, whose inverse is the loss of precision.
    """
    n, W, M, squares, solved = step.n, scratch.W, scratch.V, local(), local()
    lead, spreads, kept = equations(step, scratch.A, p, M), local(), 1.0
    stack(R, z, n, p, W)
    for c in range(p + lead):
        origins[c], squares[c] = c, _square(W, p + lead, c)
    for i in range(lead):
        spreads[i] = 0.0
        for c in range(p + lead):
            if squares[c] > 0.0:
                spreads[i] = max(spreads[i], M[i, c] * M[i, c] / squares[c])
    for i in range(lead):
        for c in range(p + lead):
            if i > 0 and (M[i, c] != 0.0 or c == p + i):
                squares[c] = _square(W, p + lead, c)
        pivot = solve_equation(M, i, p, lead, squares, solved)
        if squares[pivot] > 0.0 and spreads[i] > 0.0:
            kept = min(kept, (1.0 / solved[p + i]) ** 2 / squares[pivot] / spreads[i])
        substitute(W, 0, p + lead, pivot, p + i, solved, p + lead)
        origins[pivot] = origins[p + i]
    count = p + n
    for j in range(p + n):
        reflect(W, j, count, p + n + 1)
        if j < p and W[j, j] == 0.0:  # no equation has this unknown, so it must not use one up
            copy_vector(W[j], W[count], p + n + 1)
            clear(W[j], p + n + 1)
            count += 1
    return int(count - p - n), math.sqrt(kept)


@kernel
def keep_root(W: Matrix, p: int, n: int, R: Matrix, z: Vector) -> None:
    """Take a root and its right-hand side from W, after p rows and columns."""
    for i in range(n):
        for j in range(n):
            R[i, j] = W[p + i, p + j]
        z[i] = W[p + i, p + n]


@kernel
def near_overflow(W: Matrix, first: int, n: int) -> bool:
    """Whether the root in n rows and columns of W, from `first`, needs noise of LEAST_VARIANCE in each state."""
    largest = 0.0
    for i in range(first, first + n):
        for j in range(i, first + n):
            largest = max(largest, abs(W[i, j]))
    return largest * math.sqrt(LEAST_VARIANCE) > 1e-10
