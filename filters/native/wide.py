"""Eight numbers at a time, in the processor's vector registers, for the products of large matrices.

Each lane is rounded as a lone number would be. The bodies here are what the functions do when run as Python.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from navfilter.filters.native.struct import Vector

LANES = 8
Wide = Any


def wide_zero() -> Wide:
    """Zero in every lane."""
    return np.zeros(LANES)


def wide_load(source: Vector, start: int) -> Wide:
    """source[start : start + LANES]."""
    return source[np.arange(start, start + LANES)]


def wide_store(target: Vector, start: int, values: Wide) -> None:
    """target[start : start + LANES] = values."""
    target[np.arange(start, start + LANES)] = values


def wide_add_scaled(total: Wide, factor: float, values: Wide) -> Wide:
    """total + factor values."""
    return total + factor * values
