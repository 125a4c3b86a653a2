"""The kinds of observation and input that a table can hold, read from the registries."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from navfilter.filters.sensors import SENSORS
from navfilter.filters.sensors.position import EAST as EAST
from navfilter.filters.sensors.position import NORTH as NORTH
from navfilter.filters.sensors.position import UP as UP

if TYPE_CHECKING:
    from navfilter.filters import Model

NO_OBSERVATIONS = "no column holds observations"  # what is said of a table with none of these kinds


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

    layout, kinds = model._layout, []
    for sensor in SENSORS.values():
        components = tuple(Component(*column) for column in sensor.columns(layout.context))
        declared = sensor.name in layout.context.sensors
        kinds.append(Kind(sensor.name, sensor.key, components, declared, sensor.shape, sensor.to_beacon))
    for key, (each, _) in layout.inputs.items():
        if each.is_used(layout.context):
            kinds.append(Kind(key, key, tuple(Component(*column) for column in each.columns), True, "named"))
    kinds.sort(key=lambda kind: not kind.to_beacon)
    return {kind.name: kind for kind in kinds if kind.components}
