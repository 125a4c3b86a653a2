"""A network as arrays, and its observation equations."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from navfilter.filters.adjustment import schema
from navfilter.filters.adjustment.arrays import Array, Indices, Mask, Matrix, invalid, too_large, vector
from navfilter.filters.adjustment.noise import Noise, correlated, independent, joined

ANGULAR = ("direction", "angle", "bearing")


@dataclass(frozen=True)
class Survey:
    """Observation k runs from point `start[k]` to `end[k]`; an angle is turned from `back[k]`.

    A weighted coordinate is an observation of kind `coordinate`, of axis `extra[k]`. For a direction,
    `extra[k]` is its set. Coordinates are held less `origin`. The parameters are the coordinates that are
    not `fixed`, then an orientation for each set.
    """

    names: list[str]
    origin: Array
    given: Array  # (points, axes), NaN where not given
    fixed: Mask
    kinds: np.ndarray
    start: Indices
    end: Indices
    back: Indices
    extra: Indices
    values: Array
    noise: Noise
    labels: list[str]
    sets: list[str]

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
        return [f"{self.names[p]}.{letters[axis]}" for p, axis in np.argwhere(~self.fixed)] + self.sets

    def of(self, *kinds: str) -> Mask:
        """Which observations are of these kinds."""
        return np.isin(self.kinds, kinds)

    def coordinates(self, x: Array) -> Array:
        """Every point's coordinates (points, axes), from the parameters."""
        at = self.given.copy()
        at[~self.fixed] = x[: self.coordinate_count]
        return at

    def parameters(self, at: Array) -> Array:
        """From coordinates, with each set's mean orientation."""
        x = np.concatenate([at[~self.fixed], np.zeros(len(self.sets))])
        rows = self.of("direction")
        turns = np.zeros(len(self.sets), dtype=complex)
        np.add.at(turns, self.extra[rows], np.exp(1j * np.radians(self.evaluate(x)[0][rows])))
        x[self.coordinate_count :] = np.degrees(np.angle(turns))
        return x

    def evaluate(self, x: Array) -> tuple[Array, Matrix]:
        """Computed minus observed, and its derivatives. A direction is the bearing less its orientation."""
        at = self.coordinates(x)
        line = at[self.end] - at[self.start]
        computed, ahead, behind = np.zeros(len(line)), np.zeros_like(line), np.zeros_like(line)

        rows = self.of("distance")
        computed[rows] = np.linalg.norm(line[rows], axis=1)
        ahead[rows] = line[rows] / np.maximum(computed[rows, None], 1e-300)
        rows = self.of("height_difference")
        computed[rows], ahead[rows, -1] = line[rows, -1], 1
        if (angular := self.of(*ANGULAR)).any():
            computed[angular], ahead[angular, :2] = _bearing(line[angular])
            rows = self.of("angle")
            reference, slope = _bearing(at[self.back[rows]] - at[self.start[rows]])
            computed[rows] -= reference
            behind[rows, :2] = -slope
        here = -ahead - behind
        rows = self.of("coordinate")
        computed[rows], here[rows, self.extra[rows]] = at[self.start[rows], self.extra[rows]], 1
        rows = self.of("direction")
        computed[rows] -= x[self.coordinate_count + self.extra[rows]]

        f = computed - self.values
        f[angular] -= 360 * np.round(f[angular] / 360)
        return f, self._assemble(np.hstack([here, ahead, behind, -np.ones((len(f), 1))]))

    def pattern(self) -> Matrix:
        """Ones wherever an observation meets any coordinate of its points."""
        return self._assemble(np.ones((len(self.values), 3 * self.axes + 1)))

    def _assemble(self, entries: Array) -> Matrix:
        orientation = np.where(self.of("direction"), self.coordinate_count + self.extra, -1)
        columns = np.column_stack(
            [*(self.columns[p] for p in (self.start, self.end, self.back)), orientation]
        )
        used = columns >= 0
        shape = (len(entries), self.coordinate_count + len(self.sets))
        return sparse.csr_array((entries[used], (np.nonzero(used)[0], columns[used])), shape=shape)


def _bearing(line: Array) -> tuple[Array, Array]:
    e, n = line[:, 0], line[:, 1]
    slope = np.column_stack([n, -e]) / np.maximum(e**2 + n**2, 1e-300)[:, None]
    return np.degrees(np.arctan2(e, n)), np.degrees(slope)


def axis_names(axes: int) -> str:
    """A letter for each axis: u, en or enu."""
    return "u" if axes == 1 else "enu"[:axes]


def build(problem: schema.NetworkProblem) -> Survey:
    """Check a network problem, and turn it into arrays."""
    observations = problem.observations
    named = (name for o in observations for name in (o.at, o.from_, o.to) if name is not None)
    names = list(dict.fromkeys([*problem.points, *named]))
    if len(names) > schema.MAX_POINTS:
        raise too_large(f"a network has at most {schema.MAX_POINTS:,} points; got {len(names):,}", "points")
    index = {name: p for p, name in enumerate(names)}
    axes = _axes(problem)
    given, fixed = _given(problem, len(names), axes)
    origin = np.array([np.round(np.median(c[~np.isnan(c)])) if (c == c).any() else 0.0 for c in given.T])
    given -= origin

    sets: dict[tuple[str, str | None], int] = {}
    table: list[tuple[str, int, int, int, int, float]] = []
    labels = []
    for k, o in enumerate(observations):
        if (axes == 1 and o.kind in ANGULAR) or (axes == 2 and o.kind == "height_difference"):
            advice = "give the points three coordinates" if axes == 2 else "give the points east and north"
            raise invalid(f"a network of {axes} axes has no {o.kind}; {advice}", f"observations.{k}.kind")
        extra = sets.setdefault((o.from_, o.set), len(sets)) if o.kind == "direction" else 0
        table.append((o.kind, index[o.at or o.from_], index[o.to], index[o.from_], extra, o.value))
        labels.append(f"{o.kind} {f'at {o.at} from ' if o.at else ''}{o.from_} to {o.to}")
    noises = [_noise(problem)]
    for p, (name, point) in enumerate(problem.points.items()):
        if point.covariance is not None:
            noises.append(correlated(point.covariance, axes, f"points.{name}.covariance"))
        elif point.sigma is not None:
            noises.append(independent(vector(point.sigma, axes, f"points.{name}.sigma")))
        if point.weighted:
            table += [("coordinate", p, p, p, axis, given[p, axis]) for axis in range(axes)]
            labels += [f"coordinate {name}.{letter}" for letter in axis_names(axes)]
    kinds, start, end, back, extras, values = (np.array(column) for column in zip(*table, strict=True))
    orientations = [f"{name}.orientation" + (f"[{group}]" if group else "") for name, group in sets]
    noise = joined(noises) if len(noises) > 1 else noises[0]
    return Survey(
        names, origin, given, fixed, kinds, start, end, back, extras, values, noise, labels, orientations
    )


def _axes(problem: schema.NetworkProblem) -> int:
    """As stated, or as the coordinates have, or the fewest that the observations need."""
    points, kinds = problem.points.values(), {o.kind for o in problem.observations}
    if stated := problem.axes or next((len(point.at) for point in points if point.at), None):
        return stated
    if kinds == {"height_difference"}:
        return 1
    return 3 if "height_difference" in kinds or any(point.height is not None for point in points) else 2


def _given(problem: schema.NetworkProblem, count: int, axes: int) -> tuple[Array, Mask]:
    given, fixed = np.full((count, axes), np.nan), np.zeros((count, axes), dtype=bool)
    for p, (name, point) in enumerate(problem.points.items()):
        if point.at:
            given[p], fixed[p] = vector(point.at, axes, f"points.{name}.at"), point.fixed
        if point.height is not None:
            if axes == 2:
                raise invalid("a network of 2 axes has no heights", f"points.{name}.height")
            if point.at and point.at[-1] != point.height:
                raise invalid("differs from the height in 'at'", f"points.{name}.height")
            given[p, -1], fixed[p, -1] = point.height, True
    return given, fixed


def _noise(problem: schema.NetworkProblem) -> Noise:
    if problem.covariance is not None:
        if problem.sigmas or any(o.sigma for o in problem.observations):
            raise invalid("give sigmas or a covariance, not both", "covariance")
        return correlated(problem.covariance, len(problem.observations), "covariance")
    sigmas = [o.sigma or problem.sigmas.get(o.kind) for o in problem.observations]
    return independent(np.array([sigma or 1.0 for sigma in sigmas]), assumed=None in sigmas)
