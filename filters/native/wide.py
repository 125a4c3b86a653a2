"""Several numbers at a time, in the processor's vector registers: eight of a long row, or a whole row of four.

They take +, -, * and /, with each other or with a number. Each lane is rounded as a lone number would be. The
bodies here are what the functions do when run as Python.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from navfilter.filters.native.struct import Vector

LANES = 8
Wide = Any


def is_quad(n: int) -> bool:
    """Whether n is 4, in the build for four states. Only that one knows it without a test."""
    return False


def wide_zero() -> Wide:
    """Zero in each of LANES lanes."""
    return np.zeros(LANES)


def wide_of(numbers: tuple[float, ...]) -> Wide:
    """A lane for each of these."""
    return np.array(numbers, float)


def wide_load(source: Vector, start: int) -> Wide:
    """source[start : start + LANES]."""
    return source[np.arange(start, start + LANES)]


def quad_load(source: Vector, start: int) -> Wide:
    """source[start : start + 4]."""
    return source[np.arange(start, start + 4)]


def wide_store(target: Vector, start: int, values: Wide) -> None:
    """Write the lanes to target, from `start` on."""
    target[np.arange(start, start + len(values))] = values
