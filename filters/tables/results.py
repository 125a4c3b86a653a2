"""Estimates as columns of arrays: what the loop writes."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from navfilter.filters import records
from navfilter.filters.errors import FilterError, choices, quote
from navfilter.filters.matrices import Array, Integers
from navfilter.filters.model import Model
from navfilter.filters.tables.columns import Columns, merge_bounds, merge_ids, select, stack
from navfilter.filters.tables.pages import allocate

# What `to_dicts` can be asked for. `type`, `seq`, `t` and `status` are always there.
FIELDS = (
    "type",
    "seq",
    "t",
    "status",
    "state",
    "covariance",
    "gain",
    "correction",
    "nis",
    "dof",
    "overall_test",
    "observations",
    "navigation",
    "modes",
    "zones",
    "beacons",
    "events",
    "revised",
    "lagged",
    "compare",
)

TESTS = ("innovation", "sigma", "residual", "w", "mdb")  # the numbers of an observation

ALL_FIELDS = frozenset(FIELDS)
ALWAYS = frozenset(("type", "seq", "t", "status"))
_FLOAT, _NO_RESULTS = np.dtype(float), np.dtype([])

_STATUSES = np.array(records.STATUSES)
_PER_EPOCH = ("seq", "t", "state", "covariance", "correction", "_outcomes", "_navigation")


def checked_fields(fields: Collection[str] | None, held: frozenset[str] = ALL_FIELDS) -> frozenset[str]:
    """These fields and those that every estimate has; for None, all that are `held`. Refuses any other."""
    if fields is None:
        return held
    if isinstance(fields, str):
        raise FilterError("bad_value", f"expected a list of fields, such as [{quote(fields)}]", "fields")
    wanted = ALWAYS.union(fields)
    for name in sorted(wanted - ALL_FIELDS):
        raise FilterError("unknown_key", f"unknown field {quote(name)}; {choices(name, FIELDS)}", "fields")
    for name in wanted - held:
        raise FilterError("unknown_key", f"`{name}` was not among the `fields` of the run", "fields")
    return wanted


@dataclass(slots=True, eq=False, repr=False)
class EstimateColumns:
    """N estimates of n states, with M observations. `Estimates` adds their JSON form."""

    _model: Model
    seq: Integers
    t: Array
    state: Array
    covariance: Array
    correction: Array
    _outcomes: NDArray[Any]
    _navigation: Array
    _bounds: Integers
    _ids: tuple[str, ...]
    _index: Integers
    _results: NDArray[Any]
    _gains: Array  # (M, n): each observation's column
    _events: dict[int, list[dict[str, Any]]] = field(default_factory=dict)
    _zones: NDArray[np.uint8] | None = None  # (N, zones): INSIDE and CROSSED
    modes: Array | None = None  # (N, modes): their probabilities, if the model switches
    _at: Array | None = None  # (M, 3): the epochs' own column
    compare: dict[str, Self] = field(default_factory=dict)
    lagged: Self | None = None
    _fields: frozenset[str] = ALL_FIELDS  # the others' columns may have no width
    fitted: dict[str, Any] | None = None
    _summary: Callable[[], dict[str, Any]] | dict[str, Any] = field(default_factory=dict)

    @classmethod
    def _allocate(cls, epochs: Columns, fields: frozenset[str] = ALL_FIELDS) -> Self:
        """A column that is not among the fields is zero, and takes no memory while it is not written."""
        model, count, entries = epochs.model, len(epochs.t), len(epochs.value)
        n, navigation = len(model.states), (6 if model.frame == "local" else 9) if model._order else 0
        state, covariance, outcomes, correction, navigations, results, gains = allocate(
            ((count, n), _FLOAT, True),
            ((count, n, n), _FLOAT, True),
            ((count,), records.OUTCOME, True),
            ((count, n), _FLOAT, "correction" in fields),
            ((count, navigation), _FLOAT, "navigation" in fields),
            ((entries,), records.RESULT, "observations" in fields),
            ((entries, n), _FLOAT, "gain" in fields),
        )
        return cls(
            model,
            epochs.seq,
            epochs.t,
            state,
            covariance,
            correction,
            outcomes,
            navigations,
            epochs.bounds,
            epochs.ids,
            epochs.index,
            results,
            gains,
            _at=epochs.at,
            modes=np.empty((count, model._modes)) if model._modes else None,
        )

    def _keep(self, fields: frozenset[str]) -> None:
        """Drop the large columns that these fields do not need. The state, its covariance and the NIS stay."""
        if fields is ALL_FIELDS:
            return
        count, entries, self._fields = len(self.t), len(self._index), fields
        if "correction" not in fields:
            self.correction = np.empty((count, 0))
        if "navigation" not in fields:
            self._navigation = np.empty((count, 0))
        if "observations" not in fields:
            self._results = np.empty(entries, _NO_RESULTS)
        if "gain" not in fields:
            self._gains = np.empty((entries, 0))
        if "lagged" not in fields:
            self.lagged = None
        if "compare" not in fields:
            self.compare = {}

    @property
    def states(self) -> tuple[str, ...]:
        return self._model.states

    @property
    def status(self) -> NDArray[np.str_]:
        return np.asarray(_STATUSES[self._outcomes["status"]])

    @property
    def nis(self) -> Array:
        return self._outcomes["nis"]

    @property
    def dof(self) -> Integers:
        return self._outcomes["dof"].astype(np.int64)

    @property
    def log_likelihood(self) -> Array:
        return self._outcomes["log_likelihood"]

    @property
    def sigma(self) -> Array:
        with np.errstate(invalid="ignore"):  # a plain form's variance may have gone negative
            return np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2))

    @property
    def summary(self) -> dict[str, Any]:
        if callable(self._summary):  # a diagnosis can take longer than the run
            self._summary = self._summary()
        return self._summary

    @property
    def warnings(self) -> list[str]:
        return list(self.summary.get("messages", ()))

    def gain(self, k: int) -> Array:
        k = range(len(self))[k]
        return self._gains[self._bounds[k] : self._bounds[k + 1]].T

    @property
    def observations(self) -> dict[str, NDArray[Any]]:
        """`epoch` (its position), `id`, `status`, `innovation`, `sigma`, `residual`, `w` and `mdb`."""
        if "observations" not in self._fields:
            return {}
        return {
            "epoch": np.repeat(np.arange(len(self)), np.diff(self._bounds)),
            "id": np.array(self._ids, str)[self._index],
            "status": np.array(records.VERDICTS)[self._results["status"]],
            **{name: self._results[name] for name in TESTS},
        }

    @property
    def navigation(self) -> dict[str, Array]:
        columns = navigation_columns(self._model._order, self._model.axes, self._model.frame != "local")
        return {name: self._navigation[:, i] for i, name in columns if "navigation" in self._fields}

    @property
    def zones(self) -> dict[str, NDArray[np.bool_]]:
        flags = () if self._zones is None else self._zones.T & records.INSIDE > 0
        return dict(zip(self._model.zones, flags, strict=False))

    def __len__(self) -> int:
        return len(self.t)

    def __repr__(self) -> str:
        return f"<Estimates: {len(self)} epochs of {', '.join(self.states)}>"

    def _part(self, which: slice | Integers) -> Self:
        rows, bounds, entries = select(self._bounds, which)
        events = self._events
        return dataclasses.replace(
            self,
            **{name: getattr(self, name)[rows] for name in _PER_EPOCH},
            _bounds=bounds,
            _index=self._index[entries],
            _results=self._results[entries],
            _gains=self._gains[entries],
            _events={i: events[k] for i, k in enumerate(rows.tolist()) if k in events} if events else {},
            _at=None if self._at is None else self._at[entries],
            modes=None if self.modes is None else self.modes[rows],
            _zones=None if self._zones is None else self._zones[rows],
            compare={name: other._part(rows) for name, other in self.compare.items()},
            lagged=None if self.lagged is None else self.lagged._part(rows),
        )


R = TypeVar("R", bound=EstimateColumns)


def concat(parts: Sequence[R]) -> R:
    """One or more runs of estimates, end to end."""
    first = parts[0]
    if len(parts) == 1:
        return first
    ids, index = merge_ids([(part._ids, part._index) for part in parts])
    starts = np.cumsum([0, *map(len, parts)]).tolist()
    lagged = [part.lagged for part in parts if part.lagged is not None]
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in (*_PER_EPOCH, "_results", "_gains", "_zones", "modes")
        if getattr(first, name) is not None
    }
    return type(first)(
        first._model,
        **columns,
        _bounds=merge_bounds([part._bounds for part in parts]),
        _at=stack([(part._at, len(part._index)) for part in parts], np.nan),
        _ids=ids,
        _index=index,
        _fields=first._fields,
        _events={
            start + k: e for start, part in zip(starts, parts, strict=False) for k, e in part._events.items()
        },
        compare={name: concat([part.compare[name] for part in parts]) for name in first.compare},
        lagged=concat(lagged) if lagged else None,
    )


def navigation_columns(order: int, axes: int, earth: bool) -> list[tuple[int, str]]:
    """The columns of navigation that mean something for a model with `order` states an axis."""
    moves, plane = order > 1, order > 0 and axes > 1
    applies = (moves, moves and plane, moves or plane, plane, plane, plane, earth, earth, earth)
    return [(i, name) for i, name in enumerate(records.NAVIGATION) if applies[i]]
