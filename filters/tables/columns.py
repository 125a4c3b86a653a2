"""Epochs as columns of arrays: what the loop reads."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from navfilter.filters.matrices import Array, Integers, Mask
from navfilter.filters.model import Model

# Optional columns, and what stands in a row that has no such value.
PER_EPOCH = {"inputs": np.nan}
PER_OBSERVATION = {"sigma": np.nan, "at": np.nan, "design": 0.0, "band": 0.0}


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Columns:
    """N epochs with M observations. `Epochs` adds the ways to build them."""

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
    inputs: Array | None = None  # (N, up to the layout's width)

    @classmethod
    def concat(cls, parts: Sequence[Self]) -> Self:
        """One or more batches, end to end."""
        if len(parts) == 1:
            return parts[0]
        if not parts or any(part.model != parts[0].model for part in parts):
            raise ValueError("concat needs at least one batch, and all of the same model")
        ids, index = merge_ids([(part.ids, part.index) for part in parts])
        optional = {
            name: stack([(getattr(part, name), len(getattr(part, like))) for part in parts], fill)
            for like, columns in (("t", PER_EPOCH), ("value", PER_OBSERVATION))
            for name, fill in columns.items()
        }
        t, seq, value = (
            np.concatenate([getattr(part, name) for part in parts]) for name in ("t", "seq", "value")
        )
        return cls(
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

    def __getitem__(self, which: slice | Integers) -> Self:
        """A copy of the epochs in a slice, or at an array of positions."""
        rows, bounds, entries = select(self.bounds, which)
        return self._rebuilt(rows, bounds, entries)

    def _rebuilt(self, rows: Integers, bounds: Integers, entries: Integers) -> Self:
        optional = {
            name: column[chosen]
            for chosen, columns in ((rows, PER_EPOCH), (entries, PER_OBSERVATION))
            for name in columns
            if (column := getattr(self, name)) is not None
        }
        index, value = self.index[entries], self.value[entries]
        return type(self)(
            self.model, self.t[rows], self.seq[rows], bounds, self.ids, index, value, **optional
        )

    def _keeping(self, kept: Mask) -> Self:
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
    """Where each epoch's observations begin, and where the last end."""
    bounds = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=bounds[1:])
    return bounds


def merge_bounds(parts: Sequence[Integers]) -> Integers:
    """The bounds of batches that are put end to end."""
    return bounds_of(np.concatenate([bounds[1:] - bounds[:-1] for bounds in parts]))


def merge_ids(parts: Sequence[tuple[tuple[str, ...], Integers]]) -> tuple[tuple[str, ...], Integers]:
    """One list of ids for batches that are put end to end, and the index into it."""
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


def stack(parts: list[tuple[Array | None, int]], fill: float) -> Array | None:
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
