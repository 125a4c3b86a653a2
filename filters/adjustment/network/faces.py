"""Which readings were taken in face two, where a direction is 180° on and a zenith angle is 360° - z."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from navfilter.filters.adjustment.arrays import Array, Indices, Mask
from navfilter.filters.adjustment.network.approximate import approximate
from navfilter.filters.adjustment.network.schema import DISTANCES, NetworkProblem
from navfilter.filters.adjustment.network.survey import Survey

GROSS = 10.0  # degrees: far above any instrument's error, and far below a half turn
TRIAL_ROWS = 4000  # a search makes so many trials that they hold this many rows in all


def told(survey: Survey, problem: NetworkProblem) -> Indices:
    """The face of each row as the problem tells it, by `face` or by a zenith angle; 0 where it does not.

    The directions and the zenith angles of one line are paired in order, if they are as many.
    """
    faces = np.array([*(o.face or 0 for o in problem.observations), 0])[survey.places]
    zeniths = survey.of("zenith")
    faces[zeniths] = 1 + (survey.values[zeniths] > 180)
    lines: dict[tuple[int, int], tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
    for k in np.flatnonzero(survey.of("direction", "zenith") & zeniths.any()).tolist():
        lines[survey.start[k], survey.end[k]][int(zeniths[k])].append(k)
    for directions, paired in lines.values():
        if len(directions) == len(paired):
            faces[directions] = np.where(faces[directions] > 0, faces[directions], faces[paired])
    return faces


def repeats(survey: Survey) -> list[list[int]]:
    """The rows of each target within each set."""
    groups, sets, ends = defaultdict(list), survey.sets.tolist(), survey.end.tolist()
    for k in np.flatnonzero(survey.of("direction")).tolist():
        groups[sets[k], ends[k]].append(k)
    return list(groups.values())


def stated_faces(survey: Survey, problem: NetworkProblem) -> Mask:
    """Face two, as far as it shows without coordinates: it is told, or is 180° from the target's first reading."""
    faces = told(survey, problem)
    two = faces == 2
    for rows in repeats(survey):
        if len(rows) > 1:
            first = next((k for k in rows if faces[k]), rows[0])
            readings = survey.values[rows] - 180 * two[rows]
            two[rows] ^= abs((readings - readings[rows.index(first)]) % 360 - 180) < GROSS
    return np.asarray(two)


def search_faces(survey: Survey) -> Mask | None:
    """Other faces, with which every direction fits approximate coordinates; None if none are found.

    A reading in the wrong face also spoils the coordinates that are carried through it. So where turning
    the readings that are 180° off is not enough, each target is turned in trial.
    """
    groups, trials = repeats(survey), TRIAL_ROWS // len(survey.values)
    (misfits, faces), stated = _fitted(survey), survey.face_two
    while misfits.any() and trials > 0:
        near = np.isin(survey.start, survey.start[misfits])
        best = None
        for rows in sorted(groups, key=lambda rows: not near[rows[0]])[:trials]:
            trial = survey.face_two.copy()
            trial[rows] ^= True
            trials -= 1
            left, found = _fitted(replace(survey, face_two=trial))
            if left.sum() < misfits.sum():
                misfits, faces, best = left, found, trial
                if not misfits.any():
                    break
        if best is None:
            break
        survey = replace(survey, face_two=best)
    directions = survey.of("direction")  # turning a whole set changes nothing, so turn the fewer readings
    votes = np.where(faces != stated, 1.0, -1.0)[directions]
    faces[directions] ^= _sums(votes, survey.sets[directions]).real > 0
    return None if misfits.any() else faces


def _fitted(survey: Survey) -> tuple[Mask, Mask]:
    """The rows that are grossly off in either face, and the faces that suit the approximate coordinates."""
    at, rows = approximate(survey).at, survey.of("direction")
    if np.isnan(at).any():
        return np.ones(len(rows), dtype=bool), survey.face_two.copy()
    f = survey.evaluate(survey.parameters(at))[0]
    sets, turns = survey.sets[rows], np.exp(1j * np.radians(f[rows]))
    turns *= np.exp(-0.5j * np.angle(_sums(turns**2, sets)))  # doubled angles are the same in both faces
    two = survey.face_two.copy()
    two[rows] ^= turns.real < 0
    gross = survey.of(*DISTANCES) & (abs(f) > np.radians(GROSS) * survey.values)
    gross |= survey.of("angle", "bearing") & (abs(f) > GROSS)
    gross[rows] = abs(turns.imag) > np.sin(np.radians(GROSS))
    return gross, two


def _sums(values: Array, sets: Indices) -> np.ndarray:
    """For each value, the sum of its set."""
    totals = np.zeros(sets.max() + 1, dtype=complex)
    np.add.at(totals, sets, values)
    return totals[sets]
