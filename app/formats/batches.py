"""Epochs on their way from a file to the filter, each with the line it came from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from navfilter.app.formats.kinds import kinds_of, parse_id

if TYPE_CHECKING:
    from navfilter.filters import Epochs, Model

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Numbered = tuple[int, dict[str, Any]]  # a line, and its epoch as a client sends it
Observed = dict[str, tuple[Floats, Floats | None]]  # by observation id: values, and sigmas if there are any


@dataclass(frozen=True)
class Rows:
    """Epochs as columns: `t`, `lines` and `counts` for each epoch, and the rest for each observation.

    The columns are those of `Epochs.from_rows`. `joins` says that rows with one time are one epoch.
    """

    t: Floats
    lines: Integers
    counts: Integers
    ids: list[str]
    index: Integers
    value: Floats
    sigma: Floats | None = None
    at: Floats | None = None
    joins: bool = False

    @classmethod
    def from_columns(cls, t: Floats, lines: Integers, observed: Observed) -> Rows:
        """One epoch a row, with those of its observations that are not NaN."""
        values, sigmas = zip(*observed.values(), strict=True)
        grid = np.column_stack(values)
        present = ~np.isnan(grid)
        sigma = None
        if any(column is not None for column in sigmas):
            sigma = np.column_stack([np.full(len(t), np.nan) if s is None else s for s in sigmas])[present]
        index = np.broadcast_to(np.arange(len(observed)), grid.shape)[present]
        counts = present @ np.ones(len(observed), dtype=np.int64)
        return cls(t, lines, counts, list(observed), index, grid[present], sigma)

    @classmethod
    def concat(cls, parts: Sequence[Rows]) -> Rows:
        """Parts of one file, end to end."""
        ids = {name: place for place, name in enumerate(dict.fromkeys(i for p in parts for i in p.ids))}
        index = [np.array([ids[name] for name in part.ids], dtype=np.int64)[part.index] for part in parts]
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in ("t", "lines", "counts", "value", "sigma", "at")
            if getattr(parts[0], name) is not None
        }
        return cls(ids=list(ids), index=np.concatenate(index), joins=parts[0].joins, **columns)

    def __len__(self) -> int:
        return len(self.t)

    def take(self, chosen: Integers) -> Rows:
        """The epochs at these places, in this order."""
        counts = self.counts[chosen]
        shift = (np.cumsum(self.counts) - self.counts)[chosen] - (np.cumsum(counts) - counts)
        entries = np.repeat(shift, counts) + np.arange(counts.sum())
        return replace(
            self,
            t=self.t[chosen],
            lines=self.lines[chosen],
            counts=counts,
            index=self.index[entries],
            value=self.value[entries],
            sigma=None if self.sigma is None else self.sigma[entries],
            at=None if self.at is None else self.at[entries],
        )

    def joined(self, distinct: bool = False) -> Rows:
        """Neighbouring rows of one time as one epoch.

        With `distinct`, a beacon that comes again starts another, since JSON has room for it only once.
        """
        starts = np.diff(self.t, prepend=np.nan) != 0
        if not self.joins or starts.all():
            return self
        if distinct:
            index, end = self.index.tolist(), 0
            seen: set[int] = set()
            for row, count in enumerate(self.counts.tolist()):
                own, end = index[end : end + count], end + count
                if starts[row] or not seen.isdisjoint(own):
                    starts[row], seen = True, set()
                seen.update(own)
        first = np.flatnonzero(starts)
        return replace(
            self, t=self.t[first], lines=self.lines[first], counts=np.add.reduceat(self.counts, first)
        )

    def to_epochs(self, model: Model) -> Epochs:
        """The epochs, checked against the model."""
        from navfilter.filters import Epochs

        return Epochs.from_rows(
            model, self.t, self.counts, self.ids, self.index, self.value, self.sigma, self.at
        )

    def to_dicts(self, model: Model) -> list[dict[str, Any]]:
        """The same epochs as a client sends them."""
        epochs: list[dict[str, Any]] = [{"t": t} for t in self.t.tolist()]
        rows = np.repeat(np.arange(len(self)), self.counts)
        kinds = kinds_of(model)
        meanings = [parse_id(id, kinds) for id in self.ids]
        for entry in range(len(self.value)):
            kind, component, beacon = meanings[self.index[entry]]
            holder, key, value = epochs[rows[entry]], kind.key, float(self.value[entry])
            extra: dict[str, Any] = {}
            if self.sigma is not None and not np.isnan(self.sigma[entry]):
                extra["sigma"] = float(self.sigma[entry])
            if self.at is not None and not np.isnan(self.at[entry, 0]):
                extra["at"] = self.at[entry].tolist()
            if kind.to_beacon:
                holder, key = holder.setdefault(key, {}), beacon
            if kind.shape == "axes":
                vector = holder.setdefault(key, {"value": [None] * model.axes})
                vector["value"][int(component)] = value
                if extra:
                    vector.setdefault("sigma", [None] * model.axes)[int(component)] = extra["sigma"]
                continue
            if kind.shape == "named":
                holder, key = holder.setdefault(key, {}), component
            holder[key] = {"value": value, **extra} if extra else value
        return epochs


@dataclass(frozen=True)
class Objects:
    """Epochs that a file holds as JSON."""

    epochs: list[Any]
    lines: Integers

    @classmethod
    def concat(cls, parts: Sequence[Objects]) -> Objects:
        """Parts of one file, end to end."""
        return cls([e for part in parts for e in part.epochs], np.concatenate([p.lines for p in parts]))

    def __len__(self) -> int:
        return len(self.epochs)

    def take(self, chosen: Integers) -> Objects:
        """The epochs at these places, in this order."""
        return Objects([self.epochs[place] for place in chosen.tolist()], self.lines[chosen])

    def to_epochs(self, model: Model) -> Epochs:
        """The epochs, checked against the model."""
        from navfilter.filters import Epochs

        return Epochs.from_dicts(model, self.epochs)

    def to_dicts(self, model: Model) -> list[dict[str, Any]]:
        """The same epochs as a client sends them."""
        return self.epochs


Batch = Rows | Objects
