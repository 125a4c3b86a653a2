"""Checking and factoring the numbers and matrices that users supply."""

from __future__ import annotations

import datetime as dt
import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from navfilter.filters.errors import FilterError, quote

Array = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]

LARGEST = 1e100  # so that squares and their sums stay finite
LATEST = 1e15


def number(value: Any, path: str, largest: float = LARGEST) -> float:
    """A finite number of at most this size."""
    if type(value) is not float and (isinstance(value, bool) or not isinstance(value, numbers.Real)):
        raise FilterError("bad_value", f"expected a number, got {quote(value)}", path)
    size = abs(value)
    if size <= largest:  # type: ignore[operator]
        return float(value)
    if size != size or size == math.inf:
        raise FilterError(
            "not_finite", f"expected a finite number, got {value}; a missing value is null", path
        )
    raise FilterError("bad_value", f"{quote(value)} is out of range; the limit is {largest:g}", path)


def seconds(value: Any, path: str = "t") -> float:
    """Seconds from a number, or POSIX seconds from ISO 8601 text. Text with no zone is UTC."""
    if isinstance(value, str):
        try:
            if value.isdigit():  # 20240101 could be a date or a count of seconds
                raise ValueError
            value = dt.datetime.fromisoformat(value)
        except ValueError:
            message = f"expected seconds as a number, or ISO 8601 text like 2024-05-01T12:00:00Z; got {quote(value)}"
            raise FilterError("bad_time", message, path) from None
    if isinstance(value, np.datetime64):
        value = value - np.datetime64(0, "s")
    if isinstance(value, np.timedelta64 | dt.timedelta):
        value = value.total_seconds() if isinstance(value, dt.timedelta) else value / np.timedelta64(1, "s")
    if isinstance(value, dt.datetime) and value == value:  # pandas' NaT is a datetime too
        return (value if value.tzinfo else value.replace(tzinfo=dt.UTC)).timestamp()
    return number(value, path, LATEST)


def _nested(item: Any, path: str, shape: tuple[int | None, ...], largest: float, depth: int = 0) -> Any:
    if depth == len(shape):
        return number(item, path, largest)
    size = shape[depth]
    if not isinstance(item, list | tuple) or not (len(item) == size if size else 0 < len(item) <= 256):
        items = "rows" if depth < len(shape) - 1 else "numbers"
        subject = "each row to be " if depth else ""
        message = f"expected {subject}a list of {size or '1 to 256'} {items}, got {quote(item)}"
        raise FilterError("bad_shape", message, path)
    return [_nested(part, path, shape, largest, depth + 1) for part in item]


def array(value: Any, path: str, *shape: int | None, largest: float = LARGEST) -> Array:
    """Nested lists as an array of this shape. None stands for any size from 1 to 256."""
    nested = _nested(value.tolist() if isinstance(value, np.ndarray) else value, path, shape, largest)
    if len(shape) == 2 and len({len(row) for row in nested}) > 1:
        raise FilterError("bad_shape", "the rows of a matrix must all have the same length", path)
    return np.array(nested, dtype=float)


def covariance(value: Any, path: str, size: int, *, definite: bool = False) -> Array:
    """A covariance matrix, from a matrix or its diagonal. It must be symmetric and not indefinite."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if size == 1 and isinstance(value, numbers.Real):
        value = [value]
    largest = np.finfo(float).max if definite else LARGEST  # a huge observation noise means "ignore it"
    full = (
        isinstance(value, list | tuple) and len(value) > 0 and isinstance(value[0], list | tuple | np.ndarray)
    )
    P = (
        array(value, path, size, size, largest=largest)
        if full
        else np.diag(array(value, path, size, largest=largest))
    )
    variances = P.diagonal()
    if variances.min() < 0 or (definite and variances.min() < 1e-200):
        least = "greater than 0" if definite else "0 or more"
        raise FilterError("bad_covariance", f"a variance must be {least}, got {variances.min():g}", path)
    if not full:
        return P
    sigma = np.sqrt(variances)
    bound = np.outer(sigma, sigma)
    if (np.abs(P / 2 - P.T / 2) > 1e-9 * bound).any():
        raise FilterError("bad_covariance", "a covariance must be symmetric, and this one is not", path)
    P = P / 2 + P.T / 2
    wrong = (np.abs(P) / (1 + 1e-9) > bound).any()
    if wrong or np.linalg.eigvalsh(P / np.where(bound > 0, bound, 1))[0] < (1e-14 if definite else -1e-9):
        wanted = "positive definite" if definite else "positive semi-definite"
        raise FilterError("bad_covariance", f"a covariance must be {wanted}; check its correlations", path)
    return P


def ud_factors(P: Array) -> tuple[Array, Array]:
    """P = U diag(d) U' with U unit upper triangular, returned with its columns as rows (Bierman III.3).

    An infinite variance, which must be uncorrelated, stays infinite.
    """
    variances = P.diagonal().copy()
    U, d = np.eye(len(P)), variances.copy()
    if np.count_nonzero(P) > np.count_nonzero(variances):
        rest = np.where(np.isinf(P), 0.0, P)
        for j in np.flatnonzero(np.isfinite(variances))[::-1]:
            d[j] = rest[j, j] if rest[j, j] > 1e-15 * len(P) * variances[j] else 0.0
            if d[j]:
                U[j, :j] = rest[j, :j] / d[j]
                rest[:j, :j] -= np.outer(U[j, :j], rest[j, :j])
    return U, d


def noise_vectors(Q: Array, G: Array | None = None) -> Array:
    """Rows g with sum(g' g) = G Q G', no more of them than there are states, and none of them zero."""
    sigma = np.sqrt(Q.diagonal())
    if np.count_nonzero(Q) == np.count_nonzero(sigma):
        rows = np.diag(sigma)[sigma > 0]
    else:  # eigenvectors of the correlations, since a triangular factor of a singular Q is unstable
        scale = np.where(sigma > 0, sigma, 1.0)
        values, vectors = np.linalg.eigh(Q / np.outer(scale, scale))
        kept = values > 1e-15 * len(Q)
        rows = (vectors[:, kept] * np.sqrt(values[kept])).T * sigma
    if G is not None:
        rows = rows @ G.T
    return np.ascontiguousarray(np.linalg.qr(rows, mode="r") if len(rows) > rows.shape[1] else rows)


def invertible(F: Array) -> bool:
    """Whether F has an inverse worth using, whatever the units of the states."""
    try:
        spread = np.abs(np.linalg.inv(F)) @ np.abs(F)
        return bool(np.abs(np.linalg.eigvals(spread)).max() < 1e12)
    except np.linalg.LinAlgError:
        return False


def floats(value: Any, path: str, *shape: int | None) -> Array:
    """An array of this shape, where None is any size. A single column may come without its last axis."""
    try:
        array = np.ascontiguousarray(value, dtype=float)
    except (TypeError, ValueError):
        raise FilterError("bad_value", "expected an array of numbers", path) from None
    if array.ndim == len(shape) - 1 and shape[-1] in (1, None):
        array = array[..., None]
    if array.ndim != len(shape) or any(
        want not in (None, got) for want, got in zip(shape, array.shape, strict=True)
    ):
        wanted = ", ".join("any" if size is None else str(size) for size in shape)
        raise FilterError("bad_shape", f"expected an array of shape ({wanted}), got {array.shape}", path)
    return array


def finite(array: Array, path: str) -> Array:
    """The array, if it holds no NaN and nothing too large."""
    if not np.abs(array).max(initial=0) <= LARGEST:
        raise FilterError("not_finite", f"expected finite numbers no larger than {LARGEST:g}", path)
    return array
