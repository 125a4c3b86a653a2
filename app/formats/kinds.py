"""The kinds of observation and input that a table can hold, as data. No other table code lists them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from navfilter.filters import Model

DISTANCE = ("distance", "dist", "slope_distance")
EAST, NORTH = ("e", "east", "easting", "x"), ("n", "north", "northing", "y")
UP = ("u", "up", "z", "height", "h", "altitude", "alt", "elevation", "ele")


@dataclass(frozen=True)
class Component:
    """One number of an observation.

    `name` is its key in the epoch: "" for a kind with one number, and "0", "1" or "2" for an axis. `columns`
    are the names its column may have, best first. `unit` is a kind of unit in `units.py`, or "any".
    """

    name: str
    columns: tuple[str, ...]
    unit: str


@dataclass(frozen=True)
class Kind:
    """A kind of sensor or input.

    Under its `key`, an epoch has one number (`scalar`), a list (`axes`) or an object of components (`named`);
    with `to_beacon`, one of those for each beacon. `declared` says that the model asks for this kind.
    """

    name: str
    key: str
    components: tuple[Component, ...]
    declared: bool
    shape: Literal["scalar", "axes", "named"] = "scalar"
    to_beacon: bool = False

    def id(self, component: Component, beacon: str = "") -> str:
        """The observation's id in `Epochs`: distance, position:0, range:A or polar.zenith:S."""
        if self.to_beacon:
            return f"{self.name}{'.' if component.name else ''}{component.name}:{beacon}"
        return f"{self.name}:{component.name}" if component.name else self.name


def parse_id(id: str, kinds: dict[str, Kind]) -> tuple[Kind, str, str]:
    """The kind, the component's name and the beacon of an id that `Kind.id` made."""
    head, _, tail = id.partition(":")
    name, _, component = head.partition(".")
    kind = kinds[name]
    return (kind, component, tail) if kind.to_beacon else (kind, tail, "")


def kinds_of(model: Model) -> dict[str, Kind]:
    """Every kind, by name, with the columns and units that it has for this model. Earlier ones are preferred."""

    def declared(name: str) -> bool:
        return getattr(model.sensors, name) is not None

    def scalar(name: str, key: str, columns: tuple[str, ...], unit: str, to_beacon: bool) -> Kind:
        return Kind(name, key, (Component("", columns, unit),), declared(name), "scalar", to_beacon)

    def vector(name: str, axes: tuple[tuple[str, ...], ...], unit: str) -> Kind:
        components = tuple(Component(str(axis), columns, unit) for axis, columns in enumerate(axes))
        return Kind(name, name, components[: model.axes], declared(name), "axes")

    kinds = [
        scalar("range", "ranges", ("range", *DISTANCE), "length", True),
        scalar("pseudorange", "pseudoranges", ("pseudorange",), "length", True),
        scalar("bearing", "bearings", ("bearing",), "angle", True),
        scalar("distance", "distance", DISTANCE, "length", False),
        vector("position", (EAST, NORTH, UP) if model.axes > 1 else (("position", *EAST, *UP),), "length"),
        vector("velocity", (("ve", "vx", "velocity"), ("vn", "vy"), ("vu", "vz")), "speed"),
    ]
    return {kind.name: kind for kind in kinds}
