"""Array types, and the checks that turn a user's lists into arrays."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from navfilter.filters.errors import FilterError

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = Any  # a numpy array or a scipy sparse array

EPS = float(np.finfo(float).eps)
MAX_CELLS = 2_000_000  # numbers in one dense matrix


def invalid(message: str, path: str | None = None) -> FilterError:
    """The error for a problem that cannot be used as it is stated."""
    return FilterError("invalid_problem", message, path)


def too_large(message: str, path: str | None = None) -> FilterError:
    """The error for a problem that is over a limit."""
    return FilterError("too_large", message, path)


def listing(names: Sequence[str]) -> str:
    """Names for a message, cut short if there are many."""
    return ", ".join(names[:30]) + (f" and {len(names) - 30} more" if len(names) > 30 else "")


def vector(values: float | Sequence[float], size: int, path: str) -> Array:
    """`size` values, from as many or from one number that stands for all."""
    array = np.asarray(values, dtype=float)
    if array.ndim and array.shape != (size,):
        raise invalid(f"needs {size} values; got {len(array)}", path)
    return np.broadcast_to(array, size).copy()


def matrix(rows: Sequence[Sequence[float]], height: int | None, width: int | None, path: str) -> Array:
    """A rectangular matrix. A size of None is taken from the rows themselves."""
    if height is not None and len(rows) != height:
        raise invalid(f"needs {height} rows; got {len(rows)}", path)
    if width is None:
        width = len(rows[0]) if rows else 0
    check_cells(len(rows), width, path)
    for i, row in enumerate(rows):
        if len(row) != width:
            raise invalid(f"each row needs {width} values; this one has {len(row)}", f"{path}.{i}")
    return np.array(rows, dtype=float).reshape(len(rows), width)


def check_cells(height: int, width: int, path: str) -> None:
    """Refuse a dense matrix of more than `MAX_CELLS` numbers."""
    if height * width > MAX_CELLS:
        raise too_large(
            f"a matrix of {height:,} by {width:,} is over the limit of {MAX_CELLS:,} numbers", path
        )


def dense(M: Matrix) -> Array:
    """A sparse or dense matrix as a numpy array."""
    return np.asarray(M.toarray() if hasattr(M, "toarray") else M, dtype=float)


def row_dots(X: Matrix, Y: Matrix) -> Array:
    """The diagonal of X Y'."""
    return np.asarray((X * Y).sum(axis=1), dtype=float).ravel()


def norm(v: Array) -> float:
    """The length sqrt(v'v)."""
    return float(np.linalg.norm(v))


def finite(*arrays: Array) -> None:
    """Raise FloatingPointError, which `guarded` explains, at a NaN or an infinity."""
    if not all(np.isfinite(array).all() for array in arrays):
        raise FloatingPointError


@contextmanager
def guarded() -> Iterator[None]:
    """Silence numpy's warnings, and turn a breakdown of the arithmetic into the library's error."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        message = "the numbers are too large, too small or too far apart to compute with; check their units"
        raise FilterError("overflow", message) from error
