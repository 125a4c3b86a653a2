"""What a model leaves out, chosen from a file's observations."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from navfilter.filters.errors import FilterError
from navfilter.filters.model import Model
from navfilter.filters.model.automatic import AT_REST, AUTO, get, put
from navfilter.filters.sensors import SENSORS, sensor_of
from navfilter.filters.sensors.error_model import MAX_SOURCES, SensorSettings
from navfilter.filters.tables.epochs import Epochs

FEW = 24  # sources that each keep a state of their own
ROUND = 256  # readings within which the others count as heard together


def before_decoding(model: Model, epochs: Any) -> tuple[Model, Any]:
    """Give a model with no `dynamics` the axes and blocks that epochs in their JSON form need. Returns both."""
    if ("dynamics",) not in model._auto.added or not isinstance(epochs, Iterator | list | tuple):
        return model, epochs
    epochs = list(epochs)
    document, keys = model.to_dict(), {key for epoch in epochs if isinstance(epoch, Mapping) for key in epoch}
    for kind in SENSORS.values():
        lacking = kind.key in keys and kind.needs_block and kind.name not in model._blocks
        if lacking and kind.Settings and issubclass(kind.Settings, SensorSettings):
            put(document, ("sensors", kind.name), {})
    fix = next((each for epoch in epochs if (each := get(epoch, ("position",))) is not None), None)
    fix = fix.get("value") if isinstance(fix, Mapping) else fix
    placed = model.frame != "local" or model.beacons or model.initial or model.height is not None
    if not placed and isinstance(fix, list | tuple | np.ndarray) and len(fix) in (1, 3):
        document["dynamics"] = {"type": "damped_velocity", "q": AUTO, "axes": len(fix)}
        put(
            document,
            ("sensors", "position"),
            {"sigma": AUTO, **(get(document, ("sensors", "position")) or {})},
        )
    if "odometry" in keys:
        document["dynamics"] = {"type": "odometry"}
    return Model.parse(document), epochs


def can_take(model: Model, epochs: Epochs) -> bool:
    """Whether epochs that were built for another model are valid for this one."""
    one, other = (
        (each.frame, each.height, set(each.beacons), list(each._layout.inputs))
        for each in (model, epochs.model)
    )
    if one != other or (epochs.design is not None and model._motion != epochs.model._motion):
        return False
    used = np.unique(epochs.index).tolist()
    relying = used if epochs.sigma is None else np.unique(epochs.index[np.isnan(epochs.sigma)]).tolist()
    try:
        sources = {i: model._layout.source(epochs.ids[i]) for i in used}
    except FilterError:
        return False
    return all(sources[i].sigma is not None for i in relying)


def for_model(model: Model, epochs: Epochs) -> Epochs:
    """The same epochs for a model that takes the same observations, and has the same dynamic states."""
    design = epochs.design
    if design is not None and design.shape[1] != len(model.states):
        columns = dict(zip(epochs.model.states, design.T, strict=True))
        design = np.column_stack([columns.get(name, np.zeros(len(design))) for name in model.states])
    if unused := set(range(len(epochs.ids))) - set(np.unique(epochs.index).tolist()):
        used = np.array([i not in unused for i in range(len(epochs.ids))])
        ids = tuple(id for id, kept in zip(epochs.ids, used, strict=True) if kept)
        epochs = dataclasses.replace(epochs, ids=ids, index=(np.cumsum(used) - 1)[epochs.index])
    return dataclasses.replace(epochs, model=model, design=design)


def _together(index: Any) -> int:
    """The most sources that need a state at once."""
    if len(heard := np.unique(index)) <= FEW:
        return len(heard)
    blocks = np.sort(
        index[: len(index) // ROUND * ROUND].reshape(-1, ROUND) if len(index) > ROUND else index[None]
    )
    return min(int(np.quantile((np.diff(blocks) != 0).sum(axis=1), 0.9)) + 3, MAX_SOURCES, len(heard))


def for_observations(epochs: Epochs) -> dict[str, Any]:
    """The epochs' model, with `dynamics` and a block for each kind that is observed, and "auto" where it had it."""
    model = epochs.model
    auto, given = model._auto, model.to_dict()
    document = auto._replace(added=()).undone(model._document())
    numbers: dict[str, list[int]] = {name: [] for name in SENSORS}
    for i in np.unique(epochs.index).tolist():
        numbers[sensor_of(epochs.ids[i]).name].append(i)
    seen = {name for name, own in numbers.items() if own}
    if "dynamics" not in given and seen and seen <= AT_REST and not (model.beacons or model.initial):
        document["dynamics"] = {"type": "constant", "q": AUTO}
    for group in model._groups:
        name = group.kind.name
        if name in seen and group.learned:
            put(document, group.path, AUTO)
            if group.open and not group.settings.sources:
                put(
                    document,
                    ("sensors", name, "sources"),
                    _together(epochs.index[np.isin(epochs.index, numbers[name])]),
                )
    if ("sensors",) in auto.added:  # the block that a model in the ecef frame was given in case of satellites
        block = document["sensors"].pop("pseudorange")
        names = [epochs.ids[i].partition(":")[2] for i in numbers["pseudorange"]]
        prefixes = [key for key in block["offset"]["prefixes"] if any(name.startswith(key) for name in names)]
        if all(name.startswith(tuple(prefixes)) for name in names):
            prefixes = prefixes[1:]  # one constellation keeps the clock's time
        if names:
            offset = {**block.pop("offset"), "prefixes": prefixes}
            document["sensors"]["pseudorange"] = block | ({"offset": offset} if prefixes else {})
    document.setdefault("sensors", {})
    return document
