"""Epochs as columns of arrays: what the loop reads."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from navfilter.filters.matrices import Array
from navfilter.filters.model import Model

Integers = NDArray[np.int64]

# Optional columns, and what stands in a row that has no such value.
PER_EPOCH = {"u": np.nan, "step_F": np.nan, "step_G": np.nan}
PER_OBSERVATION = {"sigma": np.nan, "at": np.nan, "design": 0.0, "band": 0.0}


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Epochs:
    """N validated epochs for one model, holding M observations. Build them with a `from_` method.

    `t` and `counts` (N,) are public, as are `len`, slices and `concat`. The other columns are the loop's own.
    """

    model: Model
    t: Array
    seq: Integers  # (N,), 0 where none was given
    bounds: Integers  # (N + 1,): epoch k has observations bounds[k] to bounds[k + 1]
    ids: tuple[str, ...]
    index: Integers  # (M,) into ids
    value: Array
    sigma: Array | None = None
    at: Array | None = None  # (M, 3): a beacon as placed by the frame, or a map position's normal
    design: Array | None = None  # (M, n): the row of H, for a linear observation
    band: Array | None = None  # band[j, c] is the noise covariance of observations j and j - 1 - c
    u: Array | None = None
    step_F: Array | None = None
    step_G: Array | None = None  # (N, n, n): noise vectors

    @staticmethod
    def from_dicts(model: Model | Mapping[str, Any], epochs: Iterable[Mapping[str, Any]]) -> Epochs:
        """From epochs in their JSON form, such as `{"t": 60, "ranges": {"A": 3876.1}}`."""
        from navfilter.filters.inputs.decode import decode

        return decode(Model.parse(model), epochs)

    @staticmethod
    def from_arrays(model: Model | Mapping[str, Any], t: ArrayLike, **columns: Any) -> Epochs:
        """From one row for each time in `t` (N,). NaN is a missing value.

        The keywords are those of an epoch. `ranges`, `bearings` and `pseudoranges` are (N, beacons) in the
        model's order, or a mapping from name to (N,). `distance` is (N,); `position` and `velocity` are
        (N, axes); `u` is (N, inputs). `linear` maps `z` (N, m), `H` (m, n) or (N, m, n), `R` (m,) or (m, m),
        and optionally `X`, shaped like H.
        """
        from navfilter.filters.inputs.tabulate import from_arrays

        return from_arrays(Model.parse(model), t, columns)

    @staticmethod
    def from_rows(
        model: Model | Mapping[str, Any],
        t: ArrayLike,
        counts: ArrayLike,
        ids: Sequence[str],
        index: ArrayLike,
        value: ArrayLike,
        sigma: ArrayLike | None = None,
        at: ArrayLike | None = None,
    ) -> Epochs:
        """From one row for each observation, as in a long table.

        Epoch k is at `t[k]` and has the next `counts[k]` rows. A row is `ids[index]`, such as `range:A`,
        `distance` or `position:0`, with its `value`, `sigma` and `at`. NaN is a missing value, the model's
        sigma, or the listed beacon. On a map, `position:1` must directly follow `position:0`.
        """
        from navfilter.filters.inputs.tabulate import from_rows

        return from_rows(Model.parse(model), t, counts, ids, index, value, sigma, at)

    @staticmethod
    def concat(parts: Sequence[Epochs]) -> Epochs:
        """One or more batches, end to end."""
        if len(parts) == 1:
            return parts[0]
        if not parts or any(part.model != parts[0].model for part in parts):
            raise ValueError("concat needs at least one batch, and all of the same model")
        ids, index = merge_ids([(part.ids, part.index) for part in parts])
        optional = {
            name: _stack([(getattr(part, name), len(getattr(part, like))) for part in parts], fill)
            for like, columns in (("t", PER_EPOCH), ("value", PER_OBSERVATION))
            for name, fill in columns.items()
        }
        t, seq, value = (
            np.concatenate([getattr(part, name) for part in parts]) for name in ("t", "seq", "value")
        )
        return Epochs(
            parts[0].model, t, seq, merge_bounds([p.bounds for p in parts]), ids, index, value, **optional
        )

    @property
    def counts(self) -> Integers:
        """The number of observations in each epoch."""
        return self.bounds[1:] - self.bounds[:-1]

    def __len__(self) -> int:
        return len(self.t)

    def __repr__(self) -> str:
        return f"<Epochs: {len(self)} epochs, {len(self.value)} observations>"

    def __getitem__(self, which: slice | Integers) -> Epochs:
        """A copy of the epochs in a slice, or at an array of positions."""
        rows, bounds, entries = select(self.bounds, which)
        return self._rebuilt(rows, bounds, entries)

    def _rebuilt(self, rows: Integers, bounds: Integers, entries: Integers) -> Epochs:
        optional = {
            name: column[chosen]
            for chosen, columns in ((rows, PER_EPOCH), (entries, PER_OBSERVATION))
            for name in columns
            if (column := getattr(self, name)) is not None
        }
        index, value = self.index[entries], self.value[entries]
        return Epochs(self.model, self.t[rows], self.seq[rows], bounds, self.ids, index, value, **optional)

    def _keeping(self, kept: NDArray[np.bool_]) -> Epochs:
        """The same epochs with only some of their observations."""
        entries = np.flatnonzero(kept)
        epochs = self._rebuilt(np.arange(len(self)), np.searchsorted(entries, self.bounds), entries)
        if epochs.band is None:
            return epochs
        band = np.zeros_like(epochs.band)
        for c in range(min(band.shape[1], len(entries) - 1)):
            back = entries[c + 1 :] - entries[: -c - 1] - 1
            near = np.flatnonzero(back < band.shape[1])
            band[near + c + 1, c] = epochs.band[near + c + 1, back[near]]
        return dataclasses.replace(epochs, band=band)


def select(bounds: Integers, which: slice | Integers) -> tuple[Integers, Integers, Integers]:
    """The chosen epochs' positions, their new bounds, and their observations' positions."""
    rows = np.arange(*which.indices(len(bounds) - 1)) if isinstance(which, slice) else np.asarray(which)
    if rows.ndim != 1 or rows.dtype.kind != "i":
        raise TypeError("choose epochs with a slice or an array of positions")
    rows = np.where(rows < 0, rows + len(bounds) - 1, rows)
    starts = bounds[rows]
    counts = bounds[rows + 1] - starts
    chosen = bounds_of(counts)
    return rows, chosen, np.arange(chosen[-1]) + np.repeat(starts - chosen[:-1], counts)


def bounds_of(counts: Integers) -> Integers:
    bounds = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=bounds[1:])
    return bounds


def merge_bounds(parts: Sequence[Integers]) -> Integers:
    return bounds_of(np.concatenate([bounds[1:] - bounds[:-1] for bounds in parts]))


def merge_ids(parts: Sequence[tuple[tuple[str, ...], Integers]]) -> tuple[tuple[str, ...], Integers]:
    if all(ids == parts[0][0] for ids, _ in parts):
        return parts[0][0], np.concatenate([index for _, index in parts])
    places: dict[str, int] = {}
    merged = []
    for ids, index in parts:
        renumbered = np.zeros(len(ids), np.int64)
        for old in np.unique(index).tolist():  # ids that are no longer used fall away
            renumbered[old] = places.setdefault(ids[old], len(places))
        merged.append(renumbered[index])
    return tuple(places), np.concatenate(merged)


def _stack(parts: list[tuple[Array | None, int]], fill: float) -> Array | None:
    """Optional columns with their lengths, end to end."""
    shapes = [column.shape[1:] for column, _ in parts if column is not None]
    if not shapes:
        return None
    stacked, start = np.full((sum(length for _, length in parts), *max(shapes)), fill), 0
    for column, length in parts:
        if column is not None:
            stacked[(slice(start, start + length), *map(slice, column.shape[1:]))] = column
        start += length
    return stacked
