"""The columns of a wide table as epochs. They are stored as JSON, like any others."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from navfilter.app.arrow.reading import Column
from navfilter.app.formats.kinds import Kind, kinds_of
from navfilter.app.sessions import pace
from navfilter.filters import Epochs, FilterError, Model
from navfilter.filters.errors import choices, quote
from navfilter.filters.tables.template import HOLE, WHOLE, filled

_OWN = ("seq", "t", "target")
_FIX = ("lat", "lon", "height")
_CELLS = 4096  # that are turned into dictionaries at once


class _Role(NamedTuple):
    kind: Kind
    component: str = ""
    beacon: str = ""


def _role(name: str, model: Model, kinds: list[Kind]) -> _Role | None:
    """What a column holds. `kinds` has those that the model declares first."""
    for kind in kinds:
        if kind.to_beacon and kind.shape == "scalar" and name in model.beacons:
            return _Role(kind, "", name)
    for kind in kinds:
        for axis, part in enumerate(kind.components):
            for word in _FIX[axis : axis + 1] if _is_fix(kind, model) else part.columns:
                if not kind.to_beacon and name == word:
                    return _Role(kind, part.name)
                if kind.to_beacon and name.startswith(f"{word}_") and name[len(word) + 1 :] in model.beacons:
                    return _Role(kind, part.name, name[len(word) + 1 :])
    return None


def _is_fix(kind: Kind, model: Model) -> bool:
    return kind.name == "position" and model.frame == "geodetic"


class _Layout:
    """What follows from the names of a frame's columns, which the frames of one client share."""

    def __init__(self, names: tuple[str, ...], model: Model) -> None:
        if "t" not in names:
            raise FilterError("bad_frame", "a frame needs the column `t`", "t")
        self.roles: dict[str, _Role] = {}
        self._names, self._model = set(names), model
        kinds, sigmas = sorted(kinds_of(model).values(), key=lambda kind: not kind.declared), []
        for name in names:
            if name not in _OWN and (role := _role(name, model, kinds)):
                if role in self.roles.values():
                    raise FilterError("bad_frame", f"the column {quote(name)} repeats another", name[:60])
                self.roles[name] = role
            elif name == "sigma" or (name.startswith("sigma_") and name[6:] in self._names.difference(_OWN)):
                sigmas.append(name)
            elif name not in _OWN:
                known = choices(name, [*_OWN[:2], *model.beacons, "distance", "e", "n"])
                raise FilterError("unknown_key", f"unknown column {quote(name)}; {known}", name[:60])
        self.order: list[str] = []  # the column of each hole in the template
        self.template = self._make_template()
        # The usual table, of one number to each beacon, needs no dictionary for each epoch.
        keys = {role.kind.key for role in self.roles.values()}
        usual = all(role.kind.to_beacon and role.kind.shape == "scalar" for role in self.roles.values())
        self.direct = usual and len(keys) == 1 and not sigmas and "target" not in names

    def _make_template(self) -> bytes:
        """An epoch's line, with a hole for each column. Until the end, a hole is its column's name in a tuple."""
        epoch: dict[str, Any] = {name: (name,) for name in _OWN if name == "seq" or name in self._names}
        first = next((role.kind for role in self.roles.values()), None)
        for name, (kind, component, beacon) in self.roles.items():
            own = f"sigma_{name}" if f"sigma_{name}" in self._names else "sigma" if kind is first else ""
            sigma = (own,) if own in self._names else None
            holder, key = (epoch.setdefault(kind.key, {}), beacon) if kind.to_beacon else (epoch, kind.key)
            if kind.shape == "axes":
                vector = holder.setdefault(key, {"value": [None] * len(kind.components)})
                vector["value"][axis := int(component)] = (name,)
                if sigma:  # a fix is latitude first, and its sigmas are east first
                    axis = 1 - axis if axis < 2 and _is_fix(kind, self._model) else axis
                    vector.setdefault("sigma", [None] * len(kind.components))[axis] = sigma
                continue
            if kind.shape == "named":
                holder, key = holder.setdefault(key, {}), component
            holder[key] = {"value": (name,), "sigma": sigma} if sigma else (name,)
        return orjson.dumps(self._with_holes(epoch)) + b"\n"

    def _with_holes(self, item: Any) -> Any:
        if isinstance(item, tuple):
            self.order.append(item[0])
            return orjson.Fragment(bytes([WHOLE if item[0] == "seq" else HOLE]))
        if isinstance(item, dict):
            return {key: self._with_holes(value) for key, value in item.items()}
        return list(map(self._with_holes, item)) if isinstance(item, list) else item


_layout_of = functools.lru_cache(maxsize=16)(_Layout)


class Frame:
    """A `sessions.tables.Table`, from a binary frame's columns."""

    def __init__(self, columns: dict[str, Column], model: Model) -> None:
        self._columns, self._layout = columns, _layout_of(tuple(columns), model)
        for name, column in columns.items():
            _check(name, column)
        self.direct = self._layout.direct and columns["t"].dtype == float

    def __len__(self) -> int:
        return len(self._columns["t"])

    def numbered(self, last: int) -> NDArray[np.int64] | None:
        """Each epoch's seq, if the frame is `direct` and all of them are new to a log that is at `last`."""
        if not (self.direct and len(self)):
            return None
        if (seq := self._columns.get("seq")) is None:
            seq = np.arange(last + 1, last + 1 + len(self), dtype=np.int64)
        elif not (seq[0] > last and (seq[1:] > seq[:-1]).all()):
            return None
        return seq.astype(np.int64) if seq[-1] <= 2**53 else None

    def epochs(self, model: Model, rows: slice, seq: NDArray[np.int64]) -> Epochs:
        """Some rows of a `direct` frame, under those numbers."""
        roles = self._layout.roles
        values = {role.beacon: self._columns[name][rows] for name, role in roles.items()}
        key = next(iter(roles.values())).kind.key
        return dataclasses.replace(
            Epochs.from_arrays(model, self._columns["t"][rows], **{key: values}), seq=seq
        )

    def lines(self, rows: slice, seq: NDArray[np.int64]) -> bytes:
        """The same as JSON Lines."""
        numbers = np.empty((len(seq), len(self._layout.order)))
        for place, name in enumerate(self._layout.order):
            numbers[:, place] = seq if name == "seq" else self._columns[name][rows]
        return filled(self._layout.template, numbers)[0].tobytes()

    async def dicts(self) -> list[dict[str, Any]]:
        """All the epochs, as a client would have sent them in JSON."""
        order, template = self._layout.order, self._layout.template.replace(b"%", b"%%")
        template = template.replace(bytes([HOLE]), b"%b").replace(bytes([WHOLE]), b"%b")
        epochs, step = list[dict[str, Any]](), 1 + _CELLS // len(order)
        for start in range(0, len(self), step):
            count = min(step, len(self) - start)
            cells: list[bytes] = [b"null"] * (count * len(order))
            for place, name in enumerate(order):
                if name in self._columns:
                    cells[place :: len(order)] = _printed(name, self._columns[name][start : start + step])
            epochs += map(orjson.loads, (template * count % tuple(cells)).splitlines())
            await pace()
        return epochs


def _printed(name: str, column: Column) -> list[bytes]:
    if column.dtype == object:
        return list(map(orjson.dumps, column.tolist()))
    numbers = [None if x != x else int(min(x, 2.0**62)) for x in column.tolist()] if name == "seq" else column
    return orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].split(b",")


def _check(name: str, column: Column) -> None:
    if column.dtype == object:
        if name not in ("t", "target"):
            raise FilterError(
                "bad_value", f"the column {quote(name)} should hold numbers, not text", name[:60]
            )
        return
    wrong = np.isinf(column)
    if name == "seq":
        wrong |= (column != np.floor(column)) & (column == column) | (column < 1)
    if wrong.any():
        row, wanted = int(wrong.argmax()), "a whole number from 1" if name == "seq" else "a finite number"
        raise FilterError("bad_value", f"expected {wanted}, or null; got {column[row]}", name[:60], row)
