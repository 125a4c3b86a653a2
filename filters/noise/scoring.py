"""Recursive Fisher scoring of one candidate: after some readings, log values += information^-1 score.

The information forgets. Its memory is a third of the readings so far, since the first were scored at poor values,
and at most MEMORY.
"""

from __future__ import annotations

import math

from navfilter.filters.factors import invert
from navfilter.filters.motion.step import FACTORS
from navfilter.filters.native import inline, kernel, local
from navfilter.filters.noise.lanes import packed
from navfilter.filters.noise.structs import (
    GROWTH,
    LASTING,
    MEDIAN,
    POSITIVE,
    SIGMA,
    SPREAD,
    SYMMETRIC,
    TAU,
    Candidate,
    Noise,
    NoiseModel,
)
from navfilter.filters.rows import clear, copy_vector, dot

MEMORY = 3000.0  # readings
STRIDE = 0.3  # the most that one step changes a logarithm
RIDGE = 3.0
SMALLEST, LARGEST = 1e-4, 1e9  # times a sigma's start
UNSEEN = 1e-4  # information for each reading, below which a noise is not lowered: it could not come back
BLOCK, EARLY = 16, 256  # readings in one test of the level, and in all of them
LOG_MEAN, LOG_SIGMA = -1.2704, 2.2214  # of the logarithm of a chi-square with one degree of freedom
ALARM = 4.0  # a running mean of d, capped at 9, beyond which most sources disagree with the prediction

# The time constant of a lasting error, in intervals between a source's readings. A shorter one is white noise.
SHORTEST, USUAL, LONGEST = 3.0, 20.0, 3000.0


@kernel
def _add(candidate: Candidate, row: int, column: int, lower: float, upper: float, ridge: float) -> None:
    standing = candidate.standing
    if standing.count < len(candidate.parameters):
        parameter = candidate.parameters[standing.count]
        parameter.row, parameter.column, parameter.ridge = row, column, ridge
        parameter.lower, parameter.upper = math.log(lower), math.log(upper)
        standing.count += 1
        copy_vector(candidate.x[0], candidate.x[standing.count], len(candidate.x[0]))
        copy_vector(candidate.P[0], candidate.P[standing.count], len(candidate.P[0]))


@kernel
def enlist(model: NoiseModel, noise: Noise, candidate: Candidate, row: int) -> None:
    """Begin to learn the sigma of a group that has been heard and, if it is the main one, its lasting error."""
    values, form, sigma = candidate.values[row], candidate.standing.form, noise.values[row, SIGMA]
    values[SIGMA], pace = sigma, noise.progress.pace
    _add(candidate, row, SIGMA, SMALLEST * sigma, LARGEST * sigma, RIDGE)
    if row != noise.contest.main or not (form == SYMMETRIC or form == POSITIVE):
        return
    if not model.groups[row - 1].lengthens:
        form = SYMMETRIC
    size = LASTING if form == SYMMETRIC else MEDIAN
    values[size], values[TAU] = sigma, USUAL * pace
    _add(candidate, row, size, SMALLEST * sigma, LARGEST * sigma, RIDGE)
    _add(candidate, row, TAU, SHORTEST * pace, LONGEST * pace, RIDGE)
    if form == POSITIVE:  # with a smaller spread it would be a symmetric error and an offset
        _add(candidate, row, SPREAD, 0.8, 2.0, 10.0 * RIDGE)
        _add(candidate, row, GROWTH, 1.0, math.exp(2.5), 2.0 * RIDGE)


@inline
def is_amplitude(model: NoiseModel, row: int, column: int) -> bool:
    """Whether a value is the standard deviation of some noise."""
    return bool(column != model.damping if row == 0 else column <= MEDIAN)


@inline
def _move(candidate: Candidate, p: int, change: float) -> None:
    parameter = candidate.parameters[p]
    value = math.log(candidate.values[parameter.row, parameter.column]) + change
    candidate.values[parameter.row, parameter.column] = math.exp(
        min(max(value, parameter.lower), parameter.upper)
    )


@kernel
def forget(candidate: Candidate, kept: float) -> None:
    """Keep this share of the information."""
    candidate.standing.memory *= kept
    for p in range(len(candidate.score)):
        for c in range(p + 1):
            candidate.information[p, c] *= kept


@kernel
def relevel(model: NoiseModel, candidate: Candidate, moving: int) -> bool:
    """Scale all noise at once, if the mean of log d over a block is four sigma off. Says whether it did.

    A start may be wrong by orders of magnitude, which scoring would take thousands of readings to cross.
    """
    standing = candidate.standing
    count = standing.seen - standing.leveled
    if count < BLOCK or standing.seen > EARLY:
        return False
    excess, standing.level, standing.leveled = standing.level / count - LOG_MEAN, 0.0, standing.seen
    if excess * excess * count < (4.0 * LOG_SIGMA) ** 2 or (excess < 0.0 and not model.all_learned):
        return False
    change = max(0.5 * excess, -1.5)
    for p in range(standing.count):
        if is_amplitude(model, candidate.parameters[p].row, candidate.parameters[p].column):
            _move(candidate, p, change)
    factor = math.exp(change)
    for lane in range(len(candidate.P)):
        for i in range(len(candidate.x[0])):
            for j in range(min(i + 1, moving)):
                candidate.P[lane, packed(i, j)] *= factor * factor if i < moving else factor
    clear(candidate.score, standing.count)
    standing.alarm, standing.stepped = 1.0, standing.seen
    return True


@kernel
def take_step(model: NoiseModel, noise: Noise, candidate: Candidate) -> None:
    """Move the values, if enough readings have come since the last step."""
    standing, bench, count = candidate.standing, noise.bench, candidate.standing.count
    new, alarmed = standing.seen - standing.stepped, standing.alarm > ALARM
    if new < (4 if alarmed else min(4 + (standing.seen >> 6), 32)):
        return
    standing.stepped, standing.memory = standing.seen, standing.memory + new
    for p in range(count):
        for c in range(p + 1):
            bench.A[p, c] = bench.A[c, p] = candidate.information[p, c]
        bench.A[p, p] += candidate.parameters[p].ridge

    change, largest = local(), STRIDE
    solved = invert(bench.A, count, bench.B, bench.C)
    for p in range(count):
        change[p] = dot(bench.B[p], candidate.score, count) if solved else 0.0
        largest = max(largest, abs(change[p]))
    for p in range(count):
        parameter, step = candidate.parameters[p], change[p] * STRIDE / largest
        if is_amplitude(model, parameter.row, parameter.column):
            if step < 0.0 and candidate.information[p, p] < UNSEEN * standing.memory:
                step = 0.0
            if (
                alarmed
                and parameter.row == 0
                and parameter.column < FACTORS - 2
                and candidate.values[0, parameter.column] < 1.0
            ):
                step = STRIDE  # something at rest has begun to move: back towards the cautious start
            if parameter.row > 0 and parameter.column == MEDIAN:
                values = candidate.values[parameter.row]
                # From far below, it would return too slowly when walls come.
                if values[MEDIAN] < values[SIGMA]:
                    step = max(step, 0.1 * STRIDE)
        elif parameter.row == 0:
            if alarmed and candidate.values[0, parameter.column] * noise.progress.pace > 0.5:
                step = -STRIDE  # and its velocity lasts
        elif parameter.column == TAU and parameter.row > 0:
            parameter.lower = math.log(SHORTEST * noise.progress.pace)
            parameter.upper = math.log(LONGEST * noise.progress.pace)
        if math.isfinite(step):
            _move(candidate, p, step)
    clear(candidate.score, count)
    span = min((standing.seen + 30.0) / 3.0, MEMORY)
    forget(candidate, 0.8 if alarmed else math.exp(-new / span))
