"""Filtering epochs that are already in a log, some of which only an earlier release may have accepted."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

from navfilter.filters import Estimates, FilterError, Track

Epoch: TypeAlias = dict[str, Any]
OnRefusal: TypeAlias = Callable[[Epoch, FilterError], object]


def usable(track: Track, epochs: list[Epoch], on_refusal: OnRefusal | None = None) -> list[Epoch]:
    """The epochs as this release can take them, in order, from `track`, which is not changed.

    A refused epoch keeps only its seq and time. If the time is refused too, the epoch is left out.
    """
    track, kept = track.copy(), []
    for epoch in epochs:
        for form in (epoch, {"seq": epoch["seq"], "t": epoch.get("t")}):
            try:
                track.step(form)
            except FilterError as error:
                if on_refusal and form is epoch:
                    on_refusal(epoch, error)
            else:
                kept.append(form)
                break
    return kept


def fold(track: Track, epochs: list[Epoch], on_refusal: OnRefusal | None = None) -> Estimates:
    """Run stored epochs through `track`. A refused epoch does not stop the others; see `usable`."""
    try:
        return track.run(epochs)
    except FilterError:
        return track.run(usable(track, epochs, on_refusal))
