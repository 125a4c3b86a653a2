"""The observations and inputs that a model can take."""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from navfilter.filters.context import Context
from navfilter.filters.errors import FilterError, choices, quote
from navfilter.filters.inputs import Input
from navfilter.filters.model.declaration import Declaration
from navfilter.filters.model.groups import groups_of
from navfilter.filters.motion import MOTIONS
from navfilter.filters.records import SOURCE
from navfilter.filters.sensors import SENSORS, sensor_of
from navfilter.filters.sensors.collector import Source

# Every key of an epoch but `t` and `seq`: the sensors' by their key, and the inputs, each with who takes it.
BY_KEY = {kind.key: kind for kind in SENSORS.values()}
INPUTS = {each.key: (each, f"{kind.types()[0]} dynamics") for kind in MOTIONS[::-1] for each in kind.inputs}
INPUTS |= {each.key: (each, f"`sensors.{kind.name}`") for kind in SENSORS.values() for each in kind.inputs}


class Placed(NamedTuple):
    """An input, and where its numbers begin in an epoch's row. The motion's come first."""

    input: Input
    first: int


class Layout:
    """A model's `context` for the sensors, the place of each input, and the `source` behind an id."""

    def __init__(self, model: Declaration) -> None:
        self.frame = model._frame
        self.beacons = model._placed
        self.context = context = Context(
            frame=self.frame,
            dynamics=model.dynamics,
            sensors=model._blocks,
            beacons=dict(zip(model.beacons, self.beacons, strict=True)),
            states=model.states,
            motion=len(model._motion),
            order=model._order,
            biases=len(model.biases),
            initial=model.initial is not None,
            every_kind=model._auto.every_kind,
        )
        self._groups = {group.path[1:]: i for i, group in enumerate(groups_of(model))}
        self.inputs: dict[str, Placed] = {}
        self.width = 0  # of a whole row of inputs
        for each in (
            *model.dynamics.own_inputs(),
            *(each for name in model._blocks for each in SENSORS[name].inputs),
        ):
            if each.key not in self.inputs:
                self.inputs[each.key] = Placed(each, self.width)
                self.width += each.width(context)
        self.plain: dict[str, dict[str, str]] = defaultdict(dict)  # see Collector
        self.source = functools.lru_cache(maxsize=4096)(functools.partial(_source, context))

    def input(self, key: str) -> Placed:
        """The input of this key. Refuses one that is for another model."""
        if key not in self.inputs:
            message = f"`{key}` is for {INPUTS[key][1]}, and these are {self.context.dynamics.type}"
            if any(each.key == key for each in self.context.dynamics.inputs):
                message = f"`{key}` needs `dynamics.inputs` in the model"
            if INPUTS[key][1].startswith("`"):
                message = f"`{key}` needs {INPUTS[key][1]} in the model"
            raise FilterError("unsupported", message, key)
        return self.inputs[key]

    def table(self, ids: tuple[str, ...]) -> NDArray[Any]:
        """A SOURCE record for each id. Their `slot` is 0."""
        rows, names = [], list(SENSORS)
        for source in map(self.source, ids):
            kind = sensor_of(source.id)
            geometry = kind.geometry if source.geometry is None else source.geometry
            codes = (
                names.index(kind.name),
                geometry,
                source.beacon is not None,
                source.axis,
                source.offset,
                source.scale,
            )
            path = (kind.name, *kind.sigma_path(source))
            group = self._groups.get(path, self._groups.get(path[:2], -1))
            rows.append((source.sigma or math.nan, source.ppm, *source.place, *codes, 0, group))
        return np.array(rows, SOURCE)


def _source(context: Context, id: str) -> Source:
    """What an observation id stands for. Refuses one that is unknown, or that the model cannot take."""
    name = id.partition(":")[0].partition(".")[0]
    source = SENSORS[name].source(context, id) if name in SENSORS else None
    if source is None:
        raise FilterError(
            "unknown_key", f"unknown observation {quote(id)}; {choices(name, SENSORS)}", name[:60]
        )
    if SENSORS[name].needs_block and name not in context.sensors:
        raise FilterError(
            "unsupported", f"`{SENSORS[name].key}` needs `sensors.{name}` in the model", source.path
        )
    return source
