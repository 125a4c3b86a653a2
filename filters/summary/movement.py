"""What a summary says of a point that has moved."""

from __future__ import annotations

import datetime as dt
from typing import Any


def movement_messages(fields: Any, states: tuple[str, ...], followed: bool) -> list[str]:
    """The summary's warning, if the point has moved."""
    count, since = int(fields["ledger"]["count"][0]), float(fields["ledger"]["since"][0])
    if not count:
        return []
    dated = 1e8 < since < 1e10  # such a time is POSIX seconds
    when = (
        dt.datetime.fromtimestamp(since, dt.UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
        if dated
        else f"t = {since:.12g}"
    )
    sizes = ", ".join(
        f"{name} {size:+.3g}" for name, size in zip(states, fields["total"].tolist(), strict=False)
    )
    found = (
        f"by {sizes} since {when}" if count == 1 else f"{count} times, by {sizes} in all; last since {when}"
    )
    advice = "" if followed else " The estimates average across that; set `movement` to `follow` to keep it."
    return [f"The point has moved {found}.{advice}"]
