"""Approximate plan coordinates from angular observations, as a surveyor would work them out.

A position is the complex number north + i east, so that its argument is a bearing.
"""

from __future__ import annotations

from collections import defaultdict, deque

import numpy as np

from navfilter.filters.adjustment.arrays import Array
from navfilter.filters.adjustment.network.schema import ANGULAR
from navfilter.filters.adjustment.network.survey import Survey

Line = tuple[int, int]
Bundle = dict[int, complex]  # the targets seen from one station, as unit vectors on a common circle

LOCAL_FRAMES = 50


class Sights:
    """A network's angular observations by station, with the lengths and bearings that others give."""

    def __init__(self, survey: Survey, lengths: dict[Line, float], bearings: dict[Line, complex]) -> None:
        self.lengths = lengths | {(q, p): length for (p, q), length in lengths.items()}
        self.bearings = dict(bearings)
        self.bundles: dict[int, list[Bundle]] = defaultdict(list)
        self.neighbours: dict[int, set[int]] = defaultdict(set)
        sets: dict[tuple[int, int], Bundle] = defaultdict(dict)
        for k in np.flatnonzero(survey.of(*ANGULAR)):
            p, q, unit = int(survey.start[k]), int(survey.end[k]), np.exp(1j * np.radians(survey.face_one[k]))
            if survey.kinds[k] == "bearing":
                self.bearings[p, q] = unit
            elif survey.kinds[k] == "angle":
                self._add(p, {int(survey.back[k]): 1, q: unit})
            else:
                sets[p, survey.sets[k]][q] = unit
        for (p, _), bundle in sets.items():
            self._add(p, bundle)
        seen = [(p, q) for p, bundles in self.bundles.items() for bundle in bundles for q in bundle]
        self.lines = sorted([*seen, *self.bearings], key=lambda line: line not in self.lengths)
        for p, q in self.lines:
            self.neighbours[p].add(q)
            self.neighbours[q].add(p)

    def _add(self, station: int, bundle: Bundle) -> None:
        """Bundles that share a target become one."""
        apart = []
        for other in self.bundles[station]:
            if (shared := next((q for q in other if q in bundle), None)) is None:
                apart.append(other)
            else:
                turn = bundle[shared] / other[shared]
                bundle = {q: unit * turn for q, unit in other.items()} | bundle
        self.bundles[station] = [*apart, bundle]

    def extend(self, plan: Array) -> Array:
        """Fill in those NaN rows of `plan` (points, 2) that can be reached."""
        known = {p: complex(n, e) for p, (e, n) in enumerate(plan.tolist()) if e == e}
        frame = _Frame(self, known, self.bearings, self.lengths)
        tried: set[int] = set()
        for _ in range(LOCAL_FRAMES):
            # Where no known point sights another, start anywhere and fit the result to what is known.
            seeds = (line for line in self.lines if any(p not in frame.at and p not in tried for p in line))
            if (seed := next(seeds, None)) is None:
                break
            lengths = self.lengths if seed in self.lengths else {}
            local = _Frame(self, {seed[0]: 0j, seed[1]: complex(lengths.get(seed, 1.0))}, {}, lengths)
            tried |= local.at.keys()
            frame.absorb(local.at)
        plan = plan.copy()
        for p, z in frame.at.items():
            plan[p] = z.imag, z.real
        return plan


class _Frame:
    """Positions and bearings in one frame, grown as far as the observations carry them."""

    def __init__(
        self,
        sights: Sights,
        at: dict[int, complex],
        bearings: dict[Line, complex],
        lengths: dict[Line, float],
    ) -> None:
        self.sights, self.lengths = sights, lengths
        self.at: dict[int, complex] = {}
        self.bearings: dict[Line, complex] = {}
        for line, unit in bearings.items():
            self._carry(line, unit)
        self._grow(at)

    def absorb(self, local: dict[int, complex]) -> None:
        """Take in another frame's points, if enough ties the two together."""
        common = [p for p in local if p in self.at]
        here, there = np.array([self.at[p] for p in common]), np.array([local[p] for p in common])
        if len(common) >= 2 and np.ptp(there):
            spread = there - there.mean()
            turn = np.vdot(spread, here - here.mean()) / np.vdot(spread, spread)
        else:
            sides = {(p, q): side for p, q in (*self.bearings, *self.lengths) if (side := _side(local, p, q))}
            turn = next(
                (unit * abs(sides[k]) / sides[k] for k, unit in self.bearings.items() if k in sides), 0
            )
            if len(self.at) > len(common) and not (common and turn):
                return
            turn = (turn or 1) * next((d / abs(sides[k]) for k, d in self.lengths.items() if k in sides), 1)
        shift = here.mean() - turn * there.mean() if common else 0
        self._grow({p: complex(turn * z + shift) for p, z in local.items() if p not in self.at})

    def _carry(self, line: Line, unit: complex) -> None:
        """Carry a bearing through the angles. That is far steadier than taking it from rough positions."""
        queue = deque([(*line, unit), (line[1], line[0], -unit)])
        while queue:
            p, q, unit = queue.popleft()
            if (p, q) in self.bearings:
                continue
            bundle = next((b for b in self.sights.bundles[p] if q in b), {q: 1})
            for target, reading in bundle.items():
                self.bearings[p, target] = bearing = unit * reading / bundle[q]
                queue.append((target, p, -bearing))

    def _grow(self, found: dict[int, complex]) -> None:
        self.at |= found
        queue = deque(found)
        while queue:
            p = queue.popleft()
            sides = {q: side for q in self.sights.neighbours[p] if (side := _side(self.at, p, q))}
            for q in sorted(sides, key=lambda q: -abs(sides[q])):
                self._carry((p, q), sides[q] / abs(sides[q]))
            for q in sorted(self.sights.neighbours[p]):
                if q not in self.at and (z := self._locate(q)) is not None:
                    self.at[q] = z
                    queue.append(q)

    def _locate(self, p: int) -> complex | None:
        rays = [q for q in self.sights.neighbours[p] if q in self.at and (q, p) in self.bearings]
        if polar := [
            self.at[q] + self.lengths[q, p] * self.bearings[q, p] for q in rays if (q, p) in self.lengths
        ]:
            return sum(polar) / len(polar)
        if len(rays) >= 2:
            units = np.array([self.bearings[q, p] for q in rays])
            offsets = (np.array([self.at[q] for q in rays]) / units).imag
            z, _, rank, _ = np.linalg.lstsq(np.column_stack([-units.imag, units.real]), offsets, rcond=0.02)
            if rank == 2:
                return complex(*z)
        for bundle in self.sights.bundles[p]:
            seen = [q for q in bundle if q in self.at]
            ranged = [q for q in seen if (p, q) in self.lengths]
            if len(ranged) >= 2:  # a free station
                there = np.array([self.lengths[p, q] * bundle[q] for q in ranged])
                A = np.column_stack([np.ones(len(there)), there])
                return complex(np.linalg.lstsq(A, np.array([self.at[q] for q in ranged]))[0][0])
            if len(seen) >= 3:
                return _resection(np.array([self.at[q] for q in seen]), np.array([bundle[q] for q in seen]))
        return None


def _side(at: dict[int, complex], p: int, q: int) -> complex:
    return at[q] - at[p] if p in at and q in at else 0j


def _resection(targets: np.ndarray, readings: np.ndarray) -> complex | None:
    """Each (target - z) / (reading · turn) is real, which is linear in 1 / turn and z / turn."""
    centre = targets.mean()
    size = np.abs(targets - centre).max() or 1.0
    a, b = (targets - centre) / size / readings, -1 / readings
    _, s, Vt = np.linalg.svd(np.column_stack([a.imag, a.real, b.imag, b.real]))
    turn = complex(*Vt[-1, :2])
    return complex(centre + size * complex(*Vt[-1, 2:]) / turn) if s[2] > 1e-6 and abs(turn) > 1e-9 else None
