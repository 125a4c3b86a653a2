"""Which changes to its model a running track can take."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from navfilter.filters.errors import FilterError
from navfilter.filters.model.automatic import Path
from navfilter.filters.model.parsing import Model

_FREE = {"name", "beacons", "zones"}
# The keys of noise values, in `dynamics` and `sensors`.
_NOISE = re.compile(r"(sigma|q)(_\w+)?|Q|ppm|factor|sources")
_ERRORS = {"lasting", "excess", "hidden"}
_RULE = "a running track can change only its beacons, its zones and its noise values"


def _leaves(value: Any, path: Path) -> Iterator[tuple[Path, Any]]:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _leaves(item, (*path, str(key)))
    else:
        yield path, value


def moved_beacons(old: Model, new: Model) -> set[str]:
    """The names of the beacons that were added, moved or removed."""
    return {name for name in {*old.beacons, *new.beacons} if old.beacons.get(name) != new.beacons.get(name)}


def check_change(old: Model, new: Model) -> None:
    """Raise FilterError, naming the key, unless the models differ only in beacons, zones and noise values."""
    before, after = (
        dict(_leaves(model.model_dump(mode="json", exclude_defaults=True, exclude=_FREE), ()))
        for model in (old, new)
    )
    for path in {**before, **after}:
        noise = path[0] in ("dynamics", "sensors") and _NOISE.fullmatch(path[-1])
        errors = path == ("dynamics", "tau") or (path[0] == "sensors" and _ERRORS & set(path[2:]))
        implied = path[:1] in old._auto.added + new._auto.added and path[0] == "outliers"
        if before.get(path) != after.get(path) and not (noise or errors or implied):
            raise FilterError("bad_model", f"this key differs, and {_RULE}", ".".join(path))
    if old.axes != new.axes:
        message = f"these beacons make {new.axes} axes, and the track has {old.axes}"
        raise FilterError("bad_model", message, "beacons")
    per_beacon = tuple(f".{name}" for name in old.beacons.keys() ^ new.beacons.keys())
    for state in sorted(set(old.states) ^ set(new.states)):
        if not state.endswith(per_beacon):
            message = f"only one of the models has the state {state!r}, and {_RULE}"
            raise FilterError("bad_model", message, "sensors")
