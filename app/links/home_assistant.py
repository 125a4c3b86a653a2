"""Home Assistant's MQTT discovery: the messages that make each target a device there."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from navfilter.app.formats.fixes import moves

if TYPE_CHECKING:
    from navfilter.filters import Model

_EXPIRES = 300  # seconds of silence, after which a target's sensors are unavailable
_VOUCHES = "value_json.status in ('tracking', 'coasting')"
_AXES = {"e": "East", "n": "North", "u": "Up"}


def is_own(topic: str, payload: bytes) -> bool:
    """Whether a message is an estimate or a configuration that a feed published."""
    return payload.startswith(b'{"type":"estimate"') or ("/navfilter_" in topic and topic.endswith("/config"))


def configurations(model: Model, target: str, topic: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each entity's topic, below the discovery prefix, and its configuration. It reads the estimates at `topic`.

    A target on the Earth is a device tracker, and one in a local frame has a sensor for each coordinate.
    """
    digest = hashlib.sha256(topic.encode()).hexdigest()[:8]  # names that differ only in other characters
    node = f"navfilter_{re.sub('[^A-Za-z0-9]+', '_', target)[:40]}_{digest}"
    device = {"identifiers": [node], "name": target, "manufacturer": "navfilter"}

    def entity(component: str, key: str, name: str, **keys: Any) -> tuple[str, dict[str, Any]]:
        config = {"name": name, "unique_id": f"{node}_{key}", "device": device, **keys}
        return f"{component}/{node}_{key}/config", config

    def sensor(key: str, name: str, value: str, **keys: Any) -> tuple[str, dict[str, Any]]:
        template = f"{{{{ {value} }}}}"
        return entity(
            "sensor", key, name, state_topic=topic, value_template=template, expire_after=_EXPIRES, **keys
        )

    def measurement(key: str, name: str, value: str, unit: str, kind: str) -> tuple[str, dict[str, Any]]:
        rounded = f"{value} | round(3) if {_VOUCHES} else None"
        return sensor(key, name, rounded, unit_of_measurement=unit, device_class=kind)

    if model.frame == "local":
        for axis, state in enumerate(model.states[: model.axes]):
            yield measurement(
                f"axis{axis}", _AXES.get(state, state), f"value_json.state[{axis}]", "m", "distance"
            )
    else:
        place = "value_json.navigation"
        fix = f"{{'latitude': {place}.lat, 'longitude': {place}.lon, 'gps_accuracy': 2 * {place}.ellipse.a}}"
        yield entity(
            "device_tracker",
            "position",
            "Position",
            source_type="gps",
            json_attributes_topic=topic,
            json_attributes_template=f"{{{{ ({fix} if {_VOUCHES} else {{}}) | tojson }}}}",
        )
    if moves(model):
        yield measurement("speed", "Speed", "value_json.navigation.speed", "m/s", "speed")
    if model.zones:
        yield sensor("zone", "Zone", "(value_json.zones | default([], true) | join(', ')) or 'outside'")
    yield sensor("status", "Status", "value_json.status")
