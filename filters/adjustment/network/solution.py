"""Adjust a survey from its approximate coordinates, on a fixed or a free datum."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from navfilter.filters.adjustment.arrays import (
    Array,
    Indices,
    Mask,
    check_cells,
    dense,
    invalid,
    listing,
    row_dots,
    too_large,
)
from navfilter.filters.adjustment.factor import Factor, orthogonal, rank_defect
from navfilter.filters.adjustment.fields import MAX_PARAMETERS
from navfilter.filters.adjustment.network import datum
from navfilter.filters.adjustment.network.approximate import approximate, conventional
from navfilter.filters.adjustment.network.earth import reduction
from navfilter.filters.adjustment.network.frontal import SparseFactor, Structure
from navfilter.filters.adjustment.network.schema import ANGULAR, SLOPE, VERTICAL, NetworkProblem
from navfilter.filters.adjustment.network.survey import Survey
from navfilter.filters.adjustment.network.weights import centred
from navfilter.filters.adjustment.parts import boundaries, in_parts
from navfilter.filters.adjustment.solver import Equations, Fit, System, iterate, linearize
from navfilter.filters.errors import FilterError

MOST_REDUCTIONS = 5
SETTLED = 1e-7  # metres: reductions are kept once the coordinates change less than this


@dataclass(frozen=True)
class Solution:
    """`alternatives` are other approximate coordinates that fit as well as those `started` from."""

    survey: Survey
    fit: Fit
    defect: int
    started: Array
    alternatives: list[Array]
    flat: bool = False  # the heights were held, because the distances could not give them

    @property
    def dof(self) -> int:
        """Observations less parameters, plus the datum defect."""
        return self.fit.dof + self.defect

    def covariances(self, first: Indices | None = None, second: Indices | None = None) -> Array:
        """The cofactors (pairs, axes, axes) of points with themselves, or of pairs that a row joins."""
        columns, u = self.survey.columns, len(self.fit.x)
        left, right = (columns if points is None else columns[points] for points in (first, second))
        pairs = np.broadcast_arrays(left[:, :, None], right[:, None, :])
        free = (pairs[0] >= 0) & (pairs[1] >= 0)
        blocks, pick = np.zeros(free.shape), sparse.eye_array(u, format="csr")
        if free.any():
            blocks[free] = self.fit.factor.diagonal(pick[pairs[0][free]], pick[pairs[1][free]])
        return (blocks + blocks.transpose(0, 2, 1)) / 2


class _Steps:
    """The linear step of a network. `ends` are those of the groups, for a solution in parts."""

    def __init__(self, survey: Survey, free: bool, method: str, ends: list[int]) -> None:
        self.survey, self.free, self.method, self.ends = survey, free, method, ends
        pattern = sparse.csr_array(abs(sparse.csr_array(survey.noise.whiten)) @ survey.pattern())
        pattern.data[:] = 1
        if method != "simultaneous":
            if pattern.shape[1] > MAX_PARAMETERS:
                raise too_large(f"solving in parts takes at most {MAX_PARAMETERS} parameters", "method")
            check_cells(pattern.shape[0], pattern.shape[1], "method")
        self.links = pattern.sum(axis=0)
        self.structure = Structure(pattern) if pattern.shape[1] else None
        self.reference = np.zeros(0)
        self.defect = 0

    def __call__(self, system: System, damping: float) -> Factor:
        survey, u = self.survey, len(system.x)
        if self.structure is None:
            return orthogonal(dense(system.A), system.w, [])
        A = sparse.csr_array(system.A)
        scale, held = self._scale(A), np.full(u, damping)
        G = first = np.zeros((u, 0))
        if self.free:
            combinations = datum.defect_motions(survey, system.x, A)
            G, first = (datum.motions(survey, x)[0] @ combinations for x in (system.x, self.reference))
            self.defect = G.shape[1]
        if self.defect and not damping:
            # Hold just enough coordinates, of well-connected points far apart, to stop the motions.
            leverage = G[: survey.coordinate_count].T * (1 + self.links[: survey.coordinate_count])
            held[linalg.qr(leverage, mode="r", pivoting=True)[1][: self.defect]] = 1
        factor: Factor
        factor = whole = SparseFactor(self.structure, A, system.w, scale, held)
        if not damping:
            if (null := whole.null_vector()) is not None:
                undetermined = datum.undetermined(survey, null, G)
                raise rank_defect(survey.parameter_names, undetermined, self._advice(undetermined))
            if self.method != "simultaneous":
                rows = np.vstack([dense(A), np.diag(scale)[held > 0]])
                factor = in_parts(self.method, rows, np.pad(system.w, (0, self.defect)), self.ends)
        return datum.FreeFactor.of(survey, factor, G, first) if self.defect else factor

    def _scale(self, A: sparse.csr_array) -> Array:
        """Column lengths, shared within a point, so that a coordinate that is hardly seen stays small."""
        scale, survey = np.sqrt(row_dots(A.T, A.T)), self.survey
        by_point = np.where(survey.fixed, 0, scale[survey.columns]).max(axis=1)
        scale[: survey.coordinate_count] = by_point[np.nonzero(~survey.fixed)[0]]
        return np.where(scale > 0, scale, 1)

    def _advice(self, undetermined: Mask) -> str:
        advice = "add observations" + ("" if self.free else ", fix more points, or set 'datum' to 'free'")
        heights = self.survey.columns[:, 2:]
        if undetermined[heights[heights >= 0]].any() and not self.survey.of(*VERTICAL).any():
            advice += ". Distances in one plane say nothing of height, so such points need their 'height'"
        return advice


def solution(survey: Survey, free: bool, problem: NetworkProblem, count: int) -> Solution:
    """Adjust from approximate coordinates. The problem's groups divide its first `count` observations.

    Reductions and centring errors depend a little on the coordinates, so they are worked out again from the
    result until it no longer changes.
    """
    ends = np.searchsorted(survey.places[survey.places >= 0], boundaries(problem.groups, count)).tolist()
    steps = _Steps(survey, free, problem.method, ends)
    linear = bool(survey.of("height_difference", "vector", "coordinate").all())
    centring = any(o.centring for o in problem.observations)

    def equations(survey: Survey) -> Equations:
        return Equations(survey.values, survey.noise, lambda x, _: (*survey.evaluate(x), None), linear)

    def adjusted(start: Array) -> Fit:
        at = start
        for _ in range(MOST_REDUCTIONS):
            noise = centred(survey, problem, at) if centring else survey.noise
            steps.survey = reduced = replace(survey, reduction=reduction(survey, problem, at), noise=noise)
            steps.reference = reduced.parameters(start)
            fit = iterate(equations(reduced), steps.reference, steps, problem.max_iterations)
            before, at = at, reduced.coordinates(fit.x)
            if not (centring or reduced.reduction) or np.abs(at - before).max() < SETTLED:
                break
        return fit

    start = approximate(survey)
    if (lost := np.isnan(start.at)).any():
        # If the points are undetermined wherever they lie, that is the better thing to say.
        size = np.nanmax(np.abs(np.append(start.at, 1.0)))
        anywhere = np.where(lost, np.random.default_rng(0).uniform(-size, size, lost.shape), start.at)
        steps.reference = survey.parameters(anywhere)
        if system := linearize(equations(survey), steps.reference, survey.values):
            steps(system, 0.0)
        names = listing([survey.names[p] for p in np.flatnonzero(lost.any(axis=1))])
        raise FilterError("no_start", f"found no approximate coordinates for {names}; give them a rough 'at'")
    _check_apart(survey, start.at)
    fit = adjusted(start.at)
    if free and (axes := conventional_axes(survey)):
        at = survey.coordinates(fit.x)
        at[:, :axes] = conventional(at[:, :axes])
        fit = adjusted(at)
    return Solution(steps.survey, fit, steps.defect, start.at, start.alternatives)


def conventional_axes(survey: Survey) -> int:
    """How many of the axes neither a given coordinate nor an observation points out."""
    if survey.of(*ANGULAR, "vector").any() or not np.isnan(survey.given[:, 0]).all():
        return 0
    levelled = survey.of(*VERTICAL).any() or survey.fixed.any() or survey.lift.any()
    return survey.axes - 1 if levelled and survey.axes != 2 else survey.axes


def _check_apart(survey: Survey, at: Array) -> None:
    line = at[survey.end] - at[survey.start]
    same = survey.of(*SLOPE) & ~line.any(axis=1)
    same |= survey.of(*ANGULAR, "horizontal_distance") & ~line[:, :2].any(axis=1)
    same &= ~survey.marks[survey.start] & ~survey.marks[survey.end]
    if same.any():
        k = int(np.argmax(same))
        message = (
            f"{survey.labels[k]} joins points with the same coordinates; correct or leave out their 'at'"
        )
        raise invalid(message, f"observations.{k}")
