"""Which beacon is at fault.

A filter spreads one beacon's error over all the residuals, and swapped names send it somewhere else
altogether. So the question is put to sampled rounds of raw ranges instead: each hypothesis, a bias on one
beacon or a swap of two, is judged by how well single-round fixes fit under it.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from navfilter.filters import frames, records
from navfilter.filters.matrices import Array
from navfilter.filters.runtime.memory import Memory
from navfilter.filters.sensors import SENSORS

MOST = 12  # beacons examined: those whose tests fail most often
ROUNDS = 5  # the fewest rounds worth judging


class Suspect(NamedTuple):
    names: list[str]
    message: str


def diagnose(memory: Memory, sources: dict[str, dict[str, Any]]) -> list[Suspect]:
    """The beacons that seem to be at fault, given each source's counts."""
    broken = _broken(memory)
    return list(broken.values()) + _failing(
        memory, {id: each for id, each in sources.items() if id not in broken}
    )


def _broken(memory: Memory) -> dict[str, Suspect]:
    """By id, the beacons that are stuck or read 0 for ten readings or more, and at least one in twenty."""
    found = {}
    for id, tally in zip(memory.ids.names, memory.tally, strict=True):
        name, count = id.partition(":")[2], tally["readings"] + tally["empty"]
        for field, fault in (
            ("empty", "is dead: it read exactly 0"),
            ("stuck", "is stuck: it repeated its last value"),
        ):
            if tally[field] >= max(10, count / 20):
                message = (
                    f"Beacon {name} {fault} in {tally[field]} of its {count} readings, which were not used."
                )
                found[id] = Suspect([name], message)
    return found


def _failing(memory: Memory, sources: dict[str, dict[str, Any]]) -> list[Suspect]:
    shares = {}
    for id, counts in sources.items():
        failed = counts["suspect"] + counts["downweighted"] + counts["rejected"]
        if failed + counts["used"]:
            shares[id] = (failed / (failed + counts["used"]), failed)
    listed = [id for id in shares if id.startswith("range:") and id[6:] in memory.plan.model.beacons]
    listed = sorted(sorted(listed, key=lambda id: -shares[id][0])[:MOST])
    with np.errstate(all="ignore"):
        found = _Rounds(memory, listed).explain() if len(listed) > memory.plan.model.axes else None
    if found:
        return [found]
    suspects = []
    for id, (share, failed) in shares.items():
        kind, _, name = id.partition(":")
        others = [each for other, (each, _) in shares.items() if other != id and other.startswith(f"{kind}:")]
        if (
            kind in SENSORS
            and SENSORS[kind].to_beacon
            and others
            and failed >= 10
            and share > 0.05 + 4 * np.median(others)
        ):
            reason = f"{share:.0%} of its {kind}s failed their test, far more than the others'"
            suspects.append(Suspect([name], f"Beacon {name} is suspect: {reason}."))
    return suspects


class _Rounds:
    def __init__(self, memory: Memory, ids: list[str]) -> None:
        layout = memory.plan.layout
        sources = layout.table(tuple(ids))
        self.names, self.axes = [id[6:] for id in ids], layout.frame.axes
        ranges = memory.tally["samples"][
            [memory.ids.slots[id] for id in ids], : memory.fields["hearing"]["samples"][0]
        ].T
        self.ranges = ranges[np.isfinite(ranges).sum(axis=1) > self.axes]
        points = np.column_stack([sources["x"], sources["y"], sources["z"]])
        level = np.array([0.0, 0.0, layout.frame.height or 0.0])
        if layout.frame.kind != records.LOCAL:
            lat, lon, _ = frames.to_geodetic(points.mean(axis=0))
            ground = frames.Frame("geodetic", 2, layout.frame.height).place(np.array([[lat, lon, np.nan]]))
            points, level = (points - ground) @ frames.map_origin(lat, lon)[:3].T, np.zeros(3)
        self.points = points[:, : self.axes] - points[:, : self.axes].mean(axis=0)
        self.above = ((points - level)[:, self.axes :] ** 2).sum(axis=1)
        self.sigma = float(
            np.nan_to_num(sources["sigma"][0] + 1e-6 * sources["ppm"][0] * np.nanmax(self.ranges, initial=0))
        )
        self.sigma = self.sigma or float(
            np.sqrt(memory.tally["squares"].sum() / max(memory.tally["used"].sum(), 1))
        )
        x = np.append(memory.fields["x"], 0.0)  # index -1 is "no such state"
        self.calibrated = (self.ranges - x[sources["offset"]]) / (1 + x[sources["scale"]])

    def _fit(self, ranges: Array) -> tuple[Array, Array]:
        """Residuals (..., beacons) of the best fix for each round, and the unit vectors from the beacons."""
        present = np.isfinite(ranges)[..., None, :]
        nearest = np.nanargmin(ranges, axis=-1)
        around = np.vstack([np.eye(self.axes), -np.eye(self.axes)]) @ np.linalg.svd(self.points)[2] + 0.1
        x = self.points[nearest][..., None, :] + np.nanmin(ranges, axis=-1)[..., None, None] * around
        for _ in range(25):
            offsets = x[..., None, :] - self.points
            lengths = np.sqrt((offsets**2).sum(axis=-1) + self.above + 1e-18)
            residuals = np.where(present, ranges[..., None, :] - lengths, 0.0)
            H = offsets * (present / lengths)[..., None]
            normal = H.mT @ H + 1e-4 * np.eye(self.axes)
            x = x + 0.7 * np.linalg.solve(normal, H.mT @ residuals[..., None])[..., 0]
        best = (residuals**2).sum(axis=-1).argmin(axis=-1)[..., None, None]
        return np.take_along_axis(residuals, best, -2)[..., 0, :], np.take_along_axis(H, best[..., None], -3)[
            ..., 0, :, :
        ]

    def _misfit(self, residuals: Array) -> Array:
        """The typical variance factor of a round. The worst quarter is left out, for blunders."""
        redundancy = np.isfinite(self.ranges).sum(axis=1) - self.axes
        ordered = np.sort((residuals**2).sum(axis=-1) / redundancy, axis=-1)
        return np.asarray(ordered[..., : (3 * len(redundancy) + 3) // 4].mean(axis=-1) / self.sigma**2)

    def explain(self) -> Suspect | None:
        if len(self.ranges) < ROUNDS or not self.sigma > 0:
            return None
        versions = np.stack(
            [self.ranges, np.where(np.isfinite(self.calibrated), self.calibrated, self.ranges)]
        )
        plain = self._misfit(self._fit(versions)[0])
        if plain.min() < 1.5:
            return None
        ranges, count = versions[plain.argmin()], len(self.names)
        hypotheses = [*self._biases(ranges), *self._swaps(versions)]
        best = min(misfit for misfit, _, _ in hypotheses)
        if not best < min(0.4 * plain.min(), 1.5 + 0.02 * plain.min()):
            return None
        rivals = sorted(
            (h for h in hypotheses if h[0] <= 1.3 * best + 0.05), key=lambda hypothesis: hypothesis[0]
        )
        names = list(dict.fromkeys(name for _, involved, _ in rivals for name in involved))
        if len(rivals) >= count:
            return Suspect(
                [],
                "The ranges disagree with one another, but this layout cannot show which beacon is at fault.",
            )
        text = ", or else ".join(text for _, _, text in rivals)
        ending = ": this layout cannot tell which." if len(rivals) > 1 else "."
        return Suspect(names, f"{text[0].upper()}{text[1:]}{ending}")

    def _biases(self, ranges: Array) -> list[tuple[float, list[str], str]]:
        count = len(self.names)
        unit, bias = np.eye(count), np.zeros(count)
        for _ in range(5):  # hypothesis b takes bias[b] off beacon b
            residuals, H = self._fit(ranges - bias[:, None, None] * unit[:, None])
            leverage = (H @ np.linalg.inv(H.mT @ H + 1e-9 * np.eye(self.axes)) * H).sum(axis=-1)
            own, shown = np.einsum("brb->br", residuals), 1 - np.einsum("brb->br", leverage)
            steps = np.ma.masked_where((shown < 0.02) | np.isnan(ranges.T), own / shown)
            misfits, estimate = self._misfit(residuals), bias
            bias = bias + np.ma.filled(np.ma.median(steps, axis=1), 0.0)
        return [
            (
                misfit,
                [name],
                f"beacon {name} is suspect: it reads about {abs(size):.2g} m {'long' if size > 0 else 'short'}",
            )
            for name, misfit, size in zip(self.names, misfits.tolist(), estimate.tolist(), strict=True)
        ]

    def _swaps(self, versions: Array) -> list[tuple[float, list[str], str]]:
        pairs = list(itertools.combinations(range(len(self.names)), 2))
        orders = np.tile(np.arange(len(self.names)), (len(pairs), 1))
        for order, (a, b) in zip(orders, pairs, strict=True):
            order[[a, b]] = b, a
        misfits = self._misfit(self._fit(np.moveaxis(versions[:, :, orders], 2, 0))[0]).min(axis=1)
        names = self.names
        return [
            (
                misfit,
                [names[a], names[b]],
                f"beacons {names[a]} and {names[b]} seem to have their names swapped",
            )
            for (a, b), misfit in zip(pairs, misfits.tolist(), strict=True)
        ]
