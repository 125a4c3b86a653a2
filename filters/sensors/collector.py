"""Where the sensors put the observations that they decode."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from navfilter.filters.context import Context
from navfilter.filters.errors import FilterError, choices, quote
from navfilter.filters.limits import MAX_LENGTH, MAX_OBSERVATIONS
from navfilter.filters.matrices import Array

NOWHERE = (math.nan,) * 3


class Source(NamedTuple):
    """One observation id, such as `range:A` or `position:e`, and what its readings share."""

    id: str
    path: str  # where it stands in an epoch
    sigma: float | None  # for a reading that brings none
    ppm: float = 0.0
    beacon: str | None = None
    place: Sequence[float] | Array = (
        NOWHERE  # of a listed beacon. For any other, each reading must bring `at`
    )
    axis: int = 0  # for the sensor's own use
    offset: int = -1  # the indices of these states, or -1
    scale: int = -1
    largest: float = MAX_LENGTH
    geometry: int | None = None  # if it is not that of its kind
    setting: str = "sigma"  # the key of its kind's block that holds `sigma`

    @property
    def placed(self) -> bool:
        """Whether a reading needs no `at`."""
        return self.beacon is None or self.place is not NOWHERE

    def unplaced(self, context: Context) -> FilterError:
        """The refusal of a reading that needs `at`, and has none."""
        known = choices(self.beacon, context.beacons)
        message = f"unknown beacon {quote(self.beacon)}; {known}. An unlisted one needs `at`"
        return FilterError("unknown_beacon", message, self.path)

    def unweighted(self) -> FilterError:
        """The refusal of a reading that needs a sigma, and has none."""
        kind = self.id.partition(":")[0].partition(".")[0]
        message = (
            f"this {kind} has no sigma: send one with it, or set `sensors.{kind}.{self.setting}` in the model"
        )
        return FilterError("missing_sigma", message, self.path)


def check_count(count: int, path: str | None = None) -> None:
    """Refuse an epoch with too many observations."""
    if count > MAX_OBSERVATIONS:
        message = f"the epoch has {count} observations, and the limit is {MAX_OBSERVATIONS}"
        raise FilterError("too_large", message, path)


class Collector:
    """The observations' columns, as lists."""

    __slots__ = ("context", "index", "places", "plain", "source", "sparse", "value")

    def __init__(
        self, context: Context, source: Callable[[str], Source], plain: Mapping[str, dict[str, str]]
    ) -> None:
        self.context, self.source = context, source
        # By epoch key and beacon, the ids known to be fine with a plain number: the usual case is then one lookup.
        self.plain = plain
        self.places: dict[str, int] = {}  # each id's number, for `index`
        self.index: list[int] = []
        self.value: list[float] = []
        self.sparse: dict[str, dict[int, Any]] = {}  # the optional columns, as their few rows by position

    def add(self, source: Source, value: float, **optional: Any) -> None:
        """One observation, with any of: its own `sigma`; its `beacon`'s coordinates as the user wrote them, or `at`
        as the loop takes it; its `design` row of H; and its `band` of covariances with those before it.
        """
        if optional.get("sigma") is None and source.sigma is None:
            raise source.unweighted()
        for name, item in optional.items():
            if item is not None:
                self.sparse.setdefault(name, {})[len(self.value)] = item
        self.index.append(self.places.setdefault(source.id, len(self.places)))
        self.value.append(value)

    def add_group(
        self,
        ids: Sequence[str],
        values: Sequence[float | None],
        R: Array | None,
        optional: Sequence[dict[str, Any]],
    ) -> None:
        """Observations whose noise has the covariance R, if that is given. None is a missing value."""
        present: list[int] = []
        for i, value in enumerate(values):
            if value is not None:
                if R is not None:
                    band = np.trim_zeros(R[i, present[::-1]], "b") if R[i, :i].any() else ()
                    optional[i].update(sigma=math.sqrt(R[i, i]), band=band if len(band) else None)
                self.add(self.source(ids[i]), value, **optional[i])
                present.append(i)
