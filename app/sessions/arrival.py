"""`"t": "now"`: the time at which an epoch reached the server."""

from __future__ import annotations

import time
from typing import Any

# Another node's clock may be ahead, or another socket's epoch may have overtaken this one, by so many seconds.
_SKEW = 10
_latest = 0.0


class Arrival(float):
    """Stands for "now" until the epoch is filtered. A duplicate's is not compared with the stored time."""

    def after(self, newest: float | None) -> float:
        """The time to store, for a filter that is at `newest`."""
        return newest if newest is not None and 0 < newest - self < _SKEW else float(self)


def now() -> float:
    """Seconds since 1970, to the microsecond. It never goes back."""
    global _latest
    _latest = max(_latest, time.time_ns() // 1000 / 1e6)
    return _latest


def stamp(epochs: list[Any], arrived: float) -> None:
    """Give an `Arrival` to each epoch of a decoded frame that asks for one."""
    arrival = Arrival(arrived)
    for epoch in epochs:
        if type(epoch) is dict and epoch.get("t") == "now":
            epoch["t"] = arrival
