"""From a model to the structs of its errors, and to their part of a track's memory."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from navfilter.filters.context import Extra
from navfilter.filters.limits import MAX_OBSERVATIONS
from navfilter.filters.model import Model
from navfilter.filters.model.groups import Group
from navfilter.filters.motion.step import FACTORS, Step
from navfilter.filters.native import ANY, LARGE, Build, Routine
from navfilter.filters.noise import hidden, learning, scoring, weighing
from navfilter.filters.noise import structs as s
from navfilter.filters.records import ARRIVAL, LENGTH
from navfilter.filters.sensors.error_model import JITTER

SCALE_PRIOR = 0.05
IMPLIED_KINDS = 3  # kinds with no block whose sigmas one track can learn
# To take reflections for a symmetric error costs far more than the reverse, whose mean a clock even absorbs.
LEANING = {LENGTH: 0.1, ARRIVAL: 0.6}
_OWN_PARAMETERS = {s.WHITE: 0, s.GIVEN: 0, s.SYMMETRIC: 2, s.POSITIVE: 4}


class Shape(NamedTuple):
    """The sizes of a track's errors. A candidate is its count of parameters and of states."""

    shown: int
    groups: int
    slots: int
    candidates: tuple[tuple[int, int], ...]


def fields(n: int, shape: Shape) -> list[tuple[Any, ...]]:
    """The part of a track's memory."""
    rows = (1 + shape.groups, FACTORS)
    own: list[tuple[Any, ...]] = [
        ("progress", s.PROGRESS, (1,)),
        ("contest", s.CONTEST, (1,)),
        ("values", float, rows),
        ("usage", s.USAGE, (shape.groups,)),
        ("slots", s.SLOT, (shape.slots,)),
        ("sensitivity", float, (n, shape.slots + 2 * shape.groups)),
        ("last", float, (n,)),
    ]
    for i, (count, size) in enumerate(shape.candidates):
        arrays = {"values": rows, "score": (count,), "information": (count, count)}
        arrays |= {"x": (1 + count, size), "P": (1 + count, size * (size + 1) // 2)}
        records = [("standing", s.STANDING, (1,)), ("parameters", s.PARAMETER, (count,))]
        own.append((f"candidate {i}", [*records, *((name, float, each) for name, each in arrays.items())]))
    return own


def bind(memory: Any, n: int, motion: int, moving: int, shape: Shape) -> s.Noise:
    """The struct over that part of a memory, with its scratch."""
    parts = {name: memory[name] for name in memory.dtype.names}
    candidates = [parts.pop(f"candidate {i}") for i in range(len(shape.candidates))]
    lanes = 1 + max((count for count, _ in shape.candidates), default=0)
    side = max(n, 2 * lanes, shape.slots + 2 * shape.groups)
    bench = s.Bench.allocate(
        n,
        point=np.zeros(n),
        **{name: np.zeros((lanes, MAX_OBSERVATIONS)) for name in ("innovations", "variances")},
        **{name: np.zeros((max(side, MAX_OBSERVATIONS), 2 * side)) for name in "ABC"},
    )
    return s.Noise.allocate(
        n,
        **parts,
        candidates=[s.Candidate(**{name: each[name] for name in each.dtype.names}) for each in candidates],
        step=Step.allocate(shape.shown, motion=motion, moving=moving, factors=np.ones(FACTORS + n)),
        taken=np.zeros(shape.slots),
        bench=bench,
    )


def _stated(group: Group) -> list[float]:
    """A group's row of values."""
    lasting, excess, unseen = group.settings.lasting, group.settings.excess, group.settings.hidden
    row = dict.fromkeys(range(FACTORS), 0.0) | {
        s.SIGMA: group.sigma or 1.0,
        s.SPREAD: 1.0,
        # A range's excess starts in proportion to its length. A satellite that is weak is far likelier to be reflected.
        s.GROWTH: math.exp(2.5 if group.kind.geometry == ARRIVAL else 1.0),
        s.TAU: 10.0,
    }
    if lasting:
        row |= {s.LASTING: lasting.sigma, s.TAU: lasting.tau}
    if excess:
        row |= {
            s.MEDIAN: excess.median,
            s.SPREAD: excess.spread,
            s.GROWTH: math.exp(excess.growth),
            s.TAU: excess.tau,
        }
    if unseen:
        row |= {s.HIDDEN: unseen.sigma, s.HIDDEN_SCALE: unseen.scale}
    return list(row.values())


class NoisePlan:
    """The errors of one model. Its states that are not shown are the two of calibration, if any, and then the pool."""

    def __init__(self, model: Model, extent: float) -> None:
        self.model, self.groups, self.extent = model, model._groups, extent
        shown, opened = len(model.states), [group for group in self.groups if group.open]
        ranged = [
            each
            for each in opened
            if each.kind.geometry == LENGTH and each.kind.lengthens() and model.beacons
        ]
        tests = [
            test
            for test, key in ((s.SCALE, "scale"), (s.OFFSET, "offset"))
            if ranged and not getattr(ranged[0].settings, key, None)
        ]
        priors = [SCALE_PRIOR, 1.0 + SCALE_PRIOR * extent] if tests else []
        self.calibration, self.pool = shown if tests else -1, shown + len(priors)
        self.firsts = np.cumsum([0, *(0 if group.open else group.sources for group in self.groups)]).tolist()
        stated, slots = self.firsts[-1], self.firsts[-1] + max((group.sources for group in opened), default=0)
        self.extras = [Extra("", sigma, None, False) for sigma in priors] + [
            Extra("", 1.0, 1.0, False)
        ] * slots

        # Each candidate's form and test. The first is the one that a track starts with.
        self.forms = [(s.GIVEN, -1)] if model.learns else []
        if opened:
            self.forms = [(s.SYMMETRIC, -1), *((s.WHITE, test) for test in tests or [-1])]
            if any(group.kind.lengthens() and group.sources > 1 for group in opened):
                self.forms.append((s.POSITIVE, -1))
        self.factors = [
            (path, column, each)
            for path, each in model._auto.factors
            for column in (
                each.factor,
                *([each.vertical] if each.vertical is not None and model.axes == 3 else ()),
            )
        ]
        written = len(model._auto.sigmas)
        sigmas = min(sum(group.learned for group in self.groups), max(written, IMPLIED_KINDS))
        candidates = tuple(
            (
                max(len(self.factors) + sigmas + _OWN_PARAMETERS[form], 1),
                self.pool + (stated if form == s.WHITE else slots),
            )
            for form, _ in self.forms
        )
        self.shape = Shape(shown, len(self.groups), slots, candidates)

    @staticmethod
    def of(model: Model, extent: float) -> NoisePlan | None:
        """None for a model whose noise is white and given."""
        return NoisePlan(model, extent) if model.learns or model._groups else None

    def pieces(self) -> dict[str, tuple[Routine[..., Any], Build]]:
        """The routines that it calls."""
        pieces: dict[str, Any] = {"weigh": (weighing.weigh, ANY), "carry": (hidden.carry, LARGE)}
        return pieces | ({"learn": (learning.learn, LARGE)} if self.model.learns else {})

    def struct(self) -> s.NoiseModel:
        """What compiled code is given. Whatever it lacks is compiled now."""
        groups = [
            (
                group.sigma or 1.0,
                JITTER if group.open else group.settings.excess.jitter if group.settings.excess else 0.0,
                LEANING.get(group.kind.geometry, 0.0),
                group.kind.cautious * (group.kind.name == "position" and self.model.frame != "local"),
                self.firsts[-1] if group.open else first,
                self.shape.slots - self.firsts[-1] if group.open else group.sources,
                group.sigma is not None,
                group.learned,
                group.open,
                group.kind.lengthens(),
            )
            for group, first in zip(self.groups, self.firsts, strict=False)
        ]
        learned = {path[1] for path, _, _ in self.factors}
        given = [value for key, value in self.model.dynamics.noises().items() if key not in learned]
        given += [not self.model.dynamics.noises()]  # expressions and modes have noise that they do not list
        return s.NoiseModel(
            groups=np.array(groups, s.GROUP),
            pool=self.pool,
            calibration=self.calibration,
            priors=np.array([extra.sigma for extra in self.extras], float) ** 2,
            damping=next((column for _, column, each in self.factors if each.power < 0), -1),
            learns=self.model.learns,
            all_learned=any(group.learned for group in self.groups) and not any(map(np.any, given)),
            **{name: routine.entry(build) for name, (routine, build) in self.pieces().items()},
        )

    def begin(self, noise: s.Noise) -> None:
        """Fill the memory of a new track."""
        noise.values[:] = [[1.0] * FACTORS, *map(_stated, self.groups)]
        noise.slots["variance"], noise.contest.reach = 1.0, 1.0
        noise.contest.idle = int(self.model.initial is not None)  # no fix will start the lanes at the track
        for usage, group in zip(noise.usage, self.groups, strict=True):
            usage.reference = math.nan if group.learned else (group.sigma or 1.0) / group.settings.factor
            usage.reach = group.settings.excess.at if group.settings.excess else max(self.extent, 1e-3)
        for candidate, (form, test) in zip(noise.candidates, self.forms, strict=True):
            standing, candidate.values[:] = candidate.standing, noise.values
            standing.form, standing.tests, standing.count = form, test, len(self.factors)
            standing.alarm = 1.0
            for p, (_, column, each) in enumerate(self.factors):
                limits = (
                    (1e-7, (each.most / each.start) ** (1 / each.power) if each.most else 1e9)
                    if each.power > 0
                    else (1e-6, 30.0)
                )
                candidate.parameters[p] = (*np.log(limits), scoring.RIDGE, 0, column)

    def is_like(self, other: NoisePlan) -> bool:
        """Whether the other model has the same errors and learns the same values, though its beacons may differ."""
        own, others = (
            ([group._replace(sources=0) for group in plan.groups], plan.factors, plan.forms)
            for plan in (self, other)
        )
        return own == others

    def carry_over(self, memory: Any, blank: Any, old: NoisePlan | None, before: Any) -> None:
        """Make this the memory of a track whose model has changed, and whose fields were `before`.

        Its pool is empty. If the models are alike, it keeps the values that it has learned.
        """
        memory[...] = blank
        memory["last"][: len(self.model._motion)] = before["x"][: len(self.model._motion)]
        if old is None or not self.is_like(old):
            return
        for name in ("progress", "contest", "values", "usage"):
            memory[name] = before["noise"][name]
        memory["progress"]["filled"], memory["contest"]["idle"] = 0, learning.SETTLE + 1
        for key in (f"candidate {i}" for i in range(len(self.forms))):
            for name in ("standing", "parameters", "values", "information"):
                memory[key][name] = before["noise"][key][name]
            memory[key]["standing"]["primed"] = 0

    def is_sound(self, memory: Any) -> bool:
        """Whether every count and index in a memory from outside is within its bounds."""
        contest, progress, groups = memory["contest"][0], memory["progress"][0], len(self.groups)
        sound = 0 <= contest["leader"] < max(len(self.forms), 1) and 0 <= contest["main"] <= groups
        sound &= 0 <= progress["filled"] <= self.shape.slots
        flags = [each[name] for each in (contest, progress) for name in ("scale", "offset")]
        sound &= set(flags) <= ({0, 1} if self.calibration >= 0 else {0})
        for i, form in enumerate(self.forms):
            standing, parameters = (memory[f"candidate {i}"][name] for name in ("standing", "parameters"))
            sound &= (standing["form"][0], standing["tests"][0]) == form and standing["naps"][0] >= 0
            sound &= 0 <= standing["count"][0] <= len(parameters)
            for name, most in (("row", groups), ("column", FACTORS - 1)):
                sound &= ((parameters[name] >= 0) & (parameters[name] <= most)).all()
        return bool(sound)
