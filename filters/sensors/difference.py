"""TDOA as differences: the range to one beacon less the range to another.

Two differences that share a beacon share the error of its arrival. Their `band` holds that correlation, which
`gather` turns into a covariance once their sigmas are known.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from navfilter.filters.context import Context
from navfilter.filters.errors import FilterError, choices, quote
from navfilter.filters.limits import MAX_BEACONS
from navfilter.filters.matrices import Array, Integers
from navfilter.filters.native import Matrix, Struct, Vector, routine
from navfilter.filters.records import DIFFERENCE, Reading
from navfilter.filters.schema import NonNegative
from navfilter.filters.sensors import values
from navfilter.filters.sensors.base import Block, decode_reading, named_block, with_value
from navfilter.filters.sensors.collector import Collector, Source, check_count
from navfilter.filters.sensors.timing import TimingSensor, TimingSettings, add_length
from navfilter.filters.site import Site

# The most correlation among differences that close a loop. At one half, their sum would have to be exactly zero.
LOOPED = 0.45


class Pairs(Struct):
    """A reading's `axis` is MAX_BEACONS times the number of its first beacon, plus that of its second."""

    beacons: Matrix
    per_metre: float


@routine
def misfit(pairs: Pairs, site: Site, reading: Reading, x: Vector, h: Vector) -> float:
    """z = (|A - p| - |B - p|) / speed."""
    one, other = pairs.beacons[reading.axis // MAX_BEACONS], pairs.beacons[reading.axis % MAX_BEACONS]
    length = add_length(site, one[0], one[1], one[2], pairs.per_metre, h)
    length -= add_length(site, other[0], other[1], other[2], -pairs.per_metre, h)
    return float(reading.value - pairs.per_metre * length)


@functools.lru_cache(maxsize=256)
def _band(axes: tuple[int, ...], correlation: float) -> Array:
    """Each reading's correlations with those before it, nearest first. An axis of -1 is of another kind."""
    pairs = np.array(np.divmod(axes, MAX_BEACONS)).T
    signs = (pairs[:, :, None] == np.unique(pairs)).transpose(0, 2, 1) @ [1.0, -1.0] * (pairs[:, :1] >= 0)
    if np.linalg.matrix_rank(signs) < np.count_nonzero(pairs[:, 0] >= 0):
        correlation = min(correlation, LOOPED)
    shared, band = correlation * signs @ signs.T, np.zeros((len(axes), len(axes) - 1))
    for i in range(len(axes)):
        band[i, :i] = shared[i, :i][::-1]
    return band


class DifferenceSettings(TimingSettings):
    """`sigma` is that of a difference, and `correlation` that of two which share their first or second beacon."""

    correlation: Annotated[NonNegative, Field(le=0.5)] = 0.5


class Difference(TimingSensor):
    """An id is like `difference:A:B`."""

    name, key = "difference", "differences"
    geometry = DIFFERENCE
    misfit = misfit
    Settings = DifferenceSettings
    json = dict[str, dict[str, float | values.Reading | None] | None] | None
    planned = bool | dict[str, Any] | None

    def parameters(self, context: Context) -> Struct:
        beacons = np.array(list(context.beacons.values())).reshape(-1, 3)
        return Pairs(beacons=beacons, per_metre=self.per_metre(context))

    def source(self, context: Context, id: str) -> Source | None:
        names, both = list(context.beacons), id.removeprefix("difference:")
        splits = [(both[:i], both[i + 1 :]) for i, each in enumerate(both[:101]) if each == ":"]
        if not splits:
            return None
        first, second = max(splits, key=lambda pair: sum(name in context.beacons for name in pair))
        path = f"{self.key}.{first}.{second:.100}"
        for name in (name for name in (first, second) if name not in context.beacons):
            raise FilterError("unknown_beacon", f"unknown beacon {quote(name)}; {choices(name, names)}", path)
        if first == second:
            raise FilterError("bad_value", "a difference needs two beacons", path)
        source = super().source(context, f"difference:{first}")
        axis = MAX_BEACONS * names.index(first) + names.index(second)
        # A start looks for the tag about these.
        middle = (context.beacons[first] + context.beacons[second]) / 2
        return source and source._replace(id=id, path=path, axis=axis, place=middle)

    def _pairs(self, item: Any) -> dict[str, Any]:
        if not isinstance(item, Mapping) or not all(
            isinstance(each, Mapping | None) for each in item.values()
        ):
            message = (
                'expected an object of objects by beacon: {"A": {"B": 1.2}} is the range to A less that to B'
            )
            raise FilterError("bad_value", message, self.key)
        return {f"{a}:{b}": each for a, others in item.items() for b, each in (others or {}).items()}

    def decode(self, out: Collector, item: Any) -> None:
        first, axes, pairs = len(out.value), list[int](), self._pairs(item)
        check_count(sum(each is not None for each in pairs.values()), self.key)
        for pair, reading in pairs.items():
            source = out.source(f"difference:{pair}")
            if reading is not None:
                decode_reading(out, source, reading, ("value", "sigma"))
                axes += [source.axis] * (len(out.value) - first - len(axes))
        if len(axes) > 1:
            band = _band(tuple(axes), out.context.sensors[self.name].correlation)
            out.sparse.setdefault("band", {}).update(enumerate(band, first))

    def from_arrays(self, context: Context, item: Any, count: int) -> Block:
        return named_block(self, (), self._pairs(item), count)

    def relate(
        self, context: Context, bounds: Integers, axes: Integers, values: Array
    ) -> tuple[Array, Array | None]:
        band, listed = np.zeros((len(values), max(np.diff(bounds).max(initial=0) - 1, 0))), axes.tolist()
        for first, stop in itertools.pairwise(bounds.tolist()):
            if stop - first > 1:
                own = _band(tuple(listed[first:stop]), context.sensors[self.name].correlation)
                band[first:stop, : stop - first - 1] = own
        return values, band if band.size else None

    def stand_in(self, context: Context, truth: Context, item: Any, position: list[float]) -> Any:
        """`true` stands for each listed beacon against the first."""
        if isinstance(item, bool):
            names = list(context.beacons)
            return {name: {names[0]: 0.0} for name in names[1:]} if item else None
        self._pairs(item or {})
        return item and {
            a: {b: with_value(each, 0.0) for b, each in (own or {}).items()} for a, own in item.items()
        }


KIND = Difference()
