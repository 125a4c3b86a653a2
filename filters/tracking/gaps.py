"""After a long time step, or from a vague `initial`: is the prediction still good enough to linearise about?"""

from __future__ import annotations

import math

from navfilter.filters.epoch.readings import Epoch
from navfilter.filters.epoch.system import Room, System
from navfilter.filters.forms.base import Gaussian
from navfilter.filters.native import kernel
from navfilter.filters.records import DIRECTION, LENGTH
from navfilter.filters.sensors.beacons import sight
from navfilter.filters.site import locate
from navfilter.filters.tracking import phases


@kernel
def check_gap(
    system: System, state: Gaussian, epoch: Epoch, extent: float, seen: int, now: phases.Phase, room: Room
) -> None:
    """`extent` is the radius of the listed beacons, and `seen` the number of sources that the track knows.

    With `seen` 0, only a prediction that is of no help at all is given up.
    """
    reach, straight, count, site = extent, math.inf, 0, room.site
    locate(site, state.x)
    for i in range(epoch.count):
        reading = epoch.readings[i]
        sigma, length = math.sqrt(reading.variance), reading.value
        if reading.geometry == DIRECTION:
            dx, dy, dz = sight(site, reading)
            length = math.sqrt(dx * dx + dy * dy + dz * dz)
            sigma = math.radians(sigma) * length
        if (reading.geometry == LENGTH or reading.geometry == DIRECTION) and sigma < math.inf:
            # The position's variance up to which the curvature of this observation costs under three sigma.
            straight = min(straight, 6.0 * max(length, 0.1 * extent) * sigma)
            reach, count = max(reach, length), count + 1
    if count == 0:
        return
    P, spread = room.sweep.S, 0.0
    system.form.covariance(state, P, room.form)
    for i in range(site.axes):
        spread += P[i, i]
    if 9.0 * now.spread < spread < math.inf:
        hopeless = spread > 0.25 * reach * reach
        if hopeless or (spread > straight and count <= site.axes < seen):
            phases.on_gap(now, hopeless)
        elif spread > straight and seen > 0:  # this epoch places the tag by itself, so iterating is enough
            now.settle = phases.SETTLING
