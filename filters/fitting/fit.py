"""The likeliest form of a file's errors, and its values, as a model with no "auto" in it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from navfilter.filters.fitting import choice
from navfilter.filters.fitting.following import with_follow
from navfilter.filters.fitting.search import Point, Search
from navfilter.filters.matrices import Array
from navfilter.filters.model import Model
from navfilter.filters.model.automatic import Path, get, put
from navfilter.filters.noise import learning, scoring
from navfilter.filters.noise import structs as s
from navfilter.filters.noise.errors import hidden_size
from navfilter.filters.noise.setup import NoisePlan
from navfilter.filters.records import LENGTH
from navfilter.filters.sensors.error_model import JITTER
from navfilter.filters.tables.epochs import Epochs

Progress = Callable[[float], None]

PER_TAU, PLENTY = 12, 3000  # readings of a source in a time constant, and readings in all
FEWEST = 20  # readings that have been compared with a prediction. With fewer, the cautious values stand

# The values of a lasting error that have an uncertainty, and their columns.
_KEYS = (
    ("lasting", "sigma", s.LASTING),
    ("lasting", "tau", s.TAU),
    ("excess", "median", s.MEDIAN),
    ("excess", "tau", s.TAU),
    ("excess", "spread", s.SPREAD),
)


class Fit(NamedTuple):
    """`uncertainties` are relative, by the path of each fitted value. `white` says that no more than that was found."""

    model: dict[str, Any]
    uncertainties: dict[Path, float]
    white: bool
    log_likelihood: float
    readings: int
    outliers: int


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


def _shared_start(white: Point, candidate: s.Candidate, main: int, pace: float) -> Array:
    """A start for a lasting error: the white noise that was found, shared between the two."""
    values = white.values.copy()
    values[main, s.LASTING if candidate.standing.form == s.SYMMETRIC else s.MEDIAN] = (
        0.7 * values[main, s.SIGMA]
    )
    values[main, s.SIGMA] *= 0.7
    values[main, s.TAU] = scoring.USUAL * pace
    return values


def _refitted_sparsely(search: Search, candidate: s.Candidate, point: Point) -> Point:
    """Fit a lasting error that outweighs the white noise again, on readings a twelfth of its time constant apart.

    Closer readings say little about it, and much about the receiver's own smoothing, which would rule the fit.
    """
    values, pace = point.values[search.noise.contest.main], float(search.noise.progress.pace)
    every = int(min(values[s.TAU] / (PER_TAU * pace), point.readings / PLENTY))
    if every < 2 or values[s.SIGMA] > values[s.LASTING] + values[s.MEDIAN]:
        return point
    search.thin(pace, every)
    thinned = search.maximise(candidate, [point.values])
    totals = {name: getattr(point, name) for name in ("log_likelihood", "readings", "strays")}
    return thinned._replace(**totals) if math.isfinite(thinned.log_likelihood) else point


def _best_candidate(search: Search) -> tuple[s.Candidate, Point, float]:
    """The winner at its maximum, and the scale error that the data cannot show. Sets the calibration flags."""
    noise, contest = search.noise, search.noise.contest
    plain = [each for each in noise.candidates if each.standing.form in (s.WHITE, s.GIVEN)]
    contest.scale = contest.offset = 0
    points = [search.maximise(each, [each.values.copy()]) for each in plain]
    winner, best = max(zip(plain, points, strict=True), key=lambda pair: pair[1].log_likelihood)
    unseen = min(
        (
            point.calibration[2]
            for each, point in zip(plain, points, strict=True)
            if each.standing.tests == s.SCALE
        ),
        default=0.0,
    )
    if learning.is_separated(*best.calibration):
        setattr(contest, s.CALIBRATIONS[winner.standing.tests], 1)
        for other in (each for each in plain if each is not winner):
            point = search.maximise(other, [best.values])
            if learning.is_separated(*point.calibration):
                setattr(contest, s.CALIBRATIONS[other.standing.tests], 1)
                winner, best = other, point
    white, bar = best, best.log_likelihood + learning.EVIDENCE
    lasting = [each for each in noise.candidates if each not in plain and contest.main]
    for each in lasting[::-1]:
        handicap = (
            search.errors.groups["leaning"][contest.main - 1] * best.readings if winner in lasting else 0.0
        )
        point = search.maximise(
            each,
            [each.values.copy(), _shared_start(white, each, contest.main, noise.progress.pace)],
            bar + handicap,
        )
        if point.log_likelihood - handicap > bar:
            winner, best, bar = each, point, point.log_likelihood
    if winner in lasting:
        best = _refitted_sparsely(search, winner, best)
    if winner.standing.tests >= 0 and abs(best.calibration[0]) > learning.SIGNIFICANT * best.calibration[1]:
        setattr(contest, s.CALIBRATIONS[winner.standing.tests], 1)
    return winner, best, 0.0 if contest.scale else min(unseen, learning.UNSEEN_SCALE)


def _write_dynamics(
    document: dict[str, Any], plan: NoisePlan, values: Array, sigmas: Array
) -> dict[Path, float]:
    uncertainties = {}
    for path, learned in plan.model._auto.factors:
        columns = [column for each, column, _ in plan.factors if each == path]
        logs, spreads = np.log(values[0, columns]), sigmas[0, columns]
        if abs(logs[0] - logs[-1]) < 3 * math.hypot(spreads[0], spreads[-1]):  # the vertical is no different
            logs, spreads = (
                np.average(logs, weights=spreads**-2)[None],
                (spreads**-2).sum(keepdims=True) ** -0.5,
            )
        found = [_rounded(learned.start * math.exp(learned.power * log)) for log in logs]
        put(document, path, found[0] if len(found) == 1 else [found[0], *found])
        uncertainties[path] = float(abs(learned.power) * spreads[0])
    return uncertainties


def _write_error(
    block: dict[str, Any], values: Array, usage: Any, ranged: bool, hidden: float, unseen: float
) -> None:
    """The main group's lasting error. It is `ranged` if its readings are lengths to beacons."""
    size, tau = _rounded(values[s.LASTING] + values[s.MEDIAN]), _rounded(values[s.TAU])
    if values[s.MEDIAN]:
        shape = {"spread": _rounded(values[s.SPREAD]), "growth": round(math.log(values[s.GROWTH]), 3)}
        block["excess"] = {
            "median": size,
            "tau": tau,
            **shape,
            **({"at": _rounded(usage.reach)} if ranged else {}),
        }
    elif size:
        block["lasting"] = {"sigma": size, "tau": tau}
    block["hidden"] = {"sigma": _rounded(hidden)}
    if unseen and ranged:
        block["hidden"]["scale"] = _rounded(unseen)


def _write_sensors(
    document: dict[str, Any], plan: NoisePlan, search: Search, values: Array, unseen: float
) -> None:
    noise, given = search.noise, search.epochs.model
    for g, (group, usage) in enumerate(zip(plan.groups, noise.usage, strict=True)):
        if not group.learned:
            continue
        own, main = values[1 + g], 1 + g == noise.contest.main
        sigma = _rounded(math.hypot(own[s.SIGMA], JITTER * own[s.LASTING] * group.open))
        put(document, group.path, sigma)
        block = get(document, group.path[:-1])
        if block.get("ppm"):
            block["ppm"] = min(_rounded(block["ppm"] * sigma / (group.sigma or 1.0)), 1e6)
        if not math.isnan(usage.reference) and group.path[2:] == ("sigma",):
            block["factor"] = _rounded(sigma / usage.reference)
        if main and (hidden := hidden_size(own, usage, search.errors.groups["claimed"][g])):
            ranged = group.kind.geometry == LENGTH and group.kind.to_beacon
            _write_error(block, own, usage, ranged, hidden, unseen)
        elif group.open:
            block.pop("sources", None)
        for test, key in enumerate(s.CALIBRATIONS if main and given.beacons else ()):
            if getattr(noise.contest, key):
                block[key] = {"sigma": _rounded(plan.extras[test].sigma or 0.0)}


def fit(epochs: Epochs, progress: Progress | None = None) -> Fit:
    """Fit all that the epochs' model leaves to be learned. The epochs must be in time order."""
    document = choice.for_observations(epochs)
    working = Model.parse({**document, "compare": [], "lag": 0})
    if not working.learns:
        return Fit(document, {}, True, 0.0, 0, 0)
    search = Search(choice.for_model(working, epochs), progress or (lambda _: None))
    plan, noise = search.space.plan.noise, search.noise
    assert plan
    values, unseen, best = noise.values.copy(), float(noise.values[1:, s.HIDDEN_SCALE].max(initial=0)), None
    sigmas = np.full(values.shape, 1e3)
    if search.runs >= FEWEST and noise.contest.paced:
        winner, point, hidden = _best_candidate(search)
        if math.isfinite(point.log_likelihood):
            parameters, best, unseen = winner.parameters[: winner.standing.count], point, hidden
            values, sigmas[parameters["row"], parameters["column"]] = best.values, best.sigmas()
            values[1:][noise.usage["enlisted"] == 0] = noise.values[1:][noise.usage["enlisted"] == 0]
    uncertainties = _write_dynamics(document, plan, values, sigmas)
    _write_sensors(document, plan, search, values, unseen)
    for row, group in enumerate(plan.groups, 1):
        own = {group.path: s.SIGMA} if group.learned else {}
        for form, key, column in _KEYS if group.open else ():
            if get(document, path := (*group.path[:-1], form, key)) is not None:
                own[path] = column
        uncertainties |= {path: float(sigmas[row, column]) for path, column in own.items()}
    found = (get(document, (*group.path[:-1], "hidden")) for group in plan.groups)
    white = not (any(found) or noise.contest.scale or noise.contest.offset)
    search.space.close()
    if progress:
        progress(1.0)
    totals = (best.log_likelihood, best.readings, round(best.strays)) if best else (0.0, 0, 0)
    return Fit(with_follow(document, epochs), uncertainties, bool(white), *totals)
