"""The JSON forms of readings: their types for OpenAPI, and their checks."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Required

import numpy as np
from pydantic import ConfigDict, Field, with_config
from typing_extensions import TypedDict

from navfilter.filters.errors import FilterError, choices, quote
from navfilter.filters.matrices import number

SMALLEST_SIGMA = 1e-100
LARGEST_SIGMA = 1.7976931348623157e308

Numbers = list[float | None]
closed = with_config(ConfigDict(extra="forbid"))


@closed
class Reading(TypedDict, total=False):
    value: Required[float | None]
    sigma: float | None


@closed
class BeaconReading(Reading, total=False):
    at: Annotated[list[float], Field(description="Where a moving or unlisted beacon is")]


@closed
class VectorReading(TypedDict, total=False):
    value: Required[Numbers | None]
    sigma: float | Numbers | None
    covariance: list[Numbers] | Numbers


def checked_object(
    value: Any, path: str, allowed: Sequence[str], required: Sequence[str]
) -> Mapping[str, Any]:
    """An object with no keys but those allowed, and all that are required."""
    if not isinstance(value, Mapping):
        raise FilterError(
            "bad_value", f"expected an object with {', '.join(required)}; got {quote(value)}", path
        )
    for key in value:
        if key not in allowed:
            raise FilterError(
                "unknown_key", f"unknown key {quote(key)}; {choices(key, allowed)}", f"{path}.{key!s:.60}"
            )
    for key in required:
        if key not in value:
            raise FilterError("bad_epoch", f"{key!r} is required", f"{path}.{key}")
    return value


def checked_sigma(value: Any, path: str) -> float:
    """A standard deviation. It may be huge, which means "ignore this reading"."""
    sigma = number(value, path, LARGEST_SIGMA)
    if sigma < SMALLEST_SIGMA:
        message = f"a sigma must be greater than 0 (at least {SMALLEST_SIGMA:g}), got {sigma:g}"
        raise FilterError("bad_value", message, path)
    return sigma


def checked_list(value: Any, path: str, sizes: range, largest: float) -> list[float | None]:
    """A list in which null is a missing value. One number stands for a list of one."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, numbers.Real) and 1 in sizes:
        value = [value]
    if not isinstance(value, list | tuple) or len(value) not in sizes:
        wanted = sizes[0] if len(sizes) == 1 else f"{sizes[0]} to {sizes[-1]}"
        raise FilterError("bad_shape", f"expected a list of {wanted} numbers, got {quote(value)}", path)
    return [None if item is None else number(item, path, largest) for item in value]
