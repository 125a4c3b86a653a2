"""Epochs on their way from a file to the filter, each with the line it came from and its target."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from navfilter.app.formats.kinds import kinds_of, parse_id
from navfilter.filters.tables.columns import stack

if TYPE_CHECKING:
    from navfilter.filters import Epochs, Model

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Names = NDArray[np.object_]
Numbered = tuple[int, dict[str, Any]]  # a line, and its epoch as a client sends it
Observed = dict[str, tuple[Floats, Floats | None]]  # by observation id: values, and sigmas if there are any
_LARGEST = 1e100  # a larger number is left for the decoder to refuse


@dataclass(frozen=True)
class Rows:
    """Epochs as columns: `t`, `lines`, `counts` and `targets` for each, and the rest for each observation.

    The columns are those of `Epochs.from_rows`, but `t` is NaN where the data has no time. `joins` says that
    rows with one time are one epoch, and `bare_times` that the times were numbers with no unit.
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
    targets: Names | None = None
    bare_times: bool = False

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
        """Parts end to end."""
        ids = {name: place for place, name in enumerate(dict.fromkeys(i for p in parts for i in p.ids))}
        index = [np.array([ids[name] for name in part.ids], dtype=np.int64)[part.index] for part in parts]
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in ("t", "lines", "counts", "value")
        }
        for name in ("sigma", "at"):
            columns[name] = stack([(getattr(part, name), len(part.value)) for part in parts], np.nan)
        return replace(parts[0], ids=list(ids), index=np.concatenate(index), targets=_names(parts), **columns)

    def __len__(self) -> int:
        return len(self.t)

    @property
    def owners(self) -> Integers:
        """The epoch of each observation."""
        return np.repeat(np.arange(len(self)), self.counts)

    def take(self, chosen: Integers) -> Rows:
        """The epochs at these places, in this order."""
        counts = self.counts[chosen]
        shift = (np.cumsum(self.counts) - self.counts)[chosen] - (np.cumsum(counts) - counts)
        entries = np.repeat(shift, counts) + np.arange(counts.sum())
        return self._with_epochs(chosen, counts)._with_entries(entries)

    def _with_epochs(self, chosen: Integers, counts: Integers) -> Rows:
        targets = None if self.targets is None else self.targets[chosen]
        return replace(self, t=self.t[chosen], lines=self.lines[chosen], counts=counts, targets=targets)

    def _with_entries(self, entries: Integers) -> Rows:
        return replace(
            self,
            index=self.index[entries],
            value=self.value[entries],
            sigma=None if self.sigma is None else self.sigma[entries],
            at=None if self.at is None else self.at[entries],
        )

    def joined(self, distinct: bool = False) -> Rows:
        """Neighbouring rows of one time, and of one target, as one epoch.

        With `distinct`, a beacon that comes again starts another, since JSON has room for it only once.
        """
        starts = np.diff(self.t, prepend=np.nan) != 0
        if self.targets is not None:
            starts[1:] |= self.targets[1:] != self.targets[:-1]
        if not self.joins or starts.all():
            return self
        if distinct:
            seen: set[int] = set()
            for row, own in enumerate(self.indices()):
                if starts[row] or not seen.isdisjoint(own):
                    starts[row], seen = True, set()
                seen.update(own)
        return self.grouped(starts)

    def grouped(self, starts: NDArray[np.bool_]) -> Rows:
        """Each row that `starts` an epoch, with the rows that follow it."""
        first = np.flatnonzero(starts)
        return self._with_epochs(first, np.add.reduceat(self.counts, first))

    def indices(self) -> Iterator[list[int]]:
        """Each row's part of `index`."""
        index, end = self.index.tolist(), 0
        for count in self.counts.tolist():
            end += count
            yield index[end - count : end]

    def at_times(self, t: Floats) -> Rows:
        """The same epochs at other times."""
        return replace(self, t=t)

    def readings(self, model: Model) -> Rows:
        """The observations as columns, for the checks."""
        return self

    def scaled(self, model: Model, factors: Floats) -> Rows:
        """Each of the `readings`, and its sigma, times its factor. A factor of NaN removes it."""
        kept = np.flatnonzero(~np.isnan(factors))
        sigma = None if self.sigma is None else self.sigma * factors
        counts = np.bincount(self.owners[kept], minlength=len(self))
        return replace(self, value=self.value * factors, sigma=sigma, counts=counts)._with_entries(kept)

    def to_epochs(self, model: Model) -> Epochs:
        """The epochs, checked against the model."""
        from navfilter.filters import Epochs

        return Epochs.from_rows(
            model, self.t, self.counts, self.ids, self.index, self.value, self.sigma, self.at
        )

    def to_dicts(self, model: Model) -> list[dict[str, Any]]:
        """The same epochs as a client sends them, without their targets."""
        epochs: list[dict[str, Any]] = [{"t": t} for t in self.t.tolist()]
        rows = self.owners
        kinds = kinds_of(model)
        meanings = [parse_id(id, kinds) for id in self.ids]
        for entry in range(len(self.value)):
            kind, component, beacon = meanings[self.index[entry]]
            holder, key, value = epochs[rows[entry]], kind.key, float(self.value[entry])
            extra: dict[str, Any] = {}
            if self.sigma is not None and not np.isnan(self.sigma[entry]):
                extra["sigma"] = float(self.sigma[entry])
            if self.at is not None and not np.isnan(self.at[entry, 0]):
                extra["at"] = self.at[entry][~np.isnan(self.at[entry])].tolist()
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


class _Place(NamedTuple):
    """Where an epoch holds the reading with this `id`: under `key`, and there by a beacon's `name` or an axis."""

    id: str
    key: str
    name: str | int | None


@dataclass(frozen=True)
class Objects:
    """Epochs that came as JSON, not yet checked. `t` holds their times in seconds, or NaN."""

    epochs: list[Any]
    lines: Integers
    t: Floats
    targets: Names | None = None
    bare_times: bool = False

    @classmethod
    def concat(cls, parts: Sequence[Objects]) -> Objects:
        """Parts end to end."""
        return replace(
            parts[0],
            epochs=[epoch for part in parts for epoch in part.epochs],
            lines=np.concatenate([part.lines for part in parts]),
            t=np.concatenate([part.t for part in parts]),
            targets=_names(parts),
        )

    def __len__(self) -> int:
        return len(self.epochs)

    def take(self, chosen: Integers) -> Objects:
        """The epochs at these places, in this order."""
        epochs = [self.epochs[place] for place in chosen.tolist()]
        targets = None if self.targets is None else self.targets[chosen]
        return replace(self, epochs=epochs, lines=self.lines[chosen], t=self.t[chosen], targets=targets)

    def joined(self, distinct: bool = False) -> Objects:
        """Each object is a whole epoch already."""
        return self

    def at_times(self, t: Floats) -> Objects:
        """The same epochs at other times."""
        epochs = list(self.epochs)
        for row in np.flatnonzero((t != self.t) & ~np.isnan(t)).tolist():
            epochs[row] = {**epochs[row], "t": float(t[row])}
        return replace(self, epochs=epochs, t=t)

    def _gathered(self, model: Model) -> tuple[list[_Place], list[int], list[Any], list[int]]:
        """The distinct places of readings; each reading's place and JSON value; and where each epoch's end."""
        by_key = {kind.key: kind for kind in kinds_of(model).values() if kind.shape != "named"}
        places: dict[_Place, int] = {}
        layouts: dict[tuple[Any, ...], list[int]] = {}
        index: list[int] = []
        given: list[Any] = []
        ends = []
        for epoch in self.epochs:
            for key, item in epoch.items():
                if (kind := by_key.get(key)) is None:
                    continue
                if kind.to_beacon:
                    named = item if type(item) is dict else {}
                elif kind.shape == "axes":
                    values = item.get("value") if type(item) is dict else item
                    named = dict(enumerate(values[: model.axes])) if type(values) is list else {}
                else:
                    named = {None: item}
                if (layout := (key, *named)) not in layouts:
                    own = (_Place(kind.name if n is None else f"{kind.name}:{n}", key, n) for n in named)
                    layouts[layout] = [places.setdefault(place, len(places)) for place in own]
                index += layouts[layout]
                given += named.values()
            ends.append(len(given))
        return list(places), index, given, ends

    def _readings(self, model: Model) -> tuple[Rows, list[_Place]]:
        """The well-formed readings, and the place of each of their ids."""
        places, index, given, ends = self._gathered(model)
        at, types = None, set(map(type, given))
        if dict in types:
            at = [each.get("at") if type(each) is dict else None for each in given]
            given = [each.get("value") if type(each) is dict else each for each in given]
        value = np.array(
            given if types == {float} else [x if _is_number(x) else np.nan for x in given], float
        )
        kept = np.flatnonzero(abs(value) < _LARGEST)
        counts = np.diff(np.searchsorted(kept, np.array(ends, np.int64)), prepend=0)
        used, renumbered = np.unique(np.array(index, np.int64)[kept], return_inverse=True)
        places = [places[place] for place in used.tolist()]
        at = at and [at[entry] for entry in kept.tolist()]
        points = np.array(list(map(_point, at))) if at and at.count(None) < len(at) else None
        ids = [place.id for place in places]
        return Rows(
            self.t, self.lines, counts, ids, renumbered, value[kept], at=points, targets=self.targets
        ), places

    def readings(self, model: Model) -> Rows:
        """The observations that a table could hold, as columns, for the checks."""
        return self._readings(model)[0]

    def scaled(self, model: Model, factors: Floats) -> Objects:
        """Each of the `readings`, and its sigma, times its factor. A factor of NaN removes it."""
        epochs, (readings, places) = list(self.epochs), self._readings(model)
        columns = (
            each[factors != 1].tolist() for each in (readings.owners, readings.index, readings.value, factors)
        )
        for row, place, value, factor in zip(*columns, strict=True):
            _, key, name = places[place]
            if epochs[row] is self.epochs[row]:
                epochs[row] = copy.deepcopy(epochs[row])
            if isinstance(name, int):
                item = epochs[row][key]
                (item["value"] if type(item) is dict else item)[name] = value * factor if factor > 0 else None
                if name == 0 and factor > 0 and type(item) is dict:
                    _scale_noise(item, factor)
                continue
            holder, key = (epochs[row], key) if name is None else (epochs[row][key], name)
            if not factor > 0:
                del holder[key]
            elif type(holder[key]) is dict:
                holder[key]["value"] = value * factor
                _scale_noise(holder[key], factor)
            else:
                holder[key] = value * factor
        return replace(self, epochs=epochs)

    def to_epochs(self, model: Model) -> Epochs:
        """The epochs, checked against the model."""
        from navfilter.filters import Epochs

        return Epochs.from_dicts(model, self.epochs)

    def to_dicts(self, model: Model) -> list[dict[str, Any]]:
        """The same epochs as a client sends them, without their targets."""
        return self.epochs


Batch = Rows | Objects


def concat(parts: Sequence[Batch], model: Model) -> Batch:
    """Batches of either type, end to end."""
    if len(parts) == 1:
        return parts[0]
    rows = [part for part in parts if isinstance(part, Rows)]
    if len(rows) == len(parts):
        return Rows.concat(rows)
    distinct = [part.joined(distinct=True) for part in parts]
    return Objects.concat([Objects(p.to_dicts(model), p.lines, p.t, p.targets) for p in distinct])


def _names(parts: Sequence[Batch]) -> Names | None:
    if all(part.targets is None for part in parts):
        return None
    return np.concatenate([np.full(len(p), "", object) if p.targets is None else p.targets for p in parts])


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < _LARGEST


def _point(at: Any) -> list[float]:
    """Three coordinates, with NaN for those that are absent. A malformed `at` is refused later."""
    if at is None:
        return [np.nan] * 3
    numbers = [x for x in at if _is_number(x)] if type(at) is list else []
    return [*(numbers or [0.0]), np.nan, np.nan][:3]


def _scale_noise(item: dict[str, Any], factor: float) -> None:
    def times(value: Any, by: float) -> Any:
        if type(value) is list:
            return [times(each, by) for each in value]
        return value * by if type(value) in (int, float) and abs(value) < 1e300 else value

    for key, by in (("sigma", factor), ("covariance", factor**2)):
        if key in item:
            item[key] = times(item[key], by)
