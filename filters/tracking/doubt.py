"""What a track keeps beside its own filter: a rival hypothesis, and notes of the events that it raises."""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np

from navfilter.filters.epoch.system import Findings
from navfilter.filters.forms.base import STANDING, Gaussian
from navfilter.filters.native import FloatVar, IntVar, Items, Shape, Square, Struct, inline, kernel, record
from navfilter.filters.rows import copy_matrix, copy_vector

MAX_CONTESTED = 128  # states, up to which a track may have a rival

# Whether there is a rival, and for how many epochs there has been. Its log odds against the track are in its standing.
CONTEST = record("", "alive age")

# An event of epoch k, as one of the marks, with a position or a size.
NOTE = record("a b c", "k mark")
NOTES = 1024
Notes = Annotated[Any, Items(NOTE, 1), Shape(lambda _: (NOTES,))]


def rival_fields(n: int) -> list[tuple[Any, ...]]:
    """The rival's part of a memory, as the fields of a record. n is 0 for a model that never has one."""
    arrays = [(name, np.float64, shape) for name, shape in (("x", (n,)), ("S", (n, n)), ("s", (n,)))]
    return [("contest", CONTEST, (1,)), ("standing", STANDING, (1,)), *arrays]


class Doubt(Struct):
    contest: Annotated[Any, Items(CONTEST, 0)]
    rival: Gaussian
    findings: Findings  # the rival's

    prior: Gaussian  # of the update that is being checked
    P: Square  # the covariance after it
    bent: IntVar  # whether it was made again for a large curvature, and had fitted badly without
    inflation: (
        FloatVar  # the largest factor by which curvature has raised a variance since the rival's update began
    )
    covered: IntVar  # whether P is that of the track's own filter, as it now is

    notes: Notes
    noted: IntVar


@inline
def copy_gaussian(source: Gaussian, target: Gaussian) -> None:
    """target = source, but for its weight."""
    copy_vector(source.x, target.x, source.n)
    copy_matrix(source.S, target.S, source.n)
    copy_vector(source.s, target.s, source.n)
    target.standing.rank = source.standing.rank


@kernel
def note(doubt: Doubt, findings: Findings, k: int, mark: int, a: float, b: float, c: float) -> None:
    """Mark epoch k, and keep the numbers of its event for Python."""
    findings.outcome.marks |= mark
    entry = doubt.notes[doubt.noted]
    entry.k, entry.mark, entry.a, entry.b, entry.c = k, mark, a, b, c
    doubt.noted += 1
