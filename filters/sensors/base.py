"""What a kind of sensor provides. As it stands, `Sensor` is a kind with one number in an epoch."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from navfilter.filters import matrices
from navfilter.filters.context import Column, Context, Extra
from navfilter.filters.errors import FilterError
from navfilter.filters.inputs import Input
from navfilter.filters.limits import MAX_LENGTH
from navfilter.filters.matrices import Array, Integers, Mask
from navfilter.filters.motion.base import Learned
from navfilter.filters.native import Routine, Struct, Vector
from navfilter.filters.records import ARRIVAL, LENGTH, MAP, Reading
from navfilter.filters.schema import Part
from navfilter.filters.sensors import values
from navfilter.filters.sensors.collector import Collector, Source
from navfilter.filters.sensors.error_model import SensorSettings as SensorSettings
from navfilter.filters.site import Site

Misfit = Callable[[Any, Site, Reading, Vector, Vector], float]
"""`misfit(parameters, site, reading, x, h)`: observed minus predicted, or NaN where there is no derivative.

The site has been located at the state x. It writes the derivatives of the prediction to h (n,), which starts
as zero, or as the observation's own row of H.
"""


class Block(NamedTuple):
    """A kind's observations as arrays: a column of `values` (N, m) for each id. NaN is a missing value."""

    ids: list[str]
    values: Array
    R: Array | None = None  # (m, m), if they bring their own noise
    design: Array | None = None  # (m, n) or (N, m, n), if they bring their own rows of H


class OwnProcess(NamedTuple):
    """States of a sensor that have dynamics of their own. `parameters` is given the index of the first."""

    states: dict[str, str]  # names and units
    variances: list[float]  # their priors
    transition: Routine[..., bool]
    parameters: Callable[[int], Struct]
    nuisance: bool = False  # whether its first state is new at every epoch, and so costs a degree of freedom


class Sensor:
    """A subclass sets the attributes that have no value here, and its module's `KIND` is an instance of it."""

    name: ClassVar[str]  # its block in `sensors`, and the start of its ids. Models and snapshots store it
    key: ClassVar[str]  # in an epoch
    geometry: ClassVar[int]  # what it says about the position: see `records.py`
    misfit: ClassVar[Routine[..., float]]  # see `Misfit`

    Settings: ClassVar[type[Part] | None] = SensorSettings  # the schema of its block
    headings: ClassVar[tuple[str, ...]] = ()  # what its column in a table may be called, best first
    unit: ClassVar[str] = "length"
    inputs: ClassVar[tuple[Input, ...]] = ()  # which a model takes if it has the block
    rank: ClassVar[int] = 100  # its place among the kinds, and so that of its states
    needs_block: ClassVar[bool] = False  # whether a model with no block for it refuses it
    speed: ClassVar[float] = 100.0  # how fast a point that it observes may move, for a start
    relative: ClassVar[bool] = False  # whether its readings mean something only together: see `relate`
    cautious: ClassVar[float] = 1.0  # the sigma that learning starts from
    # The settings of its `process` that may be "auto", by dotted key.
    learned: ClassVar[Mapping[str, Learned]] = {}

    shape: ClassVar[Literal["scalar", "axes", "named"]] = "scalar"
    to_beacon: ClassVar[bool] = False
    json: ClassVar[Any] = float | values.Reading | None  # the type of its key, for OpenAPI
    planned: ClassVar[Any] = bool | float | dict[str, Any] | None  # the same in a schedule

    # In the model

    def check(self, settings: Any, beacons: Collection[str]) -> None:
        """Raise FilterError if its block does not fit the model's beacons."""

    def check_states(self, settings: Any, states: Sequence[str], dynamics: Any) -> None:
        """The same for a block that refers to the model's states."""

    def extras(self, settings: Any, beacons: Collection[str]) -> list[Extra]:
        """The constant and Gauss-Markov states that its block asks for."""
        return []

    def process(self, settings: Any, beacons: Array) -> OwnProcess | None:
        """The states with dynamics of their own that its block asks for. The frame has placed the beacons."""
        return None

    def parameters(self, context: Context) -> Struct:
        """The constants that `misfit` takes."""
        return Struct()

    def sigma(self, context: Context) -> float | None:
        """The sigma of a reading that brings none."""
        if context.every_kind and self.name not in context.sensors and self.is_implied():
            return self.cautious
        return getattr(context.sensors.get(self.name), "sigma", None)

    def is_implied(self) -> bool:
        """Whether a model that leaves its sensors out takes this kind, and learns its sigma."""
        return not self.needs_block and issubclass(self.Settings or Part, SensorSettings)

    def sigma_path(self, source: Source) -> tuple[str, ...]:
        """The keys, within its block, of a source's sigma."""
        return tuple(source.setting.split("."))

    def factors(self, settings: Any) -> dict[tuple[str, ...], float]:
        """For a block that is no `SensorSettings`: the factors on its readings' own sigmas, by `sigma_path`."""
        return {}

    def cautious_sigma(self, path: tuple[str, ...], block: Any) -> float:
        """The value that learning starts from, for the sigma at those keys. The block may be unchecked JSON."""
        return self.cautious

    def lengthens(self) -> bool:
        """Whether it measures the path of a signal, which an obstacle can only lengthen."""
        return self.geometry in (LENGTH, ARRIVAL)

    def refuse_on_map(self, context: Context) -> None:
        """For a kind that reads the states as they are."""
        if context.frame.kind == MAP:
            message = f"{self.name} observations need the local or the ecef frame"
            raise FilterError("unsupported", message, self.key)

    # In epochs and tables

    def columns(self, context: Context) -> tuple[Column, ...]:
        """Its numbers in a table; none if a table cannot hold it."""
        return (Column("", self.headings, self.unit),) if self.headings else ()

    def source(self, context: Context, id: str) -> Source | None:
        """What an id that begins with its name stands for; None if it is none of its ids.

        Raises FilterError if the model cannot take it.
        """
        return Source(id, self.key, self.sigma(context)) if id == self.name else None

    def decode(self, out: Collector, item: Any) -> None:
        """Check what an epoch has under its key, and add the observations.

        A plain number that is added as it is may be refused only for exceeding its source's `largest`, as in arrays.
        """
        decode_reading(out, out.source(self.name), item, ("value", "sigma"))

    def from_arrays(self, context: Context, item: Any, count: int) -> Block:
        """The same for what `Epochs.from_arrays` was given, for `count` epochs."""
        return Block([self.name], matrices.floats(item, self.key, count, 1))

    def incomplete(self, context: Context, axes: Integers, present: Mask) -> Mask | None:
        """Readings that are no use without a missing neighbour. `axes` is -1 for those of other kinds."""
        return None

    def places(self, context: Context, axes: Integers, values: Array) -> tuple[Integers, Array] | None:
        """The readings whose `at` follows from their values, and those rows of it.

        A refusal's index is that of the reading.
        """
        return None

    def relate(
        self, context: Context, bounds: Integers, axes: Integers, values: Array
    ) -> tuple[Array, Array | None]:
        """For a `relative` kind, what `decode` does to an epoch's readings together: all values, and any `band`."""
        return values, None

    # For a start, and for an analysis

    def first_guess(self, context: Context, readings: Any, origin: Array) -> Array:
        """The position states (axes,) that its readings give directly, with NaN for the others."""
        return np.full(context.axes, np.nan)

    def stand_in(self, context: Context, truth: Context, item: Any, position: list[float]) -> Any:
        """Its key of a planned epoch, whose values may be left out, as it would stand in a real one."""
        return with_value(item, 0.0)


def with_value(item: Any, value: Any) -> Any:
    """A planned reading, with this value if it has none."""
    if isinstance(item, bool):
        return value if item else None
    return {"value": value, **item} if isinstance(item, Mapping) else item


def named_block(kind: Sensor, names: Collection[str], item: Any, count: int) -> Block:
    """A kind's arrays: a column for each of these names, or a mapping of some names to their columns."""
    if not isinstance(item, Mapping):
        return Block(
            [f"{kind.name}:{name}" for name in names], matrices.floats(item, kind.key, count, len(names))
        )
    columns = [matrices.floats(column, f"{kind.key}.{name}", count, 1) for name, column in item.items()]
    return Block([f"{kind.name}:{name}" for name in item], np.hstack([np.empty((count, 0)), *columns]))


def decode_reading(out: Collector, source: Source, item: Any, keys: Sequence[str]) -> None:
    """Add one reading: a number, or an object with `value` and others of these keys."""
    path, sigma, at = source.path, None, None
    if type(item) is not float and isinstance(item, Mapping):
        values.checked_object(item, path, keys, ["value"])
        if item.get("sigma") is not None:
            sigma = values.checked_sigma(item["sigma"], f"{path}.sigma")
        if item.get("at") is not None:
            at = matrices.array(item["at"], f"{path}.at", None, largest=MAX_LENGTH).tolist()
            out.context.frame.check(at, f"{path}.at")
        item, path = item["value"], f"{path}.value"
        if item is None:
            return
    if at is None and not source.placed:
        raise source.unplaced(out.context)
    out.add(source, matrices.number(item, path, source.largest), sigma=sigma, beacon=at)
