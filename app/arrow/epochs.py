"""The columns of a wide table as epochs. They are stored as JSON, like any others."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from navfilter.app.arrow.reading import Column
from navfilter.app.formats.kinds import Kind, kinds_of
from navfilter.app.sessions import pace
from navfilter.filters import Epochs, FilterError, Model
from navfilter.filters.errors import choices, quote

_OWN = ("seq", "t", "target")
_FIX = ("lat", "lon", "height")
_HOLE = orjson.Fragment(b"\0")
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


class Frame:
    """A `sessions.draft.Table`, from a binary frame's columns."""

    def __init__(self, columns: dict[str, Column], model: Model) -> None:
        if "t" not in columns:
            raise FilterError("bad_frame", "a frame needs the column `t`", "t")
        self._columns = columns
        self._model = model
        self._roles: dict[str, _Role] = {}
        kinds, sigmas = sorted(kinds_of(model).values(), key=lambda kind: not kind.declared), []
        for name, column in columns.items():
            if name not in _OWN and (role := _role(name, model, kinds)):
                if role in self._roles.values():
                    raise FilterError("bad_frame", f"the column {quote(name)} repeats another", name[:60])
                self._roles[name] = role
            elif name == "sigma" or (name.startswith("sigma_") and name[6:] in columns.keys() - _OWN):
                sigmas.append(name)
            elif name not in _OWN:
                known = choices(name, [*_OWN[:2], *model.beacons, "distance", "e", "n"])
                raise FilterError("unknown_key", f"unknown column {quote(name)}; {known}", name[:60])
            self._check(name, column)
        self._order: list[str] = []  # the column of each hole in the template
        self._template = self._make_template()
        # The usual table, of one number to each beacon, needs no dictionary for each epoch.
        keys = {role.kind.key for role in self._roles.values()}
        usual = all(role.kind.to_beacon and role.kind.shape == "scalar" for role in self._roles.values())
        self.direct = (
            usual
            and len(keys) == 1
            and not sigmas
            and "target" not in columns
            and columns["t"].dtype == float
        )

    def __len__(self) -> int:
        return len(self._columns["t"])

    def numbered(self, last: int) -> NDArray[np.int64] | None:
        """Each epoch's seq, if the frame is `direct` and all of them are new to a log that is at `last`."""
        seq = self._columns.get("seq")
        if seq is None:
            seq = np.arange(last + 1, last + 1 + len(self), dtype=np.int64)
        new = self.direct and len(seq) and (np.diff(seq, prepend=last) > 0).all() and seq[-1] <= 2**53
        return seq.astype(np.int64) if new else None

    def epochs(self, model: Model, rows: slice, seq: NDArray[np.int64]) -> Epochs:
        """Some rows of a `direct` frame, under those numbers."""
        values = {role.beacon: self._columns[name][rows] for name, role in self._roles.items()}
        key = next(iter(self._roles.values())).kind.key
        return dataclasses.replace(
            Epochs.from_arrays(model, self._columns["t"][rows], **{key: values}), seq=seq
        )

    def lines(self, rows: slice, seq: NDArray[np.int64] | None = None) -> bytes:
        """Some rows as JSON Lines, under those numbers or else their own."""
        count, width = len(self._columns["t"][rows]), len(self._order)
        cells: list[bytes] = [b"null"] * (count * width)
        for place, name in enumerate(self._order):
            column = self._columns[name][rows] if name in self._columns else None
            if name == "seq" and seq is not None:
                column = seq
            if column is None:
                continue
            if column.dtype == object:
                cells[place::width] = map(orjson.dumps, column.tolist())
            else:
                whole = name == "seq" and seq is None
                numbers = (
                    [None if x != x else int(min(x, 2.0**62)) for x in column.tolist()] if whole else column
                )
                cells[place::width] = orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].split(
                    b","
                )
        return self._template * count % tuple(cells)

    async def dicts(self) -> list[dict[str, Any]]:
        """All the epochs, as a client would have sent them in JSON."""
        epochs, step = list[dict[str, Any]](), 1 + _CELLS // len(self._order)
        for start in range(0, len(self), step):
            epochs += map(orjson.loads, self.lines(slice(start, start + step)).splitlines())
            await pace()
        return epochs

    @staticmethod
    def _check(name: str, column: Column) -> None:
        if column.dtype == object:
            if name not in ("t", "target"):
                raise FilterError(
                    "bad_value", f"the column {quote(name)} should hold numbers, not text", name[:60]
                )
            return
        wrong = np.isinf(column) | (
            (column != np.floor(column)) & (column == column) | (column < 1) if name == "seq" else False
        )
        if wrong.any():
            row, wanted = int(wrong.argmax()), "a whole number from 1" if name == "seq" else "a finite number"
            raise FilterError("bad_value", f"expected {wanted}, or null; got {column[row]}", name[:60], row)

    def _make_template(self) -> bytes:
        """An epoch's line, with a hole for each column. Until the end, a hole is its column's name in a tuple."""
        epoch: dict[str, Any] = {name: (name,) for name in _OWN if name == "seq" or name in self._columns}
        first = next((role.kind for role in self._roles.values()), None)
        for name, (kind, component, beacon) in self._roles.items():
            own = f"sigma_{name}" if f"sigma_{name}" in self._columns else "sigma" if kind is first else ""
            sigma = (own,) if own in self._columns else None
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
        return orjson.dumps(self._with_holes(epoch)).replace(b"%", b"%%").replace(b"\0", b"%b") + b"\n"

    def _with_holes(self, item: Any) -> Any:
        if isinstance(item, tuple):
            self._order.append(item[0])
            return _HOLE
        if isinstance(item, dict):
            return {key: self._with_holes(value) for key, value in item.items()}
        return list(map(self._with_holes, item)) if isinstance(item, list) else item
