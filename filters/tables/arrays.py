"""Arrays of observations, validated and turned into columns without a loop over the epochs."""

from __future__ import annotations

import dataclasses
import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from navfilter.filters import matrices
from navfilter.filters.context import Context
from navfilter.filters.errors import FilterError, choices, quote
from navfilter.filters.limits import MAX_LENGTH, MAX_OBSERVATIONS
from navfilter.filters.matrices import Array, Integers, floats
from navfilter.filters.model import Model
from navfilter.filters.model.layout import BY_KEY, INPUTS
from navfilter.filters.outside import is_frame
from navfilter.filters.records import MAP
from navfilter.filters.sensors import sensor_of
from navfilter.filters.sensors.base import Block, Sensor
from navfilter.filters.sensors.collector import Source
from navfilter.filters.sensors.values import SMALLEST_SIGMA
from navfilter.filters.tables.columns import Columns, bounds_of

C = TypeVar("C", bound=Columns)

_GEODETIC = (("lat", "latitude"), ("lon", "long", "lng", "longitude"))
_MOMENTS = (dt.datetime, dt.timedelta)


def _times(t: ArrayLike) -> Array:
    given = np.asarray(t)
    if given.dtype.kind == "M":
        given = given - np.datetime64(0, "s")
    if given.dtype.kind == "m":
        given = given / np.timedelta64(1, "s")
    elif given.dtype.kind == "O" and given.ndim == 1 and any(isinstance(x, _MOMENTS) for x in given[:1]):
        given = np.array([matrices.seconds(each) for each in given])  # such as times with a zone
    times = floats(given, "t", None)
    if not -matrices.LATEST <= times.min(initial=0) <= times.max(initial=0) <= matrices.LATEST:
        k = int(np.argmin(np.abs(times) <= matrices.LATEST))
        raise FilterError("bad_time", f"expected a finite time in seconds, got {times[k]}", "t", k)
    return times


def from_arrays(made: type[C], model: Model, t: ArrayLike, columns: Mapping[str, Any]) -> C:
    """See `Epochs.from_arrays`."""
    times, layout = _times(t), model._layout
    blocks: list[Block] = []
    inputs: dict[int, Array] = {}
    count = len(times)
    for key, item in columns.items():
        if key not in BY_KEY and key not in INPUTS:
            raise FilterError(
                "unknown_key", f"unknown keyword {quote(key)}; {choices(key, [*BY_KEY, *INPUTS])}", key
            )
        if item is not None and key in BY_KEY:
            item = _by_name(BY_KEY[key], layout.context, item) if is_frame(item) else item
            blocks.append(BY_KEY[key].from_arrays(layout.context, item, count))
        elif item is not None:
            each, first = layout.input(key)
            inputs[first] = each.from_arrays(layout.context, item, count)
    ids = [id for block in blocks for id in block.ids]
    values = (
        blocks[0].values
        if len(blocks) == 1
        else np.hstack([np.empty((count, 0)), *(b.values for b in blocks)])
    )
    optional = _own_weights(blocks, count, len(ids), len(model.states))
    if inputs:
        optional["inputs"] = np.full(
            (count, max(first + rows.shape[1] for first, rows in inputs.items())), np.nan
        )
        for first, rows in inputs.items():
            optional["inputs"][:, first : first + rows.shape[1]] = rows
    bounds = np.arange(0, (count + 1) * len(ids), len(ids)) if ids else np.zeros(count + 1, np.int64)
    # np.tile is slow for short rows.
    index = np.frombuffer(bytearray(np.arange(len(ids)).data) * count, np.int64)
    names = tuple([layout.source(id).id for id in ids])
    return _finish(
        made(model, times, np.zeros(count, np.int64), bounds, names, index, values.ravel(), **optional),
        len(ids),
    )


def _by_name(kind: Sensor, context: Context, frame: Any) -> Any:
    """A data frame's columns, by their names if any is that of a beacon or an axis, and else in their order."""
    columns = {str(label).casefold(): label for label in frame.columns}
    if kind.to_beacon and kind.shape == "scalar":
        beacons = {name.casefold(): name for name in context.beacons}
        if list(frame.columns) == list(range(len(columns))) or beacons.keys().isdisjoint(columns):
            return frame
        names = [str(label) for label in frame.columns]
        spelled = [name if name in context.beacons else beacons.get(name.casefold(), name) for name in names]
        return {name: frame[label] for name, label in zip(spelled, frame.columns, strict=True)}
    found = [next((columns[n] for n in each[1] if n in columns), None) for each in kind.columns(context)]
    if kind.key == "position" and context.frame.name == "geodetic":
        found[:2] = (next((columns[n] for n in names if n in columns), None) for names in _GEODETIC)
    return frame[found] if found and None not in found else frame


def _own_weights(blocks: list[Block], count: int, width: int, n: int) -> dict[str, Array]:
    """The columns `design`, `sigma` and `band`, if any block brings its own H or R."""
    columns, first = dict[str, Array](), 0
    for ids, _, R, design in blocks:
        place = slice(first, first := first + len(ids))
        if design is not None:
            columns.setdefault("design", np.zeros((count, width, n)))[:, place] = design
        if R is not None:
            columns.setdefault("sigma", np.full((count, width), np.nan))[:, place] = np.sqrt(R.diagonal())
            for i in range(len(R) if np.count_nonzero(R) > len(R) else 0):
                widest = max(len(block.ids) for block in blocks if block.R is not None) - 1
                if "band" not in columns:
                    columns["band"] = np.zeros((count, width, widest))
                columns["band"][:, place.start + i, :i] = R[i, :i][::-1]
    return {name: column.reshape(count * width, *column.shape[2:]) for name, column in columns.items()}


def from_rows(
    made: type[C],
    model: Model,
    t: ArrayLike,
    counts: ArrayLike,
    ids: Sequence[str],
    index: ArrayLike,
    value: ArrayLike,
    sigma: ArrayLike | None,
    at: ArrayLike | None,
) -> C:
    """See `Epochs.from_rows`."""
    times, values = _times(t), floats(value, "value", None)
    sizes, places = np.asarray(counts, np.int64), np.ascontiguousarray(index, np.int64)
    if sizes.shape != times.shape or sizes.min(initial=0) < 0 or sizes.sum() != len(values):
        raise FilterError(
            "bad_shape", "expected a count for each time, adding up to the number of values", "counts"
        )
    if places.shape != values.shape or (len(places) and not 0 <= places.min() <= places.max() < len(ids)):
        raise FilterError("bad_shape", "expected a position in `ids` for each value", "index")
    if any(id.startswith("linear:") for id in ids):
        raise FilterError(
            "unsupported", "linear observations need their H: use from_arrays or from_dicts", "ids"
        )
    optional = {}
    if sigma is not None:
        optional["sigma"] = floats(sigma, "sigma", len(values))
    if at is not None:
        points = floats(at, "at", len(values), None)
        optional["at"] = np.hstack([points, np.full((len(points), 2), np.nan)])[:, :3].copy()
    seq = np.zeros(len(times), np.int64)
    epochs = made(model, times, seq, bounds_of(sizes), tuple(ids), places, values, **optional)
    return _finish(_with_inputs(epochs), sizes.max(initial=0))


def _with_inputs(epochs: C) -> C:
    """Move the rows whose ids are those of inputs, such as `odometry:turn`, to the epochs' rows of inputs."""
    layout, places = epochs.model._layout, np.full(len(epochs.ids), -1)
    for i, (key, _, name) in enumerate(id.partition(":") for id in epochs.ids):
        if key in INPUTS:
            each, first = layout.input(key)
            places[i] = first + each.place(name)
    if places.max(initial=-1) < 0:
        return epochs
    taken = places[epochs.index] >= 0
    rows = np.flatnonzero(taken & ~np.isnan(epochs.value))
    inputs = np.full((len(epochs), layout.width), np.nan)
    of = np.searchsorted(epochs.bounds, rows, side="right") - 1
    inputs[of, places[epochs.index[rows]]] = matrices.finite(epochs.value[rows], "value")
    for each, first in layout.inputs.values():
        each.check(inputs[:, first : first + each.width(layout.context)])
    rest, ids = (
        epochs._keeping(~taken),
        tuple(id for id, place in zip(epochs.ids, places, strict=True) if place < 0),
    )
    return dataclasses.replace(rest, ids=ids, index=(np.cumsum(places < 0) - 1)[rest.index], inputs=inputs)


def _finish(epochs: C, widest: int) -> C:
    """Drop what is missing, refuse what is wrong, and place beacons and positions. No epoch has over `widest` rows."""
    context = epochs.model._layout.context
    sources = [epochs.model._layout.source(id) for id in epochs.ids]
    if (ids := tuple(source.id for source in sources)) != epochs.ids:
        epochs = dataclasses.replace(epochs, ids=ids)
    # Only on a map do the readings of a kind depend on one another.
    kinds = list(dict.fromkeys(map(sensor_of, ids))) if context.frame.kind == MAP else []
    extreme = max(-epochs.value.min(initial=0), epochs.value.max(initial=0))  # NaN if any is missing
    if kinds or np.isnan(extreme):
        present = ~np.isnan(epochs.value)
        for kind in kinds:
            if (incomplete := kind.incomplete(context, _axes(epochs, sources, kind), present)) is not None:
                present &= ~incomplete
        epochs = epochs if present.all() else epochs._keeping(present)
        extreme = np.abs(epochs.value).max(initial=0)
    check = _Check(epochs, sources)
    if widest > MAX_OBSERVATIONS:
        check.counts()
    if extreme > MAX_LENGTH:
        check.values()
    check.sigmas()
    at = check.beacons(context)
    for kind in kinds:
        at = check.places(context, kind, at)
    for kind in dict.fromkeys(kind for kind in map(sensor_of, ids) if kind.relative):
        value, band = kind.relate(context, epochs.bounds, _axes(epochs, sources, kind), epochs.value)
        if band is not None and epochs.band is not None:  # its band is as wide as any epoch
            band[:, : epochs.band.shape[1]] += epochs.band[:, : band.shape[1]]
        epochs = dataclasses.replace(epochs, value=value, band=epochs.band if band is None else band)
    return epochs if at is None else dataclasses.replace(epochs, at=at)


def _axes(epochs: Columns, sources: list[Source], kind: Sensor) -> Integers:
    """The axis of each reading of this kind, and -1 for the others."""
    return np.array([source.axis if sensor_of(source.id) is kind else -1 for source in sources], np.int64)[
        epochs.index
    ]


class _Check:
    """Checks over whole columns. Each refusal names the first epoch at fault."""

    def __init__(self, epochs: Columns, sources: list[Source]) -> None:
        self.epochs, self.sources = epochs, sources

    def _refuse(self, j: int, error: FilterError) -> FilterError:
        k = int(np.searchsorted(self.epochs.bounds, j, side="right")) - 1
        return FilterError(error.code, error.message, error.path or self._source(j).path, k)

    def _source(self, j: int) -> Source:
        return self.sources[int(self.epochs.index[j])]

    def _column(self, field: str) -> NDArray[Any]:
        return np.array([getattr(source, field) for source in self.sources])[self.epochs.index]

    def counts(self) -> None:
        counts = self.epochs.counts
        if counts.max(initial=0) > MAX_OBSERVATIONS:
            k = int(np.argmax(counts > MAX_OBSERVATIONS))
            message = f"the epoch has {counts[k]} observations, and the limit is {MAX_OBSERVATIONS}"
            raise FilterError("too_large", message, None, k)

    def values(self) -> None:
        for j in np.flatnonzero(np.abs(self.epochs.value) > self._column("largest"))[:1]:
            message = f"{self.epochs.value[j]:g} is out of range; the limit is {self._source(j).largest:g}"
            raise self._refuse(j, FilterError("bad_value", message))

    def sigmas(self) -> None:
        sigma = self.epochs.sigma
        if sigma is not None:
            for j in np.flatnonzero((sigma < SMALLEST_SIGMA) | np.isinf(sigma))[:1]:
                message = f"a sigma must be finite and greater than 0, got {sigma[j]:g}"
                raise self._refuse(j, FilterError("bad_value", message))
        if not all(source.sigma for source in self.sources):
            missing = ~self._column("sigma").astype(bool) & (sigma is None or np.isnan(sigma))
            for j in np.flatnonzero(missing)[:1]:
                raise self._refuse(j, self._source(j).unweighted())

    def beacons(self, context: Context) -> Array | None:
        at, frame = self.epochs.at, context.frame
        if not all(source.placed for source in self.sources):
            for j in np.flatnonzero(~self._column("placed") & (at is None or np.isnan(at).all(axis=1)))[:1]:
                raise self._refuse(j, self._source(j).unplaced(context))
        if at is None:
            return None
        given = np.flatnonzero(~np.isnan(at).all(axis=1))
        points = at[given]
        sizes = np.isfinite(points).cumprod(axis=1).sum(axis=1)
        placed = frame.place(points)
        wrong = (sizes != (~np.isnan(points)).sum(axis=1)) | ~(np.abs(placed) <= MAX_LENGTH).all(axis=1)
        for i in sorted([*np.unique(sizes, return_index=True)[1], *np.flatnonzero(wrong)[:1]]):
            try:
                frame.check(points[i, : sizes[i]].tolist(), "")
                if wrong[i]:
                    raise FilterError(
                        "bad_value", f"the beacon's coordinates {points[i].tolist()} are not usable"
                    )
            except FilterError as error:
                raise self._refuse(given[i], error) from None
        result = np.full_like(at, np.nan)
        result[given] = placed
        return result

    def places(self, context: Context, kind: Sensor, at: Array | None) -> Array | None:
        try:
            found = kind.places(context, _axes(self.epochs, self.sources, kind), self.epochs.value)
        except FilterError as error:
            raise self._refuse(error.index or 0, error) from None
        if found is not None:
            at = np.full((len(self.epochs.value), 3), np.nan) if at is None else at
            at[found[0]] = found[1]
        return at
