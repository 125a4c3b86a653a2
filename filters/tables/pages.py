"""Memory for estimates, in huge pages where that pays.

Faulting in ordinary pages takes half as long as a small filter does to fill them. numpy asks for huge ones for
an array of 4 MB or more, so shorter columns are cut from a block of that size, which lasts as long as any of them.
"""

from __future__ import annotations

import math
import threading
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_HUGE = 4 << 20
_LARGEST = 64 << 20  # from here on, each column that matters is long enough by itself
_SHARED = 16 << 20


class _Arena:
    """Hands out arrays from large blocks."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._rest = np.empty(0, np.uint8)

    def __call__(self, shape: tuple[int, ...], dtype: DTypeLike = float) -> NDArray[Any]:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size > len(self._rest):
            self._rest = np.empty(max(size, self._size), np.uint8)
        array, self._rest = np.ndarray(shape, dtype, self._rest), self._rest[size:]
        return array


class _Thread(threading.local):
    arena: _Arena | None = None


_THREAD = _Thread()


def share_pages() -> None:
    """Let all the runs of this thread share blocks. It is for a thread whose results are all kept."""
    _THREAD.arena = _Arena(_SHARED)


def allocate(*columns: tuple[tuple[int, ...], np.dtype[Any], bool]) -> list[NDArray[Any]]:
    """The columns of one run, from each one's shape, its type, and whether it will be written. If not, it is zero."""
    size = sum([math.prod(shape) * dtype.itemsize for shape, dtype, written in columns if written])
    empty = _Arena(size) if _HUGE <= size <= _LARGEST else _THREAD.arena or np.empty
    return [empty(shape, dtype) if written else np.zeros(shape, dtype) for shape, dtype, written in columns]
