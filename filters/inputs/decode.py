"""Epochs in their JSON form, validated and turned into columns."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from navfilter.filters import frames, matrices
from navfilter.filters.errors import FilterError, choices, quote
from navfilter.filters.inputs.epochs import Epochs
from navfilter.filters.inputs.layout import TO_BEACONS, Layout, Source
from navfilter.filters.kernels.records import MAP
from navfilter.filters.matrices import Array, number
from navfilter.filters.model import MAX_LENGTH, MAX_OBSERVATIONS, Linear, Model

KEYS = ("t", "seq", *TO_BEACONS, "distance", "position", "velocity", "linear", "u", "F", "Q")
MAX_SEQ = 2**53
SMALLEST_SIGMA = 1e-100
_PLAIN = (float, int)


def decode(model: Model, epochs: Iterable[Mapping[str, Any]]) -> Epochs:
    if isinstance(epochs, Mapping | str | bytes) or not isinstance(epochs, Iterable):
        raise FilterError("bad_epoch", f"expected a list of epochs, got {quote(epochs)}")
    return Decoder(Layout.of(model)).take(epochs).finish()


def _object(value: Any, path: str, allowed: Sequence[str], required: Sequence[str]) -> Mapping[str, Any]:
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


def _sigma(value: Any, path: str) -> float:
    sigma = number(value, path, 1.7976931348623157e308)
    if sigma < SMALLEST_SIGMA:
        message = f"a sigma must be greater than 0 (at least {SMALLEST_SIGMA:g}), got {sigma:g}"
        raise FilterError("bad_value", message, path)
    return sigma


def _values(value: Any, path: str, sizes: range, largest: float) -> list[float | None]:
    """A list in which null is a missing value. One number stands for a list of one."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, numbers.Real) and 1 in sizes:
        value = [value]
    if not isinstance(value, list | tuple) or len(value) not in sizes:
        wanted = sizes[0] if len(sizes) == 1 else f"{sizes[0]} to {sizes[-1]}"
        raise FilterError("bad_shape", f"expected a list of {wanted} numbers, got {quote(value)}", path)
    return [None if item is None else number(item, path, largest) for item in value]


def implicit(z: Array, R: Array, B: Array, constant: Array) -> tuple[Array, Array]:
    """The observation and noise that stand for H x + B z + w = 0 (Krakiwsky 3): -(B z + w) and B R B'."""
    try:
        noise = matrices.covariance(B @ R @ B.T, "linear.B", len(B), definite=True)
    except FilterError:
        message = "the rows of B must be independent, so that B R B' is positive definite"
        raise FilterError("bad_covariance", message, "linear.B") from None
    return -(B @ z + constant), noise


def design_rows(model: Model, H: Array, X: Array | None) -> Array:
    """H (..., columns) over the dynamic states or over all of them, with X for the biases, as whole rows."""
    n, motion = len(model.states), len(model._motion)
    if H.shape[-1] != motion and (H.shape[-1] != n or X is not None):
        message = f"H needs a column for each of the {motion} dynamic states, got {H.shape[-1]}"
        raise FilterError("bad_shape", message, "linear.H")
    rows = np.zeros((*H.shape[:-1], n))
    rows[..., : H.shape[-1]] = H
    if X is not None:
        if X.shape[-1] != len(model.biases):
            message = (
                f"X needs a column for each of the model's {len(model.biases)} biases, got {X.shape[-1]}"
            )
            raise FilterError("bad_shape", message, "linear.X")
        rows[..., n - X.shape[-1] :] = X
    return rows


class Decoder:
    """Gathers the columns of Epochs as lists."""

    __slots__ = ("bounds", "index", "layout", "model", "places", "seq", "sparse", "t", "value")

    def __init__(self, layout: Layout) -> None:
        self.layout, self.model = layout, layout.model
        self.t: list[float] = []
        self.seq: list[int] = []
        self.bounds = [0]
        self.index: list[int] = []
        self.value: list[float] = []
        self.places: dict[str, int] = {}
        # The optional columns, as their few rows by position.
        self.sparse: dict[str, dict[int, Any]] = {}

    def take(self, epochs: Iterable[Any]) -> Decoder:
        try:
            for epoch in epochs:
                self._epoch(epoch)
        except FilterError as error:
            raise FilterError(error.code, error.message, error.path, len(self.t)) from None
        return self

    def _epoch(self, epoch: Any) -> None:
        if type(epoch) is not dict and not isinstance(epoch, Mapping):
            raise FilterError(
                "bad_epoch", f"an epoch is an object with `t` and observations; got {quote(epoch)}"
            )
        for key, item in epoch.items():
            if key == "t" or key == "seq":
                continue
            if key not in KEYS:
                raise FilterError(
                    "unknown_key", f"unknown key {quote(key)}; {choices(key, KEYS)}", str(key)[:60]
                )
            if item is None:
                continue
            if key in TO_BEACONS:
                self._beacons(key, item)
            elif key == "distance":
                self._scalar(self.layout.source(key), item, ("value", "sigma"))
            elif key == "linear":
                self._linear(item)
            elif key in ("position", "velocity"):
                self._vector(key, item)
            else:
                self._step(key, item)
        t, seq = epoch.get("t"), epoch.get("seq")
        if t is None:
            raise FilterError("bad_epoch", "an epoch needs `t`: seconds, or ISO 8601 text", "t")
        if seq is not None and not ((type(seq) is int or isinstance(seq, np.integer)) and 0 < seq <= MAX_SEQ):
            raise FilterError("bad_value", f"seq is a whole number from 1 to 2^53, got {quote(seq)}", "seq")
        if len(self.value) - self.bounds[-1] > MAX_OBSERVATIONS:
            self._check_count(len(self.value) - self.bounds[-1], None)
        self.t.append(t if type(t) in _PLAIN and abs(t) <= matrices.LATEST else matrices.seconds(t))
        self.seq.append(int(seq or 0))
        self.bounds.append(len(self.value))

    def _check_count(self, count: int, path: str | None) -> None:
        if count > MAX_OBSERVATIONS:
            message = f"the epoch has {count} observations, and the limit is {MAX_OBSERVATIONS}"
            raise FilterError("too_large", message, path)

    def _add(self, source: Source, value: float, **optional: Any) -> None:
        if optional.get("sigma") is None and not source.has_sigma:
            raise self.layout.unweighted(source)
        for name, item in optional.items():
            if item is not None:
                self.sparse.setdefault(name, {})[len(self.value)] = item
        self.index.append(self.places.setdefault(source.id, len(self.places)))
        self.value.append(value)

    def _beacons(self, key: str, items: Any) -> None:
        if type(items) is not dict and not isinstance(items, Mapping):
            message = f'expected an object by beacon, such as {{"A": 12.3}}; got {quote(items)}'
            raise FilterError("bad_value", message, key)
        if len(items) > MAX_OBSERVATIONS:
            self._check_count(sum(item is not None for item in items.values()), key)
        plain, places = self.layout.plain[key], self.places
        for name, item in items.items():
            if type(item) in _PLAIN and name in plain and abs(item) <= MAX_LENGTH:
                self.index.append(places.setdefault(plain[name], len(places)))
                self.value.append(item)
            elif item is not None or name not in self.model.beacons:
                source = self.layout.source(f"{TO_BEACONS[key]}:{name}")
                if item is None and self.model.beacons:
                    raise self.layout.unplaced(source)
                if item is not None:
                    self._scalar(source, item, ("value", "sigma", "at"))
                if type(item) in _PLAIN:
                    plain[name] = source.id

    def _scalar(self, source: Source, item: Any, keys: Sequence[str]) -> None:
        path, sigma, at = source.path, None, None
        if type(item) is not float and isinstance(item, Mapping):
            _object(item, path, keys, ["value"])
            if item.get("sigma") is not None:
                sigma = _sigma(item["sigma"], f"{path}.sigma")
            if item.get("at") is not None:
                at = matrices.array(item["at"], f"{path}.at", None, largest=MAX_LENGTH).tolist()
                self.layout.frame.check(at, f"{path}.at")
            item, path = item["value"], f"{path}.value"
            if item is None:
                return
        if at is None and not source.placed:
            raise self.layout.unplaced(source)
        self._add(source, number(item, path, source.largest), sigma=sigma, beacon=at)

    def _vector(self, kind: str, item: Any) -> None:
        model, frame, path = self.model, self.layout.frame, kind
        given = (
            _object(item, kind, ("value", "sigma", "covariance"), ["value"])
            if isinstance(item, Mapping)
            else {}
        )
        if given:
            item, path = given["value"], f"{kind}.value"
            if item is None:
                return
        # On a map the height may be left out or, with 2 axes, be ignored.
        sizes = range(2, 4) if frame.kind == MAP else range(model.axes if model._order else 1, model.axes + 1)
        values = _values(item, path, sizes, self.layout.source(f"{kind}:0").largest)
        size, sigma, R = len(values), given.get("sigma"), None
        sigmas: list[Any] = [sigma] * size
        if given.get("covariance") is not None:
            if sigma is not None:
                raise FilterError("bad_value", "give sigma or covariance, not both", kind)
            R = matrices.covariance(given["covariance"], f"{kind}.covariance", size, definite=True)
        elif isinstance(sigma, list | tuple | np.ndarray):
            sigmas = _values(sigma, f"{kind}.sigma", range(size, size + 1), 1.7976931348623157e308)
        extras = [{"sigma": None if s is None else _sigma(s, f"{kind}.sigma")} for s in sigmas]
        if kind == "position" and frame.kind == MAP:
            if values[0] is None or values[1] is None:
                values[:2] = None, None
            else:
                lat, lon = frame.degrees(np.array([values[:2]]))
                if math.isnan(lat[0]):
                    raise FilterError("bad_value", frame.off_the_map([values[0], values[1]]), path)
                extras[0]["normal"] = extras[1]["normal"] = frames.normals(lat, lon)[0]
        self._group(kind, values[: model.axes], R, extras)

    def _linear(self, item: Any) -> None:
        given = _object(item, "linear", ("z", "H", "R", "X", "B", "w"), ["z", "H", "R"])
        z = _values(given["z"], "linear.z", range(1, MAX_OBSERVATIONS + 1), matrices.LARGEST)
        R = matrices.covariance(given["R"], "linear.R", len(z), definite=True)
        if given.get("B") is not None:
            B = matrices.array(given["B"], "linear.B", None, len(z))
            constant = (
                np.zeros(len(B)) if given.get("w") is None else matrices.array(given["w"], "linear.w", len(B))
            )
            absent = np.array([value is None for value in z]) | (R.diagonal() >= 1e200)
            measured = np.array([value or 0.0 for value in z])
            values, R = implicit(measured, np.where(absent | absent[:, None], np.eye(len(z)), R), B, constant)
            # An equation that needs a missing measurement is itself missing.
            z = [None if row[absent].any() else value for row, value in zip(B, values.tolist(), strict=True)]
        elif given.get("w") is not None:
            raise FilterError(
                "bad_value", "`w` belongs to an implicit model, H x + B z + w = 0: give B", "linear.w"
            )
        H = matrices.array(given["H"], "linear.H", len(z), None)
        X = None if given.get("X") is None else matrices.array(given["X"], "linear.X", len(z), None)
        self._group("linear", z, R, [{"design": row} for row in design_rows(self.model, H, X)])

    def _group(
        self, kind: str, values: list[float | None], R: Array | None, extras: list[dict[str, Any]]
    ) -> None:
        """Observations that may be correlated with one another."""
        present: list[int] = []
        for i, value in enumerate(values):
            if value is not None:
                if R is not None:
                    band = np.trim_zeros(R[i, present[::-1]], "b") if R[i, :i].any() else ()
                    extras[i].update(sigma=math.sqrt(R[i, i]), band=band if len(band) else None)
                self._add(self.layout.source(f"{kind}:{i}"), value, **extras[i])
                present.append(i)

    def _step(self, key: str, item: Any) -> None:
        dynamics, n = self.model.dynamics, len(self.model._motion)
        if not isinstance(dynamics, Linear):
            raise FilterError(
                "unsupported", f"`{key}` is for linear dynamics, and these are {dynamics.type}", key
            )
        if key == "u":
            if not dynamics.B:
                raise FilterError("unsupported", "a control input needs `dynamics.B` in the model", key)
            name, column = "u", matrices.array(item, key, len(dynamics.B[0]))
        elif key == "F":
            name, column = "step_F", matrices.array(item, key, n, n)
        else:
            G = np.array(dynamics.G) if dynamics.G else None
            vectors = matrices.noise_vectors(
                matrices.covariance(item, key, n if G is None else G.shape[1]), G
            )
            name, column = "step_G", np.zeros((n, n))
            column[: len(vectors)] = vectors
        self.sparse.setdefault(name, {})[len(self.t)] = column

    def finish(self) -> Epochs:
        count, columns = len(self.value), {}
        if beacons := self.sparse.pop("beacon", None):
            placed = self.layout.frame.place(frames.padded(list(beacons.values())))
            self.sparse["at"] = dict(zip(beacons, placed, strict=True))
        if normals := self.sparse.pop("normal", None):
            self.sparse.setdefault("at", {}).update(normals)
        if bands := self.sparse.pop("band", None):
            columns["band"] = np.zeros((count, max(map(len, bands.values()))))
            for j, band in bands.items():
                columns["band"][j, : len(band)] = band
        for name, rows in self.sparse.items():
            items = np.array(list(rows.values()))
            length = count if name in ("sigma", "at", "design") else len(self.t)
            columns[name] = np.full((length, *items.shape[1:]), 0.0 if name == "design" else np.nan)
            columns[name][list(rows)] = items
        return Epochs(
            self.model,
            np.array(self.t, float),
            np.array(self.seq, np.int64),
            np.array(self.bounds, np.int64),
            tuple(self.places),
            np.array(self.index, np.int64),
            np.array(self.value, float),
            **columns,
        )
