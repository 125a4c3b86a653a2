"""A model that is inferred from the data: fixes, positions, or ranges with their beacons' coordinates."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from navfilter.app.formats import fixes
from navfilter.app.formats.batches import Batch, Floats, Rows
from navfilter.app.formats.kinds import NO_OBSERVATIONS, kinds_of, parse_id
from navfilter.app.formats.source import Source
from navfilter.filters.errors import FilterError

if TYPE_CHECKING:
    from navfilter.filters import Model


_MOST_BEACONS = 1000


def bare_model(
    beacons: dict[str, list[float]] | None = None,
    frame: str = "local",
    height: float | None = None,
    axes: int | None = None,
) -> Model:
    """A model that says only where things are. The filter learns the noise."""
    from navfilter.filters import Model

    given = {"beacons": beacons, "height": height, "frame": None if frame == "local" else frame}
    document: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    if axes and Model.parse(document).axes != axes:
        document["dynamics"] = {"type": "damped_velocity", "q": "auto", "axes": axes}
    return Model.parse(document)


def model_of_data(
    read: Callable[[Model], Iterable[Batch]], source: Source, height: float | None
) -> Model | None:
    """The model for fixes, for positions, or for ranges that come with their beacons' coordinates.

    `read` decodes the data for a trial model. None means that it has no readings yet.
    """
    try:
        trial = bare_model(axes=3)
        found = [batch.readings(trial) for batch in read(trial)]
    except FilterError as error:
        if error.code == "wrong_frame":
            return bare_model(frame="geodetic", height=height)
        if error.code == "unknown_beacon" or NO_OBSERVATIONS in error.message:
            raise _needs_model(source) from None
        raise
    if not sum(len(part.value) for part in found):
        return None
    readings, kinds = Rows.concat(found), kinds_of(trial)
    meanings = {place: parse_id(readings.ids[place], kinds) for place in np.unique(readings.index).tolist()}
    to_beacons = any(kind.to_beacon for kind, _, _ in meanings.values())
    if to_beacons and readings.at is not None:
        return _model_of_beacons(readings, readings.at, {p: m[2] for p, m in meanings.items()}, height)
    axes = sum(kind.name == fixes.POSITION for kind, _, _ in meanings.values())
    if to_beacons or not axes:
        raise _needs_model(source)
    return bare_model(axes=axes if height is None else min(axes, 2), height=height)


def _model_of_beacons(readings: Rows, at: Floats, names: dict[int, str], height: float | None) -> Model:
    """Beacons that stay in one place are listed. Those that move keep the coordinates of each reading."""
    beacons = {}
    for place, name in list(names.items())[:_MOST_BEACONS]:
        points = at[readings.index == place]
        point = points[0][~np.isnan(points[0])]
        if name and len(point) and (points[:, : len(point)] == point).all():
            beacons[name] = point.tolist()
    axes = min(int((~np.isnan(at)).sum(axis=1).max()), 3 if height is None else 2)
    in_orbit = np.nanmedian(np.linalg.norm(np.nan_to_num(at), axis=1)) > 1.5e7
    return bare_model(beacons or None, "ecef" if in_orbit else "local", height, axes)


def _needs_model(source: Source) -> FilterError:
    cure = "before it, give a table of the beacons (name,x,y,z) or a model"
    return source.fault(
        f"the data holds neither fixes nor its beacons' coordinates; {cure}", code="bad_model"
    )
