"""The observations that a model can take, and what each one needs for its prediction."""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from navfilter.filters import frames
from navfilter.filters.errors import FilterError, choices, quote
from navfilter.filters.kernels.records import KINDS, MAP, SOURCE
from navfilter.filters.model import MAX_NAME, Model

# The key of an epoch that holds each kind of observation to a beacon.
TO_BEACONS = {"ranges": "range", "bearings": "bearing", "pseudoranges": "pseudorange"}


class Source(NamedTuple):
    """One observation id, such as `range:A` or `position:e`."""

    id: str
    path: str  # where it stands in an epoch
    row: int  # of Layout.sources
    has_sigma: bool
    placed: bool  # False if each observation must bring `at`
    largest: float


class Layout:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.frame = frames.frame_of(model)
        self.beacons = self.frame.place(frames.padded(list(model.beacons.values())))
        self.letters = "xyz" if model.frame == "ecef" else "enu"
        first = len(model.states) - len(model._extras)
        self._states = {(e.sensor, e.role, e.beacon): first + i for i, e in enumerate(model._extras)}
        self._rows: dict[tuple[str, str | int | tuple[int, int]], int] = {}
        rows: list[tuple[float, ...]] = []

        def add(
            kind: str, key: str | int | tuple[int, int], at: object, axis: int, states: tuple[int, int]
        ) -> None:
            sensor = getattr(model.sensors, kind, None)
            sigma, ppm = getattr(sensor, "sigma", None) or math.nan, getattr(sensor, "ppm", 0.0)
            self._rows[kind, key] = len(rows)
            rows.append((*np.broadcast_to(at, 3), sigma, ppm, KINDS.index(kind), axis, *states))  # type: ignore[call-overload]

        for kind in TO_BEACONS.values():
            for name, point in zip(model.beacons, self.beacons, strict=True):
                add(kind, name, point, 0, self._calibration(kind, name))
            for offset, scale in itertools.product(
                *(self._shared(kind, role) for role in ("offset", "scale"))
            ):
                add(kind, (offset, scale), math.nan, 0, (offset, scale))  # for beacons that are not listed
        add("distance", 0, math.nan, 0, self._calibration("distance", ""))
        add("linear", 0, math.nan, 0, (-1, -1))
        for kind, axis in itertools.product(("position", "velocity"), range(model.axes)):
            add(kind, axis, math.nan, axis, (-1, -1))
        self.sources = np.array(rows, SOURCE)
        # By key and beacon, the ids known to be fine with a plain number: the usual case is then one lookup.
        self.plain: dict[str, dict[str, str]] = {key: {} for key in TO_BEACONS}
        self.source = functools.lru_cache(maxsize=4096)(self._source)
        self.rows_of = functools.lru_cache(maxsize=64)(self._rows_of)

    @staticmethod
    def of(model: Model) -> Layout:
        """The model's layout, built once and kept with it."""
        layout: Layout | None = model.__dict__.get("_layout")
        if layout is None:
            layout = model.__dict__["_layout"] = Layout(model)
        return layout

    def _shared(self, kind: str, role: str) -> list[int]:
        """The states of this role that an unlisted beacon might use; -1 is none."""
        block = getattr(getattr(self.model.sensors, kind), role, None)
        keys = [] if not block or block.per_beacon else block.prefixes or [None]
        return [-1, *(self._states[kind, role, key] for key in keys)]

    def _calibration(self, kind: str, name: str) -> tuple[int, int]:
        """The indices of the offset and scale states that apply to a beacon, or -1."""
        found = []
        for role in ("offset", "scale"):
            block = getattr(getattr(self.model.sensors, kind), role, None)
            key = None
            if block and block.per_beacon:
                if name not in self.model.beacons:
                    message = f"{quote(name)} must be listed in `beacons`, since the {role} is per beacon"
                    raise FilterError("unknown_beacon", message, f"{kind}s.{name}")
                key = name
            elif block and block.prefixes:
                key = max(
                    (prefix for prefix in block.prefixes if name.startswith(prefix)), key=len, default=""
                )
            found.append(self._states.get((kind, role, key), -1))
        return found[0], found[1]

    def _source(self, id: str) -> Source:
        kind, _, name = id.partition(":")
        model, path, placed = self.model, kind, True
        key: str | int | tuple[int, int] = 0
        if kind in TO_BEACONS.values():
            path, placed = f"{kind}s.{name[:MAX_NAME]}", name in model.beacons
            self._check_beacon(kind, name, path)
            key = name if placed else self._calibration(kind, name)
        elif kind in ("position", "velocity") and len(name) == 1 and name in "012" + self.letters:
            key = int(name) if name.isdigit() else self.letters.index(name)
            if key >= model.axes:
                raise FilterError("bad_shape", f"the model has only {model.axes} axes", path)
            if kind == "velocity" and (model._order == 1 or len(model._motion) < 2 * model.axes):
                message = "the model has no velocity states; use constant_velocity dynamics, or a linear observation"
                raise FilterError("unsupported", message, path)
            id = f"{kind}:{self.letters[key]}"
        elif id == "distance" or (kind == "linear" and name.isdigit()):
            if self.frame.kind == MAP:
                raise FilterError(
                    "unsupported", f"{kind} observations need the local or the ecef frame", path
                )
        else:
            raise FilterError(
                "unknown_key", f"unknown observation {quote(id)}; {choices(kind, KINDS)}", path[:60]
            )
        row = self._rows[kind, key]
        largest = (
            1e100
            if kind == "linear" or (kind in ("position", "distance") and model.frame == "local")
            else 1e12
        )
        return Source(id, path, row, not math.isnan(self.sources[row]["sigma"]), placed, largest)

    def _check_beacon(self, kind: str, name: str, path: str) -> None:
        model = self.model
        if name not in model.beacons and not (0 < len(name) <= MAX_NAME and name.isprintable()):
            raise FilterError(
                "bad_value", f"a beacon's name is 1 to {MAX_NAME} printable characters", f"{kind}s"
            )
        if kind == "bearing" and model.axes < 2:
            raise FilterError("unsupported", "a bearing needs a model with at least 2 axes", path)
        if kind == "pseudorange" and not model.sensors.pseudorange:
            message = "pseudoranges need clock states: add `sensors.pseudorange` to the model"
            raise FilterError("unsupported", message, path)
        if not model._order and not model.initial:
            message = f"with {model.dynamics.type} dynamics, a {kind} needs the model to have `initial`"
            raise FilterError("unsupported", message, path)

    def _rows_of(self, ids: tuple[str, ...]) -> NDArray[np.int64]:
        return np.array([self.source(id).row for id in ids], np.int64)

    def unplaced(self, source: Source) -> FilterError:
        name = source.id.partition(":")[2]
        message = (
            f"unknown beacon {quote(name)}; {choices(name, self.model.beacons)}. An unlisted one needs `at`"
        )
        return FilterError("unknown_beacon", message, source.path)

    def unweighted(self, source: Source) -> FilterError:
        kind = source.id.partition(":")[0]
        message = f"this {kind} has no sigma: send one with it, or set `sensors.{kind}.sigma` in the model"
        return FilterError("missing_sigma", message, source.path)
