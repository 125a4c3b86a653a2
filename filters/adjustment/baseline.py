"""Calibration of an EDM on a line of pillars (Deakin, Exercise 2)."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from navfilter.filters.adjustment import schema
from navfilter.filters.adjustment.arrays import invalid, too_large
from navfilter.filters.adjustment.general import Unknowns, linear, run
from navfilter.filters.adjustment.network.embedding import Distances, embed
from navfilter.filters.adjustment.noise import independent
from navfilter.filters.adjustment.results import Adjustment
from navfilter.filters.errors import choices, quote

MAX_PILLARS = 100


def baseline(problem: schema.BaselineProblem) -> Adjustment:
    """reading + index + scale_ppm · 1e-6 · distance + cyclic terms = true distance.

    Without certified distances the sections between pillars are unknowns, and the scale cannot be found.
    """
    lines = problem.observations
    for i, line in enumerate(lines):
        if line.from_ == line.to:
            raise invalid("names the same pillar twice", f"observations.{i}.to")
        if (line.known is None) != (lines[0].known is None):
            raise invalid("give the known distance of every line, or of none", f"observations.{i}.known")
    values = np.array([line.value for line in lines])
    known = np.array([line.known or 0.0 for line in lines])
    columns, pillars = {"index": -np.ones(len(lines))}, None
    if known.any():
        columns["scale_ppm"] = -1e-6 * known
    else:
        pillars = problem.pillars or (problem.previous and problem.previous.pillars) or _order(problem)
        ends = _ends(problem, pillars)
        for k, section in enumerate(pairwise(pillars)):
            columns[" to ".join(section)] = 1.0 * ((ends.min(axis=1) <= k) & (k < ends.max(axis=1)))
    if problem.unit_length:
        angle = 2 * np.pi * values / problem.unit_length
        columns |= {"cyclic_sin": -np.sin(angle), "cyclic_cos": -np.cos(angle)}
    A = np.column_stack(list(columns.values()))
    default = (problem.sigma or 1.0) + 1e-6 * problem.ppm * values
    sigmas = np.array([line.sigma or sigma for line, sigma in zip(lines, default, strict=True)])
    noise = independent(sigmas, problem.sigma is None and any(line.sigma is None for line in lines))
    labels = [f"{line.from_} to {line.to}" for line in lines]
    unknowns = Unknowns(list(columns), pillars=pillars)
    return run(problem.type, linear(A, values - known, noise), unknowns, problem, labels, known)


def _ends(problem: schema.BaselineProblem, pillars: list[str]) -> np.ndarray:
    place = {name: k for k, name in enumerate(pillars)}
    if len(place) < len(pillars):
        raise invalid("names a pillar twice", "pillars")
    for i, line in enumerate(problem.observations):
        for name in (line.from_, line.to):
            if name not in place:
                raise invalid(f"unknown pillar {quote(name)}; {choices(name, place)}", f"observations.{i}")
    return np.array([(place[line.from_], place[line.to]) for line in problem.observations])


def _order(problem: schema.BaselineProblem) -> list[str]:
    """The pillars along the line, running the way that the first observation does."""
    names = list(dict.fromkeys(name for line in problem.observations for name in (line.from_, line.to)))
    if len(names) > MAX_PILLARS:
        raise too_large(f"a baseline has at most {MAX_PILLARS} pillars; got {len(names)}", "observations")
    i, j = _ends(problem, names).T
    distances = Distances(i, j, np.array([line.value for line in problem.observations]), None)
    along, *alternatives = embed(
        distances, np.full((len(names), 1), np.nan), np.zeros((len(names), 1), dtype=bool)
    )
    if alternatives:
        raise invalid("the distances do not settle the order of the pillars; list them in order", "pillars")
    return [names[k] for k in np.argsort(along[:, 0] * np.sign(along[1, 0] - along[0, 0]))]
