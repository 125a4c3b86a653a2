"""Which zones a track is in.

A track changes sides only when its estimate is across a zone's boundary, and the Mahalanobis distance d from the
estimate to the nearest point of that boundary passes a sequential test:

    d^2 > 9 + 2 ln(k),

where k counts the estimates that have been across since the side was last certain. A fixed limit would be passed
by chance sooner or later. With this one the k-th test has under 1/k of the first one's level, 0.00135, so a target
that rests on an edge for a million epochs changes sides with a probability of about 2%.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np

from navfilter.filters.epoch.system import Outputs
from navfilter.filters.frames import RADIUS
from navfilter.filters.model.zones import Outline
from navfilter.filters.native import Cube, Indices, Items, Matrix, Struct, kernel, record, routine
from navfilter.filters.records import AMBIGUOUS, COASTING, CROSSED, INSIDE, LOCAL, TRACKING
from navfilter.filters.site import Site, locate

# What a track remembers of one zone. `doubts` is k.
MEMBERSHIP = record("", "inside doubts")


class Zones(Struct):
    corners: Matrix  # (M, 2), of all the zones
    bounds: Indices  # zone z has the corners from bounds[z] to bounds[z + 1]
    axes: Cube  # see `Outline`


def zones_of(outlines: Sequence[Outline]) -> Zones:
    """One or more outlines, for compiled code."""
    corners, axes = zip(*outlines, strict=True)
    return Zones(
        corners=np.concatenate(corners), bounds=np.cumsum([0, *map(len, corners)]), axes=np.array(axes)
    )


@kernel
def _along(site: Site, row: int, axes: Matrix, axis: int) -> float:
    """The component of the site's east, north or up along one of a zone's axes."""
    enu = site.enu
    return float(enu[row, 0] * axes[axis, 0] + enu[row, 1] * axes[axis, 1] + enu[row, 2] * axes[axis, 2])


@kernel
def _on_map(site: Site, axes: Matrix, P: Matrix) -> tuple[float, float, float, float, float]:
    """The located point (u, v) on a zone's gnomonic map, and its covariance uu, uv, vv there."""
    up = max(_along(site, 2, axes, 2), 1e-3)  # the far side of the Earth is far outside
    u, v = _along(site, 2, axes, 0) / up, _along(site, 2, axes, 1) / up
    if up == 1e-3:
        return 1e3 * RADIUS, 0.0, 1.0, 0.0, 1.0
    east, north = _along(site, 0, axes, 2), _along(site, 1, axes, 2)
    ue, un = (_along(site, 0, axes, 0) - u * east) / up, (_along(site, 1, axes, 0) - u * north) / up
    ve, vn = (_along(site, 0, axes, 1) - v * east) / up, (_along(site, 1, axes, 1) - v * north) / up
    J, uu, uv, vv = site.J, 0.0, 0.0, 0.0
    for i in range(site.axes):
        for j in range(site.axes):
            ui, uj = ue * J[0, i] + un * J[1, i], ue * J[0, j] + un * J[1, j]
            vi, vj = ve * J[0, i] + vn * J[1, i], ve * J[0, j] + vn * J[1, j]
            uu, uv, vv = uu + ui * P[i, j] * uj, uv + ui * P[i, j] * vj, vv + vi * P[i, j] * vj
    return RADIUS * u, RADIUS * v, uu, uv, vv


@kernel
def _contains(zones: Zones, z: int, u: float, v: float) -> bool:
    """Whether a ray from the point crosses the boundary an odd number of times."""
    corners, inside, last = zones.corners, False, zones.bounds[z + 1] - 1
    for i in range(zones.bounds[z], zones.bounds[z + 1]):
        au, av, bu, bv = corners[last, 0] - u, corners[last, 1] - v, corners[i, 0] - u, corners[i, 1] - v
        if (av > 0.0) != (bv > 0.0) and (au * bv > av * bu) == (bv > av):
            inside = not inside
        last = i
    return inside


@kernel
def _distance2(zones: Zones, z: int, u: float, v: float, uu: float, uv: float, vv: float) -> float:
    """The least squared Mahalanobis distance to the boundary: the plain distance, once the plane is whitened."""
    floor = 1e-12 * (uu + vv) + 1e-24  # for a position that is known exactly in some direction
    slope = uv / (uu + floor)
    su, sv = math.sqrt(uu + floor), math.sqrt(max(vv - slope * uv, 0.0) + floor)
    corners, least, last = zones.corners, math.inf, zones.bounds[z + 1] - 1
    for i in range(zones.bounds[z], zones.bounds[z + 1]):
        au, du = corners[last, 0] - u, corners[i, 0] - corners[last, 0]
        av, dv = corners[last, 1] - v - slope * au, corners[i, 1] - corners[last, 1] - slope * du
        au, av, du, dv = au / su, av / sv, du / su, dv / sv
        part = min(max(-(au * du + av * dv) / (du * du + dv * dv + 1e-300), 0.0), 1.0)
        au, av, last = au + part * du, av + part * dv, i
        least = min(least, au * au + av * av)
    return least


@routine
def follow(
    zones: Zones,
    site: Site,
    out: Outputs,
    first: int,
    members: Annotated[Any, Items(MEMBERSHIP, 1)],
    flags: Annotated[Any, Items(np.uint8, 2)],
) -> None:
    """Take `members` through the estimates from `first` on, and write INSIDE and CROSSED to flags (N, zones).

    An estimate that does not vouch for its position changes nothing.
    """
    for k in range(first, len(flags)):
        x, P, status = out.states[k], out.covariances[k], out.outcomes[k].status
        known = (status == TRACKING or status == COASTING) and 0.0 <= P[0, 0] + P[1, 1] < math.inf
        known &= out.outcomes[k].marks & AMBIGUOUS == 0
        if known:
            locate(site, x)
        for z in range(len(members)):
            member, crossed = members[z], False
            if known:
                u, v, uu, uv, vv = x[0], x[1], P[0, 0], P[0, 1], P[1, 1]
                if site.frame != LOCAL:
                    u, v, uu, uv, vv = _on_map(site, zones.axes[z], P)
                across = _contains(zones, z, u, v) != (member.inside != 0)
                member.doubts += across
                if member.doubts > 0 and _distance2(zones, z, u, v, uu, uv, vv) > 9.0 + 2.0 * math.log(
                    member.doubts
                ):
                    member.inside, member.doubts, crossed = (member.inside != 0) != across, 0, across
            flags[k, z] = INSIDE * (member.inside != 0) + CROSSED * crossed
