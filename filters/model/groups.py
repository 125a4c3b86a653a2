"""The readings that share one `sigma`, for each sigma that is learned or has more to it than white noise."""

from __future__ import annotations

from typing import NamedTuple

from navfilter.filters.model.automatic import Path
from navfilter.filters.model.declaration import Declaration
from navfilter.filters.records import ARRIVAL
from navfilter.filters.schema import Part
from navfilter.filters.sensors import SENSORS
from navfilter.filters.sensors.base import Sensor
from navfilter.filters.sensors.error_model import SensorSettings

# How many sources have a lasting error at once, unless the block's `sources` says.
LISTED, SATELLITES, UNLISTED = 16, 24, 8


class Group(NamedTuple):
    """`path` leads to its sigma in the model. It is `open` if the form of its error is learned as well."""

    path: Path
    kind: Sensor
    sigma: float | None
    settings: SensorSettings  # the default ones if the sigma is not that of a whole block
    learned: bool
    open: bool
    sources: int  # its share of the pool of lasting errors


def _sources(model: Declaration, kind: Sensor, settings: SensorSettings) -> int:
    if settings.sources:
        return settings.sources
    if not kind.to_beacon:
        return model.axes if kind.shape == "axes" else 1
    if model.beacons:
        return min(len(model.beacons), LISTED)
    return 1 if kind.name not in model._blocks else SATELLITES if kind.geometry == ARRIVAL else UNLISTED


def _group(
    model: Declaration, kind: Sensor, path: Path, settings: SensorSettings | None, learned: bool
) -> Group:
    own = settings or SensorSettings()
    opened = learned and settings is not None and not own.model_fields_set & {"lasting", "excess", "hidden"}
    sources = _sources(model, kind, own) if opened or own.lasting or own.excess or own.hidden else 0
    return Group(
        path,
        kind,
        kind.cautious_sigma(path[2:], settings) if learned else own.sigma,
        own,
        learned,
        opened,
        sources,
    )


def groups_of(model: Declaration) -> list[Group]:
    """The model's groups, in the order of the kinds."""
    groups, auto = [], model._auto
    for name, kind in SENSORS.items():
        block, path = model._blocks.get(name), ("sensors", name, "sigma")
        settings = block if isinstance(block, SensorSettings) else None
        if block is None and auto.every_kind and kind.is_implied():
            for key in (key for key in (kind.Settings or Part).model_fields if key.startswith("sigma")):
                groups.append(
                    _group(model, kind, (*path[:2], key), SensorSettings() if key == "sigma" else None, True)
                )
        elif settings and path not in auto.sigmas:
            group = _group(model, kind, path, settings, False)
            groups += [group] if group.sources or settings.factor != 1 else []
        for keys, factor in kind.factors(block).items() if block else ():
            groups.append(_group(model, kind, (*path[:2], *keys), SensorSettings(factor=factor), False))
        for each in (each for each in auto.sigmas if each[1] == name):
            groups.append(_group(model, kind, each, settings if each == path else None, True))
    return groups
