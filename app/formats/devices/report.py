"""What every device's reader returns."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from navfilter.app.formats.messages import Message

NUMBER = r"[-+]?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?"
LONGEST = 4096  # characters of a line of text that are looked at


class Range(NamedTuple):
    """A range in the device's unit, with the beacon's coordinates if the device gives them."""

    beacon: str
    value: float | None
    at: Sequence[float | None] = (None, None, None)


@dataclass(slots=True)
class Report:
    """One target at one time: its ranges, and the device's own answer as `values` by column name."""

    ranges: list[Range] = field(default_factory=list)
    values: dict[str, float | None] = field(default_factory=dict)
    target: str | None = None
    t: str | None = None


# It returns None for a message of another form, and raises ValueError for a damaged one of its own.
Read = Callable[[Message], list[Report] | None]


class Device(NamedTuple):
    """A format. `reader` makes the function that reads one log, and `unit` is that of its lengths.

    `time_unit` is that of its times, if they are numbers and not seconds.
    With `one_range`, each message has one range, and an epoch is a round of them.
    """

    name: str
    reader: Callable[[], Read]
    unit: str = "m"
    one_range: bool = False
    time_unit: str | None = None


def number(value: Any) -> float | None:
    """A number, or text that spells one. None for what is absent, or NaN."""
    if value is None or value == "":
        return None
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError("not a number")
    return found if math.isfinite(found := float(value)) else None


def position(coordinates: Sequence[Any]) -> dict[str, float | None]:
    """x, y and z as a report's values."""
    return dict(zip("xyz", map(number, coordinates), strict=True))
