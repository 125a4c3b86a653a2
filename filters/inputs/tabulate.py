"""Arrays of observations, validated and turned into Epochs without a loop over the epochs."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from navfilter.filters import frames, matrices
from navfilter.filters.errors import FilterError, choices, quote
from navfilter.filters.inputs.decode import SMALLEST_SIGMA, design_rows
from navfilter.filters.inputs.epochs import Epochs, Integers, bounds_of
from navfilter.filters.inputs.layout import TO_BEACONS, Layout, Source
from navfilter.filters.kernels.records import MAP
from navfilter.filters.matrices import Array
from navfilter.filters.model import MAX_LENGTH, MAX_OBSERVATIONS, Linear, Model

KEYS = (*TO_BEACONS, "distance", "position", "velocity", "linear", "u")


def _floats(value: Any, path: str, *shape: int | None) -> Array:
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


def _finite(array: Array, path: str) -> Array:
    if not np.abs(array).max(initial=0) <= matrices.LARGEST:
        raise FilterError("not_finite", f"expected finite numbers no larger than {matrices.LARGEST:g}", path)
    return array


def _times(t: ArrayLike) -> Array:
    given = np.asarray(t)
    if given.dtype.kind == "M":
        given = (given - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    times = _floats(given, "t", None)
    if not -matrices.LATEST <= times.min(initial=0) <= times.max(initial=0) <= matrices.LATEST:
        k = int(np.argmin(np.abs(times) <= matrices.LATEST))
        raise FilterError("bad_time", f"expected a finite time in seconds, got {times[k]}", "t", k)
    return times


def from_arrays(model: Model, t: ArrayLike, columns: Mapping[str, Any]) -> Epochs:
    times, ids, blocks = _times(t), list[str](), list[Array]()
    count, optional, linear = len(times), dict[str, Array](), 0
    for key, item in columns.items():
        if key not in KEYS:
            raise FilterError("unknown_key", f"unknown keyword {quote(key)}; {choices(key, KEYS)}", key)
        if item is None:
            continue
        if key == "u":
            if not isinstance(model.dynamics, Linear) or not model.dynamics.B:
                raise FilterError("unsupported", "a control input needs linear dynamics with `B`", key)
            optional["u"] = _finite(_floats(item, key, count, len(model.dynamics.B[0])), key)
        elif key in TO_BEACONS and isinstance(item, Mapping):
            blocks += [_floats(column, f"{key}.{name}", count, 1) for name, column in item.items()]
            ids += [f"{TO_BEACONS[key]}:{name}" for name in item]
        elif key in TO_BEACONS:
            blocks.append(_floats(item, key, count, len(model.beacons)))
            ids += [f"{TO_BEACONS[key]}:{name}" for name in model.beacons]
        elif key == "distance":
            blocks.append(_floats(item, key, count, 1))
            ids.append(key)
        else:
            if key == "linear":
                if not isinstance(item, Mapping) or not {"z", "H", "R"} <= set(item) <= {"z", "H", "R", "X"}:
                    raise FilterError("bad_value", "expected a mapping of z, H, R and optionally X", key)
                linear, item = len(ids), item["z"]
            exact = key != "linear" and model._order > 0 and model.frame in ("local", "ecef")
            block = _floats(item, key, count, model.axes if exact else None)
            blocks.append(block if key == "linear" or model.frame == "local" else block[:, : model.axes])
            ids += [f"{key}:{i}" for i in range(blocks[-1].shape[1])]
    values = blocks[0] if len(blocks) == 1 else np.hstack([np.empty((count, 0)), *blocks])
    width = len(ids)
    if columns.get("linear") is not None:
        m = sum(id.startswith("linear:") for id in ids)
        optional.update(_linear(model, columns["linear"], count, width, slice(linear, linear + m)))
    index = np.tile(np.arange(width), count)
    return _finish(model, times, np.arange(count + 1) * width, ids, index, values.ravel(), optional)


def _linear(model: Model, given: Mapping[str, Any], count: int, width: int, place: slice) -> dict[str, Array]:
    m = place.stop - place.start

    def matrix(key: str) -> Array:
        shape = (count, m, None) if np.ndim(given[key]) == 3 else (m, None)
        return _finite(_floats(given[key], f"linear.{key}", *shape), f"linear.{key}")

    H, X = matrix("H"), None if given.get("X") is None else matrix("X")
    if X is not None and X.ndim > H.ndim:
        H = np.broadcast_to(H, (count, *H.shape))
    R = matrices.covariance(given["R"], "linear.R", m, definite=True)
    design, sigma = np.zeros((count, width, len(model.states))), np.full(width, np.nan)
    design[:, place], sigma[place] = design_rows(model, H, X), np.sqrt(R.diagonal())
    columns = {"design": design.reshape(count * width, len(model.states)), "sigma": np.tile(sigma, count)}
    if np.count_nonzero(R) > m:
        band = np.zeros((width, m - 1))
        for i in range(m):
            band[place.start + i, :i] = R[i, :i][::-1]
        columns["band"] = np.tile(band, (count, 1))
    return columns


def from_rows(
    model: Model,
    t: ArrayLike,
    counts: ArrayLike,
    ids: Sequence[str],
    index: ArrayLike,
    value: ArrayLike,
    sigma: ArrayLike | None,
    at: ArrayLike | None,
) -> Epochs:
    times, values = _times(t), _floats(value, "value", None)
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
        optional["sigma"] = _floats(sigma, "sigma", len(values))
    if at is not None:
        points = _floats(at, "at", len(values), None)
        optional["at"] = np.hstack([points, np.full((len(points), 2), np.nan)])[:, :3].copy()
    return _finish(model, times, bounds_of(sizes), ids, places, values, optional)


def _finish(
    model: Model,
    t: Array,
    bounds: Integers,
    ids: Sequence[str],
    index: Integers,
    value: Array,
    optional: dict[str, Array],
) -> Epochs:
    """Drop what is missing, refuse what is wrong, and place beacons and positions."""
    layout = Layout.of(model)
    sources = [layout.source(id) for id in ids]
    epochs = Epochs(
        model, t, np.zeros(len(t), np.int64), bounds, tuple(s.id for s in sources), index, value, **optional
    )
    mapped = layout.frame.kind == MAP and any(source.path == "position" for source in sources)
    extreme = max(-value.min(initial=0), value.max(initial=0))  # NaN if any is missing
    if mapped or np.isnan(extreme):
        present = ~np.isnan(value)
        if mapped:
            first, second = _having(epochs, "position:e") & present, _having(epochs, "position:n") & present
            paired = first & np.append(second[1:], False)
            present &= ~(first | second) | paired | np.roll(paired, 1)
        epochs = epochs._keeping(present)
        extreme = np.abs(epochs.value).max(initial=0)
    check = _Check(epochs, sources)
    check.counts()
    if extreme > MAX_LENGTH:
        check.values()
    check.sigmas(layout)
    at = check.positions(layout.frame, check.beacons(layout)) if mapped else check.beacons(layout)
    return epochs if at is None else dataclasses.replace(epochs, at=at)


def _having(epochs: Epochs, id: str) -> NDArray[np.bool_]:
    return np.array([each == id for each in epochs.ids], bool)[epochs.index]


class _Check:
    """Checks over whole columns. Each refusal names the first epoch at fault."""

    def __init__(self, epochs: Epochs, sources: list[Source]) -> None:
        self.epochs, self.sources = epochs, sources

    def _refuse(self, j: int, error: FilterError) -> FilterError:
        k = int(np.searchsorted(self.epochs.bounds, j, side="right")) - 1
        return FilterError(error.code, error.message, error.path or self._source(j).path, k)

    def _source(self, j: int) -> Source:
        return self.sources[int(self.epochs.index[j])]

    def _column(self, field: str) -> NDArray[Any]:
        return np.array([getattr(source, field) for source in self.sources])[self.epochs.index]

    def counts(self) -> None:
        counts = np.diff(self.epochs.bounds)
        if counts.max(initial=0) > MAX_OBSERVATIONS:
            k = int(np.argmax(counts > MAX_OBSERVATIONS))
            message = f"the epoch has {counts[k]} observations, and the limit is {MAX_OBSERVATIONS}"
            raise FilterError("too_large", message, None, k)

    def values(self) -> None:
        for j in np.flatnonzero(np.abs(self.epochs.value) > self._column("largest"))[:1]:
            message = f"{self.epochs.value[j]:g} is out of range; the limit is {self._source(j).largest:g}"
            raise self._refuse(j, FilterError("bad_value", message))

    def sigmas(self, layout: Layout) -> None:
        sigma = self.epochs.sigma
        if sigma is not None:
            for j in np.flatnonzero((sigma < SMALLEST_SIGMA) | np.isinf(sigma))[:1]:
                message = f"a sigma must be finite and greater than 0, got {sigma[j]:g}"
                raise self._refuse(j, FilterError("bad_value", message))
        if not all(source.has_sigma for source in self.sources):
            for j in np.flatnonzero(~self._column("has_sigma") & (sigma is None or np.isnan(sigma)))[:1]:
                raise self._refuse(j, layout.unweighted(self._source(j)))

    def beacons(self, layout: Layout) -> Array | None:
        at, frame = self.epochs.at, layout.frame
        if not all(source.placed for source in self.sources):
            for j in np.flatnonzero(~self._column("placed") & (at is None or np.isnan(at).all(axis=1)))[:1]:
                raise self._refuse(j, layout.unplaced(self._source(j)))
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

    def positions(self, frame: frames.Frame, at: Array | None) -> Array:
        value, first = self.epochs.value, np.flatnonzero(_having(self.epochs, "position:e"))
        points = np.column_stack([value[first], value[first + 1]])
        lat, lon = frame.degrees(points)
        for i in np.flatnonzero(np.isnan(lat))[:1]:
            raise self._refuse(first[i], FilterError("bad_value", frame.off_the_map(points[i])))
        at = np.full((len(value), 3), np.nan) if at is None else at
        at[first] = at[first + 1] = frames.normals(lat, lon)
        return at
