"""What a model leaves to be learned.

Before a model is validated, each `"auto"` is replaced by a cautious number, and `dynamics` is filled in if it is left
out. So no other code meets either. `Automatic` remembers what was done, and undoes it for the model's JSON form.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from navfilter.filters.motion import MOTIONS
from navfilter.filters.motion.base import Learned
from navfilter.filters.sensors import SENSORS

Path = tuple[str, ...]

AUTO = "auto"
OUTLIERS = {"policy": "reject", "alpha": 1e-4}
_MOTIONS = {name: kind for kind in MOTIONS for name in kind.types()}
AT_REST = {"distance", "polar"}  # a model with only these monitors a point
_NO_NOISE = ("offset", "scale", "lasting", "excess", "hidden")  # their sigmas are not those of readings
# GLONASS, Galileo and BeiDou keep their own time.
_CONSTELLATIONS = {"sigma": 30.0, "prefixes": ["R", "E", "C"]}


class Automatic(NamedTuple):
    """`factors` are the learned values of the dynamics and of clocks, and `sigmas` those of the sensors.

    `added` are the keys that were not given. With `every_kind`, a kind of sensor that has no block is learned too.
    """

    factors: tuple[tuple[Path, Learned], ...] = ()
    sigmas: tuple[Path, ...] = ()
    added: tuple[Path, ...] = ()
    every_kind: bool = False

    def undone(self, document: dict[str, Any]) -> dict[str, Any]:
        """The document as it was given. It is changed in place."""
        for path in (*dict(self.factors), *self.sigmas):
            put(document, path, AUTO)
        for *parents, key in reversed(self.added):
            get(document, tuple(parents)).pop(key)
        return document


def get(document: Any, path: Path) -> Any:
    """The value at a path of keys, or None."""
    for key in path:
        document = document.get(key) if isinstance(document, Mapping) else None
    return document


def put(document: dict[str, Any], path: Path, value: Any) -> None:
    """Set the value at a path of keys. The objects on the way are copied, or made."""
    for key in path[:-1]:
        document[key] = document = dict(document.get(key) or {})
    document[path[-1]] = value


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == AUTO


def _auto_sigmas(block: Any, path: Path) -> Iterator[Path]:
    for key, value in block.items() if isinstance(block, Mapping) and len(path) < 4 else ():
        if isinstance(key, str) and key.startswith("sigma") and _is_auto(value):
            yield (*path, key)
        elif key not in _NO_NOISE:
            yield from _auto_sigmas(value, (*path, key))


class _Draft:
    def __init__(self, given: Mapping[str, Any]) -> None:
        self.document, self.added = dict(given), list[Path]()
        self.factors: list[tuple[Path, Learned]] = []

    def default(self, path: Path, value: Any) -> None:
        """Add a key that is left out, unless something on the way to it is no object."""
        part: Any = self.document
        for depth, key in enumerate(path):
            if not isinstance(part, Mapping):
                return
            if key not in part:
                put(self.document, path, value)
                self.added.append(path[: depth + 1])
                return
            part = part[key]

    def learn(self, block: Path, learned: Mapping[str, Learned], implied: bool) -> None:
        for key, each in learned.items():
            path = (*block, *key.split("."))
            if each.implied and implied:
                self.default(path, AUTO)
            if _is_auto(get(self.document, path)):
                at_rest = get(self.document, (*block, "type")) == "constant"
                each = each._replace(start=1e-6) if at_rest else each
                put(self.document, path, each.start)
                self.factors.append((path, each))


def _dynamics(document: Mapping[str, Any]) -> dict[str, Any]:
    sensors = document.get("sensors")
    if isinstance(sensors, Mapping) and sensors and set(sensors) <= AT_REST:
        return {"type": "constant", "q": AUTO}
    plain = document.get("frame", "local") == "local" and not (
        document.get("beacons") or document.get("initial")
    )
    return {"type": "damped_velocity", "q": AUTO, **({"axes": 2} if plain else {})}


def resolve(given: Mapping[str, Any]) -> tuple[Mapping[str, Any], Automatic]:
    """A document with nothing left open, and what was done to it. Faults are left for validation to name."""
    draft, bare = _Draft(given), "dynamics" not in given
    document = draft.document
    draft.default(("dynamics",), _dynamics(given) if bare else None)
    name = get(document, ("dynamics", "type"))
    if isinstance(name, str) and name in _MOTIONS:
        draft.learn(("dynamics",), _MOTIONS[name].learned, True)
    every_kind = bare or (bool(draft.factors) and "sensors" not in given)
    if every_kind and "sensors" not in given and given.get("frame") == "ecef" and not given.get("beacons"):
        draft.default(("sensors", "pseudorange"), {"offset": _CONSTELLATIONS})
    sigmas: list[Path] = []
    for name, kind in SENSORS.items():
        block = ("sensors", name)
        if isinstance(get(document, block), Mapping) and kind.Settings:
            for key in kind.Settings.model_fields if every_kind else ():
                if key.startswith("sigma"):
                    draft.default((*block, key), AUTO)
            own = list(_auto_sigmas(get(document, block), block))
            for path in own:
                put(document, path, kind.cautious_sigma(path[2:], get(document, block)))
            draft.learn(block, kind.learned, bool(own))
            sigmas += own
    if not (draft.factors or sigmas):
        return given, Automatic()
    draft.default(("outliers",), OUTLIERS)
    return document, Automatic(tuple(draft.factors), tuple(sigmas), tuple(draft.added), every_kind)
