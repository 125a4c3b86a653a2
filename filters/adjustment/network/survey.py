"""A network as arrays, and its observation equations.

A line runs from the instrument to the target: (e, n, u), with d = hypot(e, n). Then a slope distance is
hypot(d, u), a bearing atan2(e, n), and a zenith angle atan2(d, u).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from navfilter.filters.adjustment.arrays import Array, Indices, Mask, Matrix
from navfilter.filters.adjustment.network.schema import ANGULAR, SLOPE
from navfilter.filters.adjustment.noise import Noise


@dataclass(frozen=True)
class Extras:
    """The parameters that are not coordinates. All are angles, and `design` x is added to the observations.

    `turning` is 1 for those that turn with the network. Those that are `small` start from 0. In a plan, a
    line's zenith angle is a parameter, and `zenith[k]` is the one that inclines slope distance k, or -1.
    """

    names: list[str]
    design: Matrix
    turning: Array
    small: Mask
    zenith: Indices


@dataclass(frozen=True)
class Reduction:
    """From the grid to the ground: each line's n + i e is multiplied by `factor`, and `offset` is added to
    what is computed from it."""

    factor: np.ndarray
    offset: Array


@dataclass(frozen=True)
class Survey:
    """Row k runs from point `start[k]` to `end[k]`; an angle is turned from `back[k]`.

    A vector has a row for each `axis`, as has a weighted point, whose kind is `coordinate`. Coordinates are
    held less `origin`. The parameters are the coordinates that are not `fixed`, then the `extras`.
    """

    names: list[str]
    origin: Array
    given: Array  # (points, axes), NaN where not given
    fixed: Mask  # this includes the unused
    unused: Mask  # coordinates that no observation involves
    in_datum: Mask  # coordinates that define a free datum
    marks: Mask  # azimuth marks: points that have a bearing from one station, and no position
    kinds: np.ndarray
    start: Indices
    end: Indices
    back: Indices
    axis: Indices
    sets: Indices  # of directions; -1 for other rows
    places: Indices  # each row's observation in the problem; -1 for coordinates
    values: Array
    lift: Array  # the target's height less the instrument's
    face_two: Mask
    noise: Noise
    labels: list[str]
    extras: Extras
    reduction: Reduction | None = None

    @property
    def axes(self) -> int:
        """1 for heights, 2 for a plan, or 3."""
        return int(self.given.shape[1])

    @cached_property
    def columns(self) -> Indices:
        """The parameter of each coordinate; -1 where it is fixed."""
        return np.where(self.fixed, -1, np.cumsum(~self.fixed).reshape(self.fixed.shape) - 1)

    @cached_property
    def coordinate_count(self) -> int:
        """How many of the parameters are coordinates."""
        return int((~self.fixed).sum())

    @cached_property
    def parameter_names(self) -> list[str]:
        """Such as A.e and A.orientation."""
        letters = axis_names(self.axes)
        return [
            f"{self.names[p]}.{letters[axis]}" for p, axis in np.argwhere(~self.fixed)
        ] + self.extras.names

    @cached_property
    def face_one(self) -> Array:
        """The values, as they would have been read in face one."""
        turned = np.where(self.of("zenith"), 360 - self.values, self.values - 180)
        return np.where(self.face_two, turned, self.values)

    def of(self, *kinds: str) -> Mask:
        """Which rows are of these kinds."""
        names, codes = self._coded_kinds
        return np.array([name in kinds for name in names])[codes]

    @cached_property
    def _coded_kinds(self) -> tuple[list[str], Indices]:
        names, codes = np.unique(self.kinds, return_inverse=True)
        return names.tolist(), codes

    def coordinates(self, x: Array) -> Array:
        """Every point's coordinates (points, axes), from the parameters. An unused one may be a mere 0."""
        at = np.nan_to_num(self.given)
        at[~self.fixed] = x[: self.coordinate_count]
        return at

    def parameters(self, at: Array) -> Array:
        """From coordinates. Each extra is the mean of the rows in which it is the only one still unknown."""
        design, unknown = self.extras.design, ~self.extras.small
        x = np.concatenate([at[~self.fixed], np.zeros(len(unknown))])
        extras = x[self.coordinate_count :]
        while unknown.any():
            alone = np.flatnonzero(abs(design) @ unknown.astype(float) == 1)
            entries = sparse.coo_array(design[alone])
            wanted = unknown[entries.col]
            rows, columns, signs = alone[entries.row[wanted]], entries.col[wanted], entries.data[wanted]
            if not len(rows):
                break
            turns = np.zeros(len(unknown), dtype=complex)
            np.add.at(turns, columns, np.exp(-1j * signs * np.radians(self.evaluate(x)[0][rows])))
            extras[columns], unknown[columns] = np.degrees(np.angle(turns))[columns], False
        return x

    def evaluate(self, x: Array) -> tuple[Array, Matrix]:
        """Computed minus observed, and its derivatives."""
        at, extras = self.coordinates(x), x[self.coordinate_count :]
        line = at[self.end] - at[self.start]
        if self.axes != 2:
            line[:, -1] += self.lift
        if self.reduction:
            line = _times(line, self.reduction.factor)
        computed, ahead = self._along(line)
        behind = np.zeros_like(line)
        if (rows := self.of("angle") & ~self.marks[self.back]).any():
            reference, slope = _bearing(at[self.back[rows]] - at[self.start[rows]])
            computed[rows] -= reference
            behind[rows, :2] = -slope
        by_extras = self.extras.design
        if (sloping := np.flatnonzero(self.extras.zenith >= 0)).size:  # s = d / sin(zenith)
            zenith = np.radians(extras[self.extras.zenith[sloping]])
            sine = np.where(zenith == 0, 1, np.sin(zenith))
            computed[sloping] /= sine
            ahead[sloping] /= sine[:, None]
            by_extras = by_extras + self._inclined(np.radians(-computed[sloping] * np.cos(zenith) / sine))
        if self.reduction:
            computed, ahead = computed + self.reduction.offset, _times(ahead, self.reduction.factor.conj())
        over = self.face_two & self.of("zenith")
        computed[over], ahead[over] = -computed[over], -ahead[over]
        computed[self.face_two & ~over] += 180
        here = -ahead - behind
        rows = self.of("coordinate")
        computed[rows], here[rows, self.axis[rows]] = at[self.start[rows], self.axis[rows]], 1

        f, angular = computed + self.extras.design @ extras - self.values, self.of(*ANGULAR, "zenith")
        f[angular] -= 360 * np.round(f[angular] / 360)
        return f, self._assemble(np.hstack([here, ahead, behind]), by_extras)

    def _along(self, line: Array) -> tuple[Array, Array]:
        """What each row computes from its line, and the derivative by the line."""
        computed, ahead = np.zeros(len(line)), np.zeros_like(line)
        for rows, axes in ((self.of(*SLOPE), slice(3)), (self.of("horizontal_distance"), slice(2))):
            computed[rows] = np.linalg.norm(line[rows, axes], axis=1)
            ahead[rows, axes] = line[rows, axes] / np.maximum(computed[rows, None], 1e-300)
        rows = self.of("height_difference", "vector")
        computed[rows], ahead[rows, self.axis[rows]] = line[rows, self.axis[rows]], 1
        if (rows := self.of(*ANGULAR) & ~self.marks[self.end] & ~self.marks[self.start]).any():
            computed[rows], ahead[rows, :2] = _bearing(line[rows])
        computed[self.marks[self.start]] = 180
        if self.axes == 3 and (rows := self.of("zenith")).any():
            d = np.maximum(np.linalg.norm(line[rows, :2], axis=1), 1e-300)
            computed[rows], slope = _bearing(np.column_stack([d, line[rows, 2]]))
            ahead[rows] = np.column_stack([slope[:, :1] * line[rows, :2] / d[:, None], slope[:, 1]])
        return computed, ahead

    def pattern(self) -> Matrix:
        """Ones wherever a row meets an extra, or any coordinate of its points."""
        by_extras = abs(self.extras.design) + self._inclined(np.ones((self.extras.zenith >= 0).sum()))
        return self._assemble(np.ones((len(self.values), 3 * self.axes)), by_extras)

    def _inclined(self, entries: Array) -> Matrix:
        rows = np.flatnonzero(self.extras.zenith >= 0)
        return sparse.csr_array((entries, (rows, self.extras.zenith[rows])), shape=self.extras.design.shape)

    def _assemble(self, entries: Array, by_extras: Matrix) -> Matrix:
        columns = np.column_stack([self.columns[p] for p in (self.start, self.end, self.back)])
        used, more = columns >= 0, sparse.coo_array(by_extras)
        places = (
            np.append(np.nonzero(used)[0], more.row),
            np.append(columns[used], self.coordinate_count + more.col),
        )
        shape = (len(entries), self.coordinate_count + len(self.extras.names))
        return sparse.csr_array((np.append(entries[used], more.data), places), shape=shape)


def _bearing(line: Array) -> tuple[Array, Array]:
    e, n = line[:, 0], line[:, 1]
    slope = np.column_stack([n, -e]) / np.maximum(e**2 + n**2, 1e-300)[:, None]
    return np.degrees(np.arctan2(e, n)), np.degrees(slope)


def _times(lines: Array, factor: np.ndarray) -> Array:
    z = (lines[:, 1] + 1j * lines[:, 0]) * factor
    return np.column_stack([z.imag, z.real, lines[:, 2:]])


def axis_names(axes: int) -> str:
    """A letter for each axis: u, en or enu."""
    return "u" if axes == 1 else "enu"[:axes]
