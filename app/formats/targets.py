"""Telling apart the targets of one file or feed."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from navfilter.app.formats.batches import Batch, Integers, Objects, Rows
from navfilter.app.formats.header import key_of

B = TypeVar("B", Rows, Objects, Batch)

_THINGS = ("target", "tag", "device", "vessel", "vehicle", "tracker", "prism", "asset", "animal")
# Columns and keys that always name the target, best first.
TARGET = (
    "target",
    "mmsi",
    *(thing + suffix for thing in _THINGS for suffix in ("_id", "id", "", "_name")),
    "tid",
)
# These may also number the rows, or label parts of one track.
MAYBE_TARGET = ("point", "point_id", "id", "name", "track", "track_id", "node", "mac", "serial", "unit_id")


def target_key(keys: Iterable[str], by: str | None) -> str | None:
    """The key of a JSON object that names its target."""
    spelled = {key_of(key): key for key in keys}
    return next(
        (spelled[name] for name in ([key_of(by)] if by else (*TARGET, "id")) if name in spelled), None
    )


def places_by_target(batch: Batch) -> dict[str, Integers]:
    """Each target's places in the batch, in the order of first appearance. "" is no target."""
    if batch.targets is None:
        return {"": np.arange(len(batch))}
    numbers: dict[str, int] = {}
    which = np.array([numbers.setdefault(name, len(numbers)) for name in batch.targets.tolist()])
    order = np.argsort(which, kind="stable")
    return dict(zip(numbers, np.split(order, np.flatnonzero(np.diff(which[order])) + 1), strict=False))


def split(batch: B) -> dict[str, B]:
    """Each target's epochs, in the order that they had."""
    if batch.targets is None:
        return {"": batch}
    plain = replace(batch, targets=None)
    return {name: plain.take(places) for name, places in places_by_target(batch).items()}
